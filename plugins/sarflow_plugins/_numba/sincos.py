"""Sine and cosine of a phase in cycles from −½ to ½, as polynomials good to −90 dB."""

from typing import Any

import numpy as np

from sarflow_plugins._numba.compiler import inlined


def _fit(function: Any, powers: range) -> tuple[np.float32, ...]:
    cycles = np.linspace(-0.5, 0.5, 1001)
    return tuple(
        np.linalg.lstsq(cycles[:, None] ** np.array(powers), function(2 * np.pi * cycles))[0].astype(np.float32)
    )


_SINE, _COSINE = _fit(np.sin, range(1, 10, 2)), _fit(np.cos, range(0, 9, 2))
_FINE_SINE, _FINE_COSINE = _fit(np.sin, range(1, 12, 2)), _fit(np.cos, range(0, 13, 2))


@inlined
def cosine_sine(cycles: Any) -> tuple[Any, Any]:
    """For a float32 or a vector of them."""
    t = cycles * cycles
    cosine = t * (t * (t * (t * _COSINE[4] + _COSINE[3]) + _COSINE[2]) + _COSINE[1]) + _COSINE[0]
    return cosine, cycles * (t * (t * (t * (t * _SINE[4] + _SINE[3]) + _SINE[2]) + _SINE[1]) + _SINE[0])


@inlined
def fine_cosine_sine(cycles: Any) -> tuple[Any, Any]:
    """The same to float32 rounding, for rotations that must keep their modulus over many rounds."""
    t, c, s = cycles * cycles, _FINE_COSINE, _FINE_SINE
    cosine = t * (t * (t * (t * (t * (t * c[6] + c[5]) + c[4]) + c[3]) + c[2]) + c[1]) + c[0]
    return cosine, cycles * (t * (t * (t * (t * (t * s[5] + s[4]) + s[3]) + s[2]) + s[1]) + s[0])
