"""Point responses in closed form, and their figures by quadrature."""

import numpy as np
import xarray as xr
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

SINC_WIDTH = 2 * brentq(lambda u: np.sinc(u) ** 2 - 0.5, 0.1, 0.9)
SINC_PSLR = 20 * np.log10(-minimize_scalar(np.sinc, bounds=(1, 2)).fun)


def sinc_islr(extent=10):
    main, outer = (quad(lambda u: np.sinc(u) ** 2, *span)[0] for span in ((0, 1), (1, extent * SINC_WIDTH)))
    return 10 * np.log10(outer / main)


def hann(u):
    return np.sinc(u) + (np.sinc(u - 1) + np.sinc(u + 1)) / 2


def sampled(response, step=(0.5, 0.5), half=(40, 40), dims=("y", "x")):
    """`response(y, x)` on pixels `step` apart, out to `half` pixels from zero."""
    y, x = (size * np.arange(-count, count + 1) for size, count in zip(step, half, strict=True))
    return xr.DataArray(response(y[:, None], x).astype(np.complex64), dict(zip(dims, (y, x), strict=True)), dims)


def turned(y, x, angle_deg):
    """Coordinates along and across the direction `angle_deg` from +x."""
    z = (x + 1j * y) * np.exp(-1j * np.radians(angle_deg))
    return z.real, z.imag
