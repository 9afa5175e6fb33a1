"""One stage: centre each pulse of a tile on each of its parts, and add it into the skeleton."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Complex, Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined, kernel
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins.focusers.factorized.delays import BEFORE, FILTERS, FRACTIONS, GRAIN, TAPS, delay
from sarflow_plugins.focusers.factorized.lattice import Lattice
from sarflow_plugins.focusers.factorized.pulse_selection import RUN, Skeleton

# The floats of each profile that are worked on at once, so that a run stays in the cache.
_STRIP = 256
_PITCH = _STRIP + 2 * GRAIN
_DARK = -1
# The adjoint of a delay writes whole registers, and so adds zeros to this many floats past its last tap.
_OVERRUN = 2 * GRAIN


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """Maps profiles `(parent, pulse, bin)` to `(part, kept pulse, bin)`."""

    skeleton: Skeleton
    parents: Indices
    """Each part's parent."""
    starts: Indices
    """`(part, pulse)`: the place of a part's first tap in its parent's profile, in `FRACTIONS` of a bin."""
    rotations: Complex
    widths: tuple[int, int]
    """Of the parents' profiles and of the parts'."""

    @classmethod
    def of(
        cls,
        skeleton: Skeleton,
        parents: Indices,
        moves: Real,
        is_lit: NDArray[np.bool_],
        widths: tuple[int, int],
        lattice: Lattice,
    ) -> Stage:
        """`moves(part, pulse)` is the range of a part's centre less that of its parent's middle bin, in metres."""
        bins = moves * lattice.bins_per_metre + (widths[0] - widths[1]) // 2 - BEFORE
        starts = np.rint(bins * FRACTIONS).astype(np.intp)
        if ((starts < 0) | (starts // FRACTIONS + TAPS - 1 > widths[0] - widths[1]))[is_lit].any():
            raise AssertionError("A part's profile reaches beyond its parent's.")
        turns = moves * lattice.turns_per_metre
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return cls(skeleton, parents, np.where(is_lit, starts, _DARK), np.cos(angles) + 1j * np.sin(angles), widths)

    def forward(self, profiles: Complex, first_parent: int = 0, parts: slice = slice(None)) -> Complex:
        """The profiles of some `parts`, from those of their parents, which are counted from `first_parent`."""
        result = blank((len(self.parents[parts]), len(self.skeleton.kept), self.widths[1]), False)
        self._run(_descend, np.require(profiles, requirements=("C", "W")), result, first_parent, parts)
        return result

    def add_adjoint(
        self, profiles: Complex, of_parts: Complex, first_parent: int = 0, parts: slice = slice(None)
    ) -> None:
        """Add to `profiles`, which come from `blank`, the adjoint of `forward`."""
        self._run(_ascend, profiles, np.require(of_parts, requirements=("C", "W")), first_parent, parts)

    def _run(self, function: Any, profiles: Complex, of_parts: Complex, first_parent: int, parts: slice) -> None:
        wide, narrow = (array.reshape(-1).view(np.float32) for array in (profiles, of_parts))
        if function is _ascend:
            wide = np.lib.stride_tricks.as_strided(wide, (wide.size + _OVERRUN,))
        runs = self.skeleton.edges, self.skeleton.targets, self.skeleton.weights.reshape(-1)
        arrays = *runs, self.parents[parts] - first_parent, self.starts[parts], self.rotations[parts]
        plan = tuple(np.require(array, requirements=("C", "W")) for array in arrays)
        function(wide, narrow, 2 * self.widths[0], 2 * self.widths[1], plan, FILTERS, simd.aligned((RUN + 1) * _PITCH))


def blank(shape: tuple[int, ...], zeroed: bool = True) -> Complex:
    """Profiles that start on a cache line, with room after them for the adjoint's overrun."""
    count = 2 * int(np.prod(shape))
    floats = simd.aligned(count + _OVERRUN)
    if zeroed:
        floats[:] = 0
    return floats[:count].view(np.complex64).reshape(shape)


@inlined
def _clear(floats: Any, at: int, count: int) -> None:
    for n in range(0, count, LANES):
        simd.store(floats, at + n, simd.broadcast(0.0))


@inlined
def _add(floats: Any, at: int, one: Any, two: Any) -> None:
    simd.store(floats, at, simd.load(floats, at) + one)
    simd.store(floats, at + LANES, simd.load(floats, at + LANES) + two)


@inlined
def _mix(target: Any, source: Any, weights: Any, count: int) -> None:
    """`target[i] += Σ_j weights[i, j] · source[j]`, for rows of `count` floats.

    The rows are given as (floats, start, pitch, number of rows), and the weights as (floats, start, pitch of i, of j).
    """
    into, into_at, into_pitch, into_rows = target
    rows, at, pitch, row_count = source
    factors, first, down, across = weights
    for n in range(0, count, 2 * LANES):
        for i in range(0, into_rows, 4):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = simd.broadcast(0.0)
            for j in range(row_count):
                one, two = simd.load(rows, at + j * pitch + n), simd.load(rows, at + j * pitch + n + LANES)
                w = first + i * down + j * across
                a, b = simd.item(factors, w), simd.item(factors, w + down)
                c, d = simd.item(factors, w + 2 * down), simd.item(factors, w + 3 * down)
                a0, a1, b0, b1 = a0 + one * a, a1 + two * a, b0 + one * b, b1 + two * b
                c0, c1, d0, d1 = c0 + one * c, c1 + two * c, d0 + one * d, d1 + two * d
            place = into_at + i * into_pitch + n
            _add(into, place, a0, a1)
            if i + 1 < into_rows:
                _add(into, place + into_pitch, b0, b1)
            if i + 2 < into_rows:
                _add(into, place + 2 * into_pitch, c0, c1)
            if i + 3 < into_rows:
                _add(into, place + 3 * into_pitch, d0, d1)


@kernel
def _descend(wide: Any, narrow: Any, wide_pitch: int, pitch: int, plan: Any, filters: Any, dropped: Any) -> None:
    edges, targets, weights, parents, starts, rotations = plan
    given, kept = edges[0, -1], edges[1, -1]
    for part in range(len(parents)):
        for run in range(edges.shape[1] - 1):
            for strip in range(0, pitch, _STRIP):
                count, spare, is_lit = min(_STRIP, pitch - strip), 0, False
                for p in range(edges[0, run], edges[0, run + 1]):
                    into, at = narrow, (part * kept + targets[p]) * pitch + strip
                    if targets[p] < 0:
                        into, at = dropped, spare * _PITCH
                        spare += 1
                    if starts[part, p] == _DARK:
                        _clear(into, at, count)
                        continue
                    is_lit = True
                    start = (parents[part] * given + p) * wide_pitch + 2 * (starts[part, p] // FRACTIONS) + strip
                    delay(wide, start, filters[starts[part, p] % FRACTIONS], rotations[part, p], into, at, count, False)
                if is_lit and spare:
                    rows = (
                        narrow,
                        (part * kept + edges[1, run]) * pitch + strip,
                        pitch,
                        edges[1, run + 1] - edges[1, run],
                    )
                    _mix(rows, (dropped, 0, _PITCH, spare), (weights, run * RUN * RUN, 1, RUN), count)


@kernel
def _ascend(wide: Any, narrow: Any, wide_pitch: int, pitch: int, plan: Any, filters: Any, dropped: Any) -> None:
    edges, targets, weights, parents, starts, rotations = plan
    given, kept = edges[0, -1], edges[1, -1]
    # Every strip lies between zeros, for the filter to run into.
    gap = _PITCH - _STRIP
    for part in range(len(parents)):
        for run in range(edges.shape[1] - 1):
            first, pulses, rank = edges[0, run], edges[0, run + 1] - edges[0, run], edges[1, run + 1] - edges[1, run]
            is_lit = False
            for p in range(first, first + pulses):
                is_lit |= starts[part, p] != _DARK
            for strip in range(0, pitch if is_lit else 0, _STRIP):
                count, spare = min(_STRIP, pitch - strip), 0
                for row in range(pulses + 1):
                    _clear(dropped, row * _PITCH, gap + count + gap if count < _STRIP else _PITCH)
                rows = narrow, (part * kept + edges[1, run]) * pitch + strip, pitch, rank
                _mix((dropped, gap, _PITCH, pulses - rank), rows, (weights, run * RUN * RUN, RUN, 1), count)
                for p in range(first, first + pulses):
                    if targets[p] < 0:
                        at = gap + spare * _PITCH
                        spare += 1
                    else:
                        at, held = gap + (pulses - 1 - targets[p] + edges[1, run]) * _PITCH, part * kept + targets[p]
                        for n in range(0, count, LANES):
                            simd.store(dropped, at + n, simd.load(narrow, held * pitch + strip + n))
                    if starts[part, p] != _DARK:
                        start = (parents[part] * given + p) * wide_pitch + 2 * (starts[part, p] // FRACTIONS) + strip
                        taps, back = filters[FRACTIONS - starts[part, p] % FRACTIONS], np.conj(rotations[part, p])
                        delay(dropped, at - 2 * (TAPS - 1), taps, back, wide, start, count + 2 * (TAPS - 1), True)
