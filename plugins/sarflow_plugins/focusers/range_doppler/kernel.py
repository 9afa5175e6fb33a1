"""Multiplies each row of a block by a phase that is a polynomial along the row."""

from typing import Any

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins._numba.compiler import kernel
from sarflow_plugins._numba.sincos import fine_cosine_sine

DEGREE = 6


def rotate(block: Complex, turns: Real, axis: Real, weights: Real | None = None) -> None:
    """`block[i, n] *= weights[n] · exp(2jπ Σ_j turns[i, j] · axis[n]^j)`, in place, with the phase in float64."""
    if not block.flags.c_contiguous or block.shape != (len(turns), len(axis)):
        raise ValueError("The block must be contiguous, with one row for each polynomial.")
    coefficients = np.zeros((len(turns), DEGREE + 1))
    coefficients[:, : turns.shape[1]] = turns
    gains = np.ones(len(axis), np.float32) if weights is None else weights.astype(np.float32)
    _rotate(block.view(np.float32), coefficients, np.array(axis), gains, np.empty(len(axis), np.float32))


@kernel
def _rotate(block: Any, coefficients: Any, axis: Any, gains: Any, turns: Any) -> None:
    for row in range(len(block)):
        c, line = coefficients[row], block[row]
        c0, c1, c2, c3, c4, c5, c6 = c[0], c[1], c[2], c[3], c[4], c[5], c[6]
        for n in range(len(axis)):
            u = axis[n]
            turn = u * (u * (u * (u * (u * (u * c6 + c5) + c4) + c3) + c2) + c1) + c0
            turns[n] = turn - np.rint(turn)
        for n in range(len(axis)):
            cosine, sine = fine_cosine_sine(turns[n])
            real, imag = line[2 * n] * gains[n], line[2 * n + 1] * gains[n]
            line[2 * n], line[2 * n + 1] = real * cosine - imag * sine, real * sine + imag * cosine
