"""From amplitudes to the values that a GeoTIFF stores, such that a viewer's default stretch shows the scene."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Real

# Every float32 amplitude lies within these decibels.
_EDGES = np.linspace(-900, 780, 6721)
_BELOW_MEAN_DB = 20.0
_NARROWEST_DB = 30.0


@dataclass(frozen=True)
class Levels:
    """In decibels of amplitude: 20 log10."""

    floor: float
    white: float

    @classmethod
    def of(cls, strips: Iterable[Real], dynamic_range_db: float | None) -> Levels:
        counts, power, peak = np.zeros(len(_EDGES) - 1), 0.0, _EDGES[0]
        for strip in strips:
            # Pixels that no pulse lit are exactly zero, and say nothing of the scene's levels.
            if (lit := strip[np.isfinite(strip) & (strip > 0)].astype(np.float64)).size:
                counts += np.histogram(20 * np.log10(lit), len(counts), (_EDGES[0], _EDGES[-1]))[0]
                power, peak = power + float(lit @ lit), max(peak, 20 * np.log10(lit.max()))
        if not counts.any():
            return cls(-_NARROWEST_DB, 0.0)
        if dynamic_range_db is not None:
            return cls(peak - dynamic_range_db, peak)
        dark, bright = _EDGES[np.searchsorted(np.cumsum(counts), np.array([0.05, 0.999]) * counts.sum())]
        # Clutter is shown down to its dark speckle, and a few points down to their near sidelobes.
        floor = min(max(dark, 10 * np.log10(power / counts.sum()) - _BELOW_MEAN_DB), peak - _NARROWEST_DB)
        return cls(floor, min(max(bright, floor + _NARROWEST_DB), peak) if floor == dark else peak)

    @property
    def no_data(self) -> float:
        """Just under the floor, so that a viewer that ignores it still stretches well."""
        return float(np.floor(self.floor) - 1)

    @property
    def gray_step(self) -> float:
        """Decibels from one gray level to the next. Level 1 is the floor, and 0 is no data."""
        return (self.white - self.floor) / 254

    def decibels(self, amplitude: Real) -> Real:
        is_lit = np.isfinite(amplitude) & (amplitude > 0)
        level = np.maximum(20 * np.log10(np.where(is_lit, amplitude, 1)), np.float32(self.floor))
        return np.where(is_lit, level, np.float32(self.no_data))

    def gray(self, amplitude: Real) -> NDArray[Any]:
        level = self.decibels(amplitude)
        steps = np.minimum(np.rint((level - self.floor) / self.gray_step), 254) + 1
        return np.where(level == self.no_data, 0, steps).astype(np.uint8)
