"""Delays a range profile by any fraction of a bin. Profiles are flat float32, real and imaginary parts alternating."""

from typing import Any

import numpy as np

from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins.focusers.backprojection.pulses import OVERSAMPLING

TAPS = 10
BEFORE = TAPS // 2 - 1
"""The taps that lie before the bin below the point."""
FRACTIONS = 4096
GRAIN = 16
"""A profile's bins are a multiple of this, which is a whole number of register pairs on every CPU."""


def _design() -> Any:
    taps = np.arange(TAPS) - BEFORE
    lags = np.arange(FRACTIONS + 1) / FRACTIONS
    # Least squares over the band, whose correlation is a sinc.
    filters = np.linalg.solve(
        np.sinc((taps[:, None] - taps) / OVERSAMPLING), np.sinc((taps[:, None] - lags) / OVERSAMPLING)
    ).T
    return np.ascontiguousarray((filters + filters[::-1, ::-1]) / 2, np.float32)


FILTERS = _design()
"""`(fraction, tap)`, good to −80 dB. Row `FRACTIONS - n` is row n reversed, and so its adjoint."""


@inlined
def delay(source: Any, start: int, taps: Any, rotation: complex, target: Any, at: int, count: int, add: bool) -> None:
    """`target[n] (+)= rotation · Σ_t taps[t] · source[n + t]`, in bins, for `count` floats from `start` and `at`."""
    a, b, c, d, e = taps[0], taps[1], taps[2], taps[3], taps[4]
    f, g, h, i, j = taps[5], taps[6], taps[7], taps[8], taps[9]
    for n in range(0, count, LANES):
        m = start + n
        one = simd.load(source, m) * a + simd.load(source, m + 2) * b + simd.load(source, m + 4) * c
        one = one + simd.load(source, m + 6) * d + simd.load(source, m + 8) * e
        two = simd.load(source, m + 10) * f + simd.load(source, m + 12) * g + simd.load(source, m + 14) * h
        value = one + (two + simd.load(source, m + 16) * i + simd.load(source, m + 18) * j)
        value = value * rotation.real + simd.times_j(value) * rotation.imag
        simd.store(target, at + n, value + simd.load(target, at + n) if add else value)
