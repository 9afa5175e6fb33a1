"""Views of a stored stream of numbers as pulses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow_plugins.formats.containers.stored import Spans, Stored, View


@dataclass(frozen=True, eq=False)
class Cut(View):
    """Pulses cut from the first axis of `source`. Any axes before `pulse` repeat the cuts further on."""

    starts: NDArray[np.intp]
    length: int
    columns: Sequence[int] | None = None

    def read(self, axis: int, spans: Spans) -> NDArray[Any]:
        starts = np.concatenate([self.starts[slice(*span)] for span in spans])
        breaks = np.flatnonzero(np.diff(starts) != self.length)
        runs = np.column_stack([starts[np.append(0, breaks + 1)], starts[np.append(breaks, -1)] + self.length])
        planes = len(self.starts) * self.length * np.arange(math.prod(self.shape[:axis]))
        values = self.source.read(
            0, [(start, stop) for start, stop in (planes[:, None, None] + runs).reshape(-1, 2).tolist()]
        )
        values = values if self.columns is None else values[:, self.columns]
        return values.reshape(*self.shape[:axis], len(starts), *self.shape[axis + 1 :])


@dataclass(frozen=True, eq=False)
class Means(View):
    """The mean of each run of pulses between two `bounds`."""

    bounds: NDArray[np.intp]

    @classmethod
    def of(cls, source: Stored, firsts: NDArray[np.intp]) -> Means:
        return cls((len(firsts), *source.shape[1:]), source.is_complex, source, np.append(firsts, source.shape[0]))

    def read(self, axis: int, spans: Spans) -> NDArray[Any]:
        runs = [(self.bounds[stop], self.bounds[stop + 1]) for span in spans for stop in range(*span)]
        return np.stack([self.source.read(0, [run]).mean(axis=0) for run in runs])
