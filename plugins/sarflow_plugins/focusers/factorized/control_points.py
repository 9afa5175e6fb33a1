"""The pixels and frequencies on which a level's skeleton is fitted, and those on which it is checked.

Beyond the Doppler frequencies that it has seen, a fit fails steeply. The fastest lie at the rim of a part, at the top
of the band, and in parts near an antenna. Little of the image is there, but enough to spoil −60 dB. So the fit leans
towards those places without a gap, and the check visits them on purpose.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from sarflow.plugin import Indices, Real
from sarflow_plugins.focusers.factorized.raster import Raster

# Of each kind: fitted anywhere, fitted towards corners, checked anywhere and checked at the rim.
_COUNTS = np.array([80, 80, 48, 32])
# The rim has the largest errors, and counts as this share of the image.
_RIM_SHARE = 0.1
# In radii of a part.
_CLOSE = 3.0


@dataclasses.dataclass(frozen=True, eq=False)
class Probes:
    table: Real
    """`(7, probe)`: x, y and z of a pixel, those of its part's centre, and a frequency from −1 to 1 over the band."""
    weights: Real
    """Each probe's share in the mean error. The first `fitted` have none."""
    fitted: int
    centres: Real
    halves: Real
    """The parts, as boxes."""

    @classmethod
    def over(
        cls, raster: Raster, corners: Indices, side: int, centres: Real, halves: Real, angles: Real, sweep: float
    ) -> Probes:
        """For square parts with their first pixels at `corners`, which lie within `halves` of their `centres`.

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
        turn = np.arange(4 * count)
        corner[:] = 2 * np.column_stack([turn // 2 % 2, turn % 2, turn // 4 % 2, np.ones(4 * count)]) - 1

        odds = np.cumsum(1 + angles**2 / np.mean(angles**2 + 1e-30))
        near = np.searchsorted(odds, rng.uniform(0, odds[-1], counts[:2].sum() + counts[3]))
        parts = np.r_[near[counts[3] :], rng.integers(0, count, counts[2]), near[: counts[3]], turn // 4]
        extents = (np.minimum(corners + side, raster.shape) - 1 - corners)[parts]
        rows, columns = np.rint(corners[parts] + (places[:, :2] + 1) / 2 * extents).astype(int).T
        z = centres[parts, 2] + places[:, 2] * halves[parts, 2]
        table = np.column_stack([raster.ground(rows, columns), z, centres[parts], places[:, 3]])
        shares = np.array([0, 0, 1, _RIM_SHARE, _RIM_SHARE]) / counts
        return cls(np.ascontiguousarray(table.T), np.repeat(shares, counts), int(counts[:2].sum()), centres, halves)

    def towards(self, antennas: Real) -> Probes:
        """With a check on the nearest point to each of `antennas` that is close, where the wavefront bends most."""
        ways = antennas[:, None] - self.centres
        inside = np.clip(ways, -self.halves, self.halves)
        gaps = np.vecdot(ways - inside, ways - inside)
        parts, each = gaps.argmin(axis=1), np.arange(len(antennas))
        is_close = gaps[each, parts] < _CLOSE**2 * np.vecdot(self.halves, self.halves)[parts]
        if not is_close.any():
            return self
        centres = self.centres[parts]
        added = np.unique(np.c_[centres + inside[each, parts], centres, np.ones(len(parts))][is_close], axis=0)
        weights = np.r_[self.weights, np.full(len(added), _RIM_SHARE / len(added))]
        return dataclasses.replace(self, table=np.c_[self.table, added.T], weights=weights)
