"""Finds the few pulses that stand for all the others: an interpolative decomposition of the matched filter.

Control points are the pixels and frequencies on which a level's selection is fitted, and those on which it is checked.
Beyond the Doppler frequencies that it has seen, a fit fails steeply. The fastest lie at the rim of a node, at the top
of the band, and in nodes near an antenna. Little of the image is there, but enough to spoil −60 dB. So the fit leans
towards those places without a gap, and the check visits them on purpose.

Each run of consecutive pulses is taken alone. Its filters g at the control points are orthogonalised greedily, the
pulse with the largest remainder first, until the remainder is small enough on the points that were left out of the fit.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import Record, Singles, inlined, kernel, writable
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins._numba.sincos import fine_cosine_sine
from sarflow_plugins.focusers.backprojection.pixel_blocks import dot, leg, padded, xyz
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.axes import RangeAxis, Raster

# Of each kind: fitted anywhere, fitted towards corners, checked anywhere and checked at the rim.
_COUNTS = np.array([80, 80, 48, 32])
# The rim has the largest errors, and counts as this share of the image.
_RIM_SHARE = 0.1
# In radii of a node.
_CLOSE = 3.0
# A pixel, its node's centre, a frequency from −1 to 1 over the band, and its share in the mean error.
_POINT = np.dtype([("pixel", "f8", 3), ("centre", "f8", 3), ("frequency", "f8"), ("share", "f8")])
RUN = 96
"""The most pulses in a run. Longer ones have fewer ends, which cost extra pulses, but more weights for each pulse."""
# A selection that keeps more of its run saves less than its weights cost.
_MOST_KEPT = 0.85
# The memory for one run. Row k of the amounts holds how much of the k-th orthogonalised pivot each pulse has.
_RUN = np.dtype(
    [("amounts", "f4", (RUN + 1) * RUN), ("sums", "f4", 2 * RUN), ("pivots", "i8", RUN), ("cycles", "f8", RUN)]
    + [(antenna, "f8", (3, RUN)) for antenna in ("tx", "rx")]
)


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


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """Pulses that stand for others."""

    pulses: Pulses
    energy: Real
    """What each holds of white echoes with unit energy in every original pulse."""
    originals: int

    @classmethod
    def of(cls, pulses: Pulses) -> Bundle:
        return cls(pulses, np.ones(len(pulses)), len(pulses))

    @classmethod
    def join(cls, bundles: list[Bundle]) -> Bundle:
        pulses = Pulses.join([bundle.pulses for bundle in bundles])
        energy = np.concatenate([bundle.energy for bundle in bundles])
        return cls(pulses, energy, sum(bundle.originals for bundle in bundles))

    def __len__(self) -> int:
        return len(self.pulses)


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    given_starts: Indices
    """Where each run starts among the given pulses, and where the last ends."""
    kept_starts: Indices
    targets: Indices
    """Each given pulse's place among the kept ones, or −1."""
    weights: Singles
    """`(run, dropped pulse, kept pulse)`, both counted within the run."""
    kept: Bundle

    @classmethod
    def of(cls, given: Bundle, points: ControlPoints | None, range_axis: RangeAxis, tolerance: float) -> Selection:
        """The selection whose error has `tolerance` of the image's energy. With no points, it keeps every pulse."""
        starts = np.linspace(0, len(given), -(-len(given) // RUN) + 1).round().astype(np.intp)
        is_kept, weights = np.ones(len(given), bool), np.zeros((len(starts) - 1, RUN, RUN), np.float32)
        energy = given.energy.copy()
        if points is not None and len(given):
            records = writable(given.pulses.records)
            middles = records[np.r_[starts[:-1], (starts[:-1] + starts[1:]) // 2, -1]]
            points = points.towards(np.r_[middles["tx"], middles["rx"]])
            band = range_axis.cycles_per_metre, range_axis.half_band, given.pulses.beam_null
            fit = _Fit(writable(points.records), points.fitted, *band, tolerance * given.originals / energy.sum())
            filters = simd.aligned(2 * len(points.records) * RUN)
            _decompose(records, starts, fit, filters, simd.aligned(1, _RUN), energy, is_kept, weights)
        before = np.r_[0, np.cumsum(is_kept)]
        kept = Bundle(given.pulses[is_kept], energy[is_kept], given.originals)
        return cls(starts, before[starts], np.where(is_kept, before[:-1], -1), weights, kept)


class _Fit(NamedTuple):
    points: NDArray[Any]
    fitted: int
    carrier: float
    half_band: float
    """Both in cycles a metre."""
    beam_null: float
    allowed: float
    """The share of a run's energy that may be lost."""


@inlined
def _tabulate(pulses: NDArray[Any], fit: _Fit, run: Record, filters: Singles) -> None:
    """`filters[(2*point + half)*RUN + p]`: g, where half 0 is real and 1 imaginary."""
    tx, rx, cycles = run.tx, run.rx, run.cycles
    is_bistatic = is_moving = False
    for p in range(RUN):
        pulse = pulses[min(p, len(pulses) - 1)]
        for axis in range(3):
            tx[axis, p], rx[axis, p] = pulse.tx[axis], pulse.rx[axis]
            is_bistatic |= pulse.tx[axis] != pulse.rx[axis]
            is_moving |= pulse.tx_drift[axis] != 0 or pulse.rx_drift[axis] != 0
    for n in range(len(fit.points)):
        pixel, centre = xyz(fit.points[n].pixel), xyz(fit.points[n].centre)
        offset = fit.half_band * fit.points[n].frequency
        real, imag = filters[2 * n * RUN :], filters[(2 * n + 1) * RUN :]
        for p in range(RUN):
            antenna = tx[0, p], tx[1, p], tx[2, p]
            cycles[p] = (leg(pixel, antenna).length - leg(centre, antenna).length) * (fit.carrier + offset)
        for p in range(RUN if is_bistatic else 0):
            antenna = rx[0, p], rx[1, p], rx[2, p]
            inward = leg(pixel, antenna).length - leg(centre, antenna).length
            cycles[p] = (cycles[p] + inward * (fit.carrier + offset)) / 2
        for p in range(len(pulses) if is_moving else 0):
            out, back = leg(pixel, pulses[p].tx), leg(pixel, pulses[p].rx)
            drift = dot(out, pulses[p].tx_drift) / (out.length + 1e-12)
            cycles[p] -= offset / 2 * (drift + dot(back, pulses[p].rx_drift) / (back.length + 1e-12))
        for p in range(RUN):
            real[p] = cycles[p] - np.rint(cycles[p])
        for p in range(0, RUN, LANES):
            cosine, sine = fine_cosine_sine(simd.load(real, p))
            simd.store(real, p, cosine)
            simd.store(imag, p, sine)
        for p in range(len(pulses) if fit.beam_null > 0 else 0):
            out = leg(pixel, pulses[p].tx)
            ahead, across = dot(out, pulses[p].boresight), dot(out, pulses[p].cross_boresight)
            gain = max(1 - (1 - ahead / np.sqrt(ahead * ahead + across * across + 1e-30)) / fit.beam_null, 0.0) ** 2
            real[p] *= gain
            imag[p] *= gain


@inlined
def _remove(filters: Singles, fit: _Fit, width: int, pivot: int, amounts: Singles, sums: Singles) -> None:
    """Take `amounts` of the pivot's filter from each. `sums` gets the energy left in the fit, and in the check."""
    simd.clear(sums, 0, 2 * RUN)
    for row in range(2 * len(fit.points)):
        value = simd.item(filters, row * RUN + pivot)
        at, share = (0, 1.0) if row < 2 * fit.fitted else (RUN, fit.points[row // 2].share)
        for p in range(0, width, LANES):
            left = simd.load(filters, row * RUN + p) - simd.load(amounts, p) * value
            simd.store(filters, row * RUN + p, left)
            simd.store(sums, at + p, simd.load(sums, at + p) + left * left * share)


@kernel
def _decompose(
    pulses: NDArray[Any],
    starts: Indices,
    fit: _Fit,
    filters: Singles,
    scratch: NDArray[Any],
    energies: Real,
    kept: NDArray[np.bool_],
    all_weights: Singles,
) -> None:
    amounts, sums, pivots = scratch[0].amounts, scratch[0].sums, scratch[0].pivots
    for run in range(len(starts) - 1):
        first, count = starts[run], starts[run + 1] - starts[run]
        energy, is_kept, weights = energies[first:], kept[first:], all_weights[run]
        width = padded(count, LANES)
        _tabulate(pulses[first : first + count], fit, scratch[0], filters)
        rank, pivot, limit = -1, 0, 0.0
        while rank <= _MOST_KEPT * count:
            amount = amounts[(rank if rank >= 0 else RUN) * RUN :]
            for p in range(0, width, LANES):
                product = simd.broadcast(0.0)
                for row in range(2 * fit.fitted if rank >= 0 else 0):
                    product = product + simd.load(filters, row * RUN + p) * simd.item(filters, row * RUN + pivot)
                simd.store(amount, p, product / sums[pivot] if rank >= 0 else product)
            # Exactly 1, so that nothing is left of a pivot. The back substitution would magnify its rounding.
            amount[pivot] = 1 if rank >= 0 else 0
            _remove(filters, fit, width, pivot, amount, sums)
            rank += 1
            error = 0.0
            for p in range(count):
                error += energy[p] * sums[RUN + p]
                pivot = p if energy[p] * sums[p] > energy[pivot] * sums[pivot] else pivot
            limit = fit.allowed * error if rank == 0 else limit
            if rank > 0 and error <= limit:
                break
            pivots[rank] = pivot
            if sums[pivot] < 1e-12:
                rank = count
        if rank > _MOST_KEPT * count:
            continue

        # From amounts of the orthogonalised pivots to amounts of the pivots themselves.
        for k in range(rank - 1, 0, -1):
            for earlier in range(k):
                held = amounts[earlier * RUN + pivots[k]]
                for p in range(0, width, LANES):
                    left = simd.load(amounts, earlier * RUN + p) - simd.load(amounts, k * RUN + p) * held
                    simd.store(amounts, earlier * RUN + p, left)
        for p in range(count):
            is_kept[p] = False
        for k in range(rank):
            is_kept[pivots[k]] = True
        for k in range(rank):
            place = dropped = 0
            for p in range(pivots[k]):
                place += is_kept[p]
            for p in range(count):
                if not is_kept[p]:
                    weights[dropped, place] = amounts[k * RUN + p]
                    energy[pivots[k]] += energy[p] * amounts[k * RUN + p] ** 2
                    dropped += 1
