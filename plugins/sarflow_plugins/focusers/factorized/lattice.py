"""The range bins and the carrier that all pulses share, so that their profiles can be added."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Real
from sarflow_plugins.focusers.backprojection.pulses import OVERSAMPLING, Pulses


@dataclasses.dataclass(frozen=True)
class Lattice:
    bins_per_metre: float
    turns_per_metre: float
    is_native: bool
    """Whether every pulse has these already. If not, they cover the bands of all."""

    @classmethod
    def of(cls, pulses: Pulses) -> Lattice:
        bins, turns = pulses.records["bins_per_metre"], pulses.records["turns_per_metre"]
        if np.ptp(bins) == 0 and np.ptp(turns) == 0:
            return cls(float(bins[0]), float(turns[0]), True)
        half = np.abs(bins) / (2 * OVERSAMPLING)
        low, high = float((turns - half).min()), float((turns + half).max())
        return cls(OVERSAMPLING * (high - low), (low + high) / 2, False)

    @property
    def half_band(self) -> float:
        """From the carrier to the edge of the band, in turns a metre."""
        return abs(self.bins_per_metre) / (2 * OVERSAMPLING)


def ranges(records: NDArray[Any], points: Real) -> Real:
    """Half the path of each pulse by way of each of `points(point, xyz)`, as `(point, pulse)`."""
    outward = distances(records["tx"], points)
    return outward if np.array_equal(records["tx"], records["rx"]) else (outward + distances(records["rx"], points)) / 2


def distances(antennas: Real, points: Real) -> Real:
    """From each of `points(point, xyz)` to each of `antennas(pulse, xyz)`."""
    return np.sqrt(sum((points[:, axis, None] - antennas[:, axis]) ** 2 for axis in range(3)))


def lit(pulses: Pulses, centres: Real, radii: Real) -> NDArray[np.bool_]:
    """Whether each pulse's beam touches each ball, as `(ball, pulse)`."""
    records, null = pulses.records, pulses.beam_null
    if not 0 < null < 1:
        return np.ones((len(centres), len(pulses)), bool)
    aside, ahead = (
        np.einsum("bk,pk->bp", centres, records[name]) - np.vecdot(records["tx"], records[name])
        for name in ("aside", "ahead")
    )
    return np.abs(aside) * (1 - null) - ahead * np.sqrt(null * (2 - null)) <= radii[:, None]
