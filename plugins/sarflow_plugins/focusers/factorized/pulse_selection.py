"""Finds the few pulses that stand for all the others: an interpolative decomposition of the matched filter.

Each run of consecutive pulses is taken alone. Its filters g at the probes are orthogonalised greedily, the pulse with
the largest remainder first, until the remainder on the probes that took no part in the fit is small enough.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined, kernel
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins._numba.sincos import fine_cosine_sine
from sarflow_plugins.focusers.backprojection.pixel_blocks import dot
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.control_points import Probes
from sarflow_plugins.focusers.factorized.lattice import Lattice

RUN = 96
"""The most pulses in a run. Longer ones have fewer ends, which cost extra pulses, but more weights for each pulse."""
# A skeleton that keeps more of its run saves less than its weights cost.
_MOST_KEPT = 0.85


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
        records = np.concatenate([bundle.pulses.records for bundle in bundles])
        energy = np.concatenate([bundle.energy for bundle in bundles])
        pulses = dataclasses.replace(bundles[0].pulses, records=records)
        return cls(pulses, energy, sum(bundle.originals for bundle in bundles))

    def __len__(self) -> int:
        return len(self.pulses)


@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    edges: Indices
    """`(2, run + 1)`: where each run starts among the given pulses, and among the kept ones."""
    targets: Indices
    """Each given pulse's place among the kept ones, or −1."""
    weights: NDArray[np.float32]
    """`(run, dropped pulse, kept pulse)`, both counted within the run."""
    kept: Bundle

    @classmethod
    def of(cls, given: Bundle, probes: Probes | None, lattice: Lattice, tolerance: float) -> Skeleton:
        """The skeleton whose error has `tolerance` of the image's energy. With no probes, it keeps every pulse."""
        starts = np.linspace(0, len(given), -(-len(given) // RUN) + 1).round().astype(np.intp)
        is_kept, weights = np.ones(len(given), bool), np.zeros((len(starts) - 1, RUN, RUN), np.float32)
        energy = given.energy.copy()
        if probes is not None and len(given):
            records = np.require(given.pulses.records, requirements=("C", "W"))
            middles = records[np.r_[starts[:-1], (starts[:-1] + starts[1:]) // 2, -1]]
            probes = probes.towards(np.r_[middles["tx"], middles["rx"]])
            table, shares = (np.require(array, requirements=("C", "W")) for array in (probes.table, probes.weights))
            band = lattice.turns_per_metre, lattice.half_band, given.pulses.beam_null
            filters = simd.aligned(2 * len(shares) * RUN)
            work = simd.aligned((RUN + 3) * RUN), np.empty(RUN, np.intp), np.empty((3, 3, RUN))
            allowed = tolerance * given.originals / energy.sum()
            sample = table, shares, probes.fitted
            _decompose(records, starts, sample, band, allowed, filters, work, energy, is_kept, weights)
        before = np.r_[0, np.cumsum(is_kept)]
        kept = Bundle(given.pulses[is_kept], energy[is_kept], given.originals)
        return cls(np.stack([starts, before[starts]]), np.where(is_kept, before[:-1], -1), weights, kept)


@inlined
def _leg(antennas: Any, p: int, table: Any, first: int, probe: int) -> tuple[float, float, float, float]:
    x, y = table[first, probe] - antennas[0, p], table[first + 1, probe] - antennas[1, p]
    z = table[first + 2, probe] - antennas[2, p]
    return x, y, z, np.sqrt(x * x + y * y + z * z)


@inlined
def _tabulate(pulses: Any, table: Any, band: Any, antennas: Any, filters: Any) -> None:
    """`filters[(2*probe + part)*RUN + p]`: the real and the imaginary part of g."""
    carrier, half_band, null = band
    tx, rx, turns = antennas[0], antennas[1], antennas[2, 0]
    is_bistatic = is_moving = False
    for p in range(RUN):
        pulse = pulses[min(p, len(pulses) - 1)]
        for axis in range(3):
            tx[axis, p], rx[axis, p] = pulse.tx[axis], pulse.rx[axis]
            is_bistatic |= pulse.tx[axis] != pulse.rx[axis]
            is_moving |= pulse.tx_drift[axis] != 0 or pulse.rx_drift[axis] != 0
    for probe in range(table.shape[1]):
        offset = half_band * table[6, probe]
        real, imag = filters[2 * probe * RUN :], filters[(2 * probe + 1) * RUN :]
        for p in range(RUN):
            turns[p] = (_leg(tx, p, table, 0, probe)[3] - _leg(tx, p, table, 3, probe)[3]) * (carrier + offset)
        if is_bistatic:
            for p in range(RUN):
                inward = _leg(rx, p, table, 0, probe)[3] - _leg(rx, p, table, 3, probe)[3]
                turns[p] = (turns[p] + inward * (carrier + offset)) / 2
        if is_moving:
            for p in range(len(pulses)):
                out, back = _leg(tx, p, table, 0, probe), _leg(rx, p, table, 0, probe)
                drift = dot(out, pulses[p].tx_drift) / (out[3] + 1e-12)
                turns[p] -= offset / 2 * (drift + dot(back, pulses[p].rx_drift) / (back[3] + 1e-12))
        for p in range(RUN):
            real[p] = turns[p] - np.rint(turns[p])
        for p in range(0, RUN, LANES):
            cosine, sine = fine_cosine_sine(simd.load(real, p))
            simd.store(real, p, cosine)
            simd.store(imag, p, sine)
        if null > 0:
            for p in range(len(pulses)):
                out = _leg(tx, p, table, 0, probe)
                ahead, aside = dot(out, pulses[p].ahead), dot(out, pulses[p].aside)
                gain = max(1 - (1 - ahead / np.sqrt(ahead * ahead + aside * aside + 1e-30)) / null, 0.0) ** 2
                real[p] *= gain
                imag[p] *= gain


@inlined
def _remove(filters: Any, shares: Any, fitted: int, width: int, pivot: int, amounts: Any, sums: Any) -> None:
    """Take `amounts` of the pivot's filter from each. `sums` gets the energy left in the fit, and in the check."""
    for p in range(2 * RUN):
        sums[p] = 0
    for row in range(2 * len(shares)):
        value = simd.item(filters, row * RUN + pivot)
        at, share = (0, 1.0) if row < 2 * fitted else (RUN, shares[row // 2])
        for p in range(0, width, LANES):
            left = simd.load(filters, row * RUN + p) - simd.load(amounts, p) * value
            simd.store(filters, row * RUN + p, left)
            simd.store(sums, at + p, simd.load(sums, at + p) + left * left * share)


@kernel
def _decompose(
    pulses: Any,
    starts: Any,
    sample: Any,
    band: Any,
    allowed: float,
    filters: Any,
    work: Any,
    energies: Any,
    kept: Any,
    all_weights: Any,
) -> None:
    table, shares, fitted = sample
    floats, pivots, antennas = work
    # Row k holds how much of the k-th orthogonalised pivot each pulse has.
    amounts, sums = floats[: (RUN + 1) * RUN], floats[(RUN + 1) * RUN :]
    for run in range(len(starts) - 1):
        first, count = starts[run], starts[run + 1] - starts[run]
        energy, is_kept, weights = energies[first:], kept[first:], all_weights[run]
        width = (count + LANES - 1) // LANES * LANES
        _tabulate(pulses[first : first + count], table, band, antennas, filters)
        rank, pivot, limit = -1, 0, 0.0
        while rank <= _MOST_KEPT * count:
            amount = amounts[(rank if rank >= 0 else RUN) * RUN :]
            for p in range(0, width, LANES):
                product = simd.broadcast(0.0)
                for row in range(2 * fitted if rank >= 0 else 0):
                    product = product + simd.load(filters, row * RUN + p) * simd.item(filters, row * RUN + pivot)
                simd.store(amount, p, product / sums[pivot] if rank >= 0 else product)
            # Exactly 1, so that nothing is left of a pivot. The back substitution would magnify its rounding.
            amount[pivot] = 1 if rank >= 0 else 0
            _remove(filters, shares, fitted, width, pivot, amount, sums)
            rank += 1
            error = 0.0
            for p in range(count):
                error += energy[p] * sums[RUN + p]
                pivot = p if energy[p] * sums[p] > energy[pivot] * sums[pivot] else pivot
            limit = allowed * error if rank == 0 else limit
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
