"""The axes that the stages work on: one range axis for all pulses, and a tile's pixels without a position for each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sarflow import Grid
from sarflow.plugin import Indices, Real
from sarflow_plugins.focusers.backprojection.pulses import OVERSAMPLING, Pulses


class RangeAxis(NamedTuple):
    """The range bins and the carrier that all pulses share, so that their profiles can be added."""

    bins_per_metre: float
    cycles_per_metre: float
    is_native: bool
    """Whether every pulse has these already. If not, they cover the bands of all."""

    @classmethod
    def of(cls, pulses: Pulses) -> RangeAxis:
        bins, cycles = pulses.records["bins_per_metre"], pulses.records["cycles_per_metre"]
        if np.ptp(bins) == 0 and np.ptp(cycles) == 0:
            return cls(float(bins[0]), float(cycles[0]), True)
        half = np.abs(bins) / (2 * OVERSAMPLING)
        low, high = float((cycles - half).min()), float((cycles + half).max())
        return cls(OVERSAMPLING * (high - low), (low + high) / 2, False)

    @property
    def half_band(self) -> float:
        """From the carrier to the edge of the band, in cycles a metre."""
        return abs(self.bins_per_metre) / (2 * OVERSAMPLING)


class Raster(NamedTuple):
    """A row of any grid is a straight line: `(x, y) = start[row] + heading[row] · along[column]`."""

    start: Real
    heading: Real
    along: Real
    height: Real
    """z, as `(row, column)`, or `(1, 1)` for a plane."""

    @classmethod
    def of(cls, grid: Grid) -> Raster:
        (rows, across), (columns, along) = grid.coords.items()
        coords = {rows: across, columns: np.array([0.0, 1.0])}
        ends = Grid(coords, 0.0).points()[..., :2]
        origin = grid.origin if rows == "bearing" else 0.0
        height = np.array(grid.height, np.float64, order="C", ndmin=2)
        return cls(ends[:, 0] + origin, ends[:, 1] - ends[:, 0], np.array(along, np.float64), height)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.start), len(self.along)

    def ground(self, rows: Indices, columns: Indices) -> Real:
        """x and y of some pixels, along a last axis."""
        return self.start[rows] + self.heading[rows] * self.along[columns][..., None]

    def boxes(self, side: int) -> tuple[Real, Real]:
        """The least and the greatest x, y and z in each square of `side` pixels, as `(row, column, xyz)`."""
        tops, lefts = (np.arange(0, size, side) for size in self.shape)
        ends = [
            self.start[:, None] + self.heading[:, None] * extreme.reduceat(self.along, lefts)[:, None]
            for extreme in (np.minimum, np.maximum)
        ]
        low, high = np.empty((2, len(tops), len(lefts), 3))
        for box, extreme in ((low, np.minimum), (high, np.maximum)):
            box[..., :2] = extreme.reduceat(extreme(*ends), tops)
            is_level = self.height.size == 1
            box[..., 2] = self.height if is_level else extreme.reduceat(extreme.reduceat(self.height, lefts, 1), tops)
        return low, high


def nearest(antennas: Real, points: Real) -> Real:
    """The metres from each of `points(point, xyz)` to the nearest of `antennas(pulse, xyz)`."""
    return np.sqrt(np.min(sum((points[:, axis, None] - antennas[:, axis]) ** 2 for axis in range(3)), axis=1))
