"""The stretch of each range profile that lies around a tile, on the common lattice."""

from typing import Any

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins._numba.compiler import inlined, kernel
from sarflow_plugins._numba.sincos import fine_cosine_sine
from sarflow_plugins.focusers.backprojection.cubics import held_run
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.delays import BEFORE, FILTERS, FRACTIONS, TAPS
from sarflow_plugins.focusers.factorized.lattice import Lattice
from sarflow_plugins.focusers.factorized.stage import blank


class Windows:
    """`width` bins of each pulse, with bin `width // 2` at `middles(pulse)`: within a bin of the range asked for."""

    def __init__(self, pulses: Pulses, lattice: Lattice, ranges: Real, width: int) -> None:
        self.pulses, self.lattice, self.width = pulses, lattice, width
        reference = pulses.records["reference_range"]
        self.bins = np.floor((ranges - reference) * lattice.bins_per_metre).astype(np.int64)
        self.middles = reference + self.bins / lattice.bins_per_metre
        self.turns = (self.middles - reference) * lattice.turns_per_metre
        """The carrier phase that the windows still lack at their middles."""

    def take(self, profiles: Complex, rows: Any) -> Complex:
        """From whole `profiles`, whose `rows` belong to the pulses."""
        windows = blank((len(self.pulses), self.width), not self.lattice.is_native)
        self._run(np.require(profiles, np.complex64, ("C", "W")), rows, windows, False)
        return windows

    def put(self, profiles: Complex, rows: Any, windows: Complex) -> None:
        """Add to `profiles` the adjoint of `take`."""
        self._run(profiles, rows, windows, True)

    def _run(self, profiles: Complex, rows: Any, windows: Complex, is_adjoint: bool) -> None:
        records = np.require(self.pulses.records, requirements=("C", "W"))
        shared = profiles, np.array(rows), records, self.pulses.period, self.bins - self.width // 2, windows, is_adjoint
        if self.lattice.is_native:
            _copy(*shared)
        else:
            line = np.empty(self.width + 2 * TAPS, np.complex64)
            _resample(*shared, self.lattice.bins_per_metre, self.lattice.turns_per_metre, FILTERS, line)


@kernel
def _copy(profiles: Any, rows: Any, pulses: Any, period: int, firsts: Any, windows: Any, is_adjoint: bool) -> None:
    for p in range(len(pulses)):
        _exchange(profiles[rows[p]], pulses[p], period, firsts[p], windows[p], is_adjoint)


@inlined
def _exchange(profile: Any, pulse: Any, period: int, first: int, line: Any, is_adjoint: bool) -> None:
    """Copy the bins from `first` onwards into `line`, or add `line` to them."""
    done = 0
    while done < len(line):
        column, count = held_run(pulse, period, len(profile), first + done, len(line) - done)
        held, part = profile[max(column, 0) :], line[done:]
        if column >= 0 and is_adjoint:
            for n in range(count):
                held[n] += part[n]
        elif column >= 0:
            for n in range(count):
                part[n] = held[n]
        elif not is_adjoint:
            for n in range(count):
                part[n] = 0
        done += count


@kernel
def _resample(
    profiles: Any,
    rows: Any,
    pulses: Any,
    period: int,
    firsts: Any,
    windows: Any,
    is_adjoint: bool,
    bins_per_metre: float,
    turns_per_metre: float,
    filters: Any,
    line: Any,
) -> None:
    """Interpolate each pulse's own bins, which are no finer than the lattice's, and move its band to the carrier."""
    width = windows.shape[1]
    for p in range(len(pulses)):
        pulse, window = pulses[p], windows[p]
        ratio, spin = pulse.bins_per_metre / bins_per_metre, (pulse.turns_per_metre - turns_per_metre) / bins_per_metre
        first = int(np.floor(min(firsts[p] * ratio, (firsts[p] + width - 1) * ratio))) - BEFORE - 1
        if is_adjoint:
            for n in range(len(line)):
                line[n] = 0
        else:
            _exchange(profiles[rows[p]], pulse, period, first, line, False)
        for n in range(width):
            place = np.uint64(((firsts[p] + n) * ratio - first - BEFORE) * FRACTIONS + 0.5)
            bins, taps = line[place // np.uint64(FRACTIONS) :], filters[place % np.uint64(FRACTIONS)]
            turn = (firsts[p] + n) * spin
            cosine, sine = fine_cosine_sine(np.float32(turn - np.rint(turn)))
            if is_adjoint:
                value = window[n] * np.complex64(complex(cosine, -sine))
                for tap in range(TAPS):
                    bins[tap] += np.complex64(complex(value.real * taps[tap], value.imag * taps[tap]))
            else:
                real = imag = np.float32(0)
                for tap in range(TAPS):
                    real, imag = real + bins[tap].real * taps[tap], imag + bins[tap].imag * taps[tap]
                window[n] = complex(real * cosine - imag * sine, real * sine + imag * cosine)
        if is_adjoint:
            _exchange(profiles[rows[p]], pulse, period, first, line, True)
