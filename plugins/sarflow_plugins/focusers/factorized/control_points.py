"""The pixels and frequencies on which a level's selection is fitted, and those on which it is checked.

Beyond the Doppler frequencies that it has seen, a fit fails steeply. The fastest lie at the rim of a node, at the top
of the band, and in nodes near an antenna. Little of the image is there, but enough to spoil −60 dB. So the fit leans
towards those places without a gap, and the check visits them on purpose.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Indices, Real
from sarflow_plugins.focusers.factorized.axes import Raster

# Of each kind: fitted anywhere, fitted towards corners, checked anywhere and checked at the rim.
_COUNTS = np.array([80, 80, 48, 32])
# The rim has the largest errors, and counts as this share of the image.
_RIM_SHARE = 0.1
# In radii of a node.
_CLOSE = 3.0
# A pixel, its node's centre, a frequency from −1 to 1 over the band, and its share in the mean error.
_POINT = np.dtype([("pixel", "f8", 3), ("centre", "f8", 3), ("frequency", "f8"), ("share", "f8")])


@dataclasses.dataclass(frozen=True, eq=False)
class ControlPoints:
    records: NDArray[Any]
    fitted: int
    """The first so many serve the fit, and have no share in the error."""
    centres: Real
    halves: Real
    """The nodes, as boxes."""

    @classmethod
    def over(
        cls, raster: Raster, corners: Indices, side: int, centres: Real, halves: Real, angles: Real, sweep: float
    ) -> ControlPoints:
        """For square nodes with their first pixels at `corners`, which lie within `halves` of their `centres`.

        `angles` are their sizes as seen from the track, and a beam lights one in `sweep` of them at a time.
        """
        count, counts = len(centres), np.r_[_COUNTS * int(np.clip(sweep, 1, 4)), 4 * len(centres)]
        rng = np.random.default_rng(count)
        radii = np.sin(np.pi / 2 * (np.arange(counts[1])[:, None] + 0.5) / counts[1])
        # Row, column, height and frequency, each from −1 to 1.
        places = rng.uniform(-1, 1, (counts.sum(), 4))
        anywhere, towards, _, rim, corner = np.split(places, np.cumsum(counts)[:-1])
        anywhere[:] = np.sin(np.pi / 2 * anywhere)
        towards[:, :3] = np.sign(towards[:, :3]) * radii
        towards[:, 3] = 1 - towards[:, 3] ** 4
        rim[:] = np.sign(rim) * (1 - rim**4)
        rim[:, 3] = np.abs(rim[:, 3])
        order = np.arange(4 * count)
        corner[:] = 2 * np.column_stack([order // 2 % 2, order % 2, order // 4 % 2, np.ones(4 * count)]) - 1

        odds = np.cumsum(1 + angles**2 / np.mean(angles**2 + 1e-30))
        near = np.searchsorted(odds, rng.uniform(0, odds[-1], counts[:2].sum() + counts[3]))
        nodes = np.r_[near[counts[3] :], rng.integers(0, count, counts[2]), near[: counts[3]], order // 4]
        extents = (np.minimum(corners + side, raster.shape) - 1 - corners)[nodes]
        rows, columns = np.rint(corners[nodes] + (places[:, :2] + 1) / 2 * extents).astype(int).T
        z = centres[nodes, 2] + places[:, 2] * halves[nodes, 2]
        shares = np.repeat(np.array([0, 0, 1, _RIM_SHARE, _RIM_SHARE]) / counts, counts)
        records = _records(raster.ground(rows, columns), z, centres[nodes], places[:, 3], shares)
        return cls(records, int(counts[:2].sum()), centres, halves)

    def towards(self, antennas: Real) -> ControlPoints:
        """With a check on the nearest point to each of `antennas` that is close, where the wavefront bends most."""
        ways = antennas[:, None] - self.centres
        inside = np.clip(ways, -self.halves, self.halves)
        gaps = np.vecdot(ways - inside, ways - inside)
        nodes, each = gaps.argmin(axis=1), np.arange(len(antennas))
        is_close = gaps[each, nodes] < _CLOSE**2 * np.vecdot(self.halves, self.halves)[nodes]
        if not is_close.any():
            return self
        centres = self.centres[nodes]
        added = np.unique(np.c_[centres + inside[each, nodes], centres, np.ones(len(nodes))][is_close], axis=0)
        records = _records(added, np.full(len(added), _RIM_SHARE / len(added)))
        return dataclasses.replace(self, records=np.concatenate([self.records, records]))


def _records(*columns: Real) -> NDArray[Any]:
    return np.ascontiguousarray(np.column_stack(columns)).view(_POINT)[:, 0]
