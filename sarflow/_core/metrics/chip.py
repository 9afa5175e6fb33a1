"""Band-limited interpolation of a small piece of a complex image, whatever its carrier.

A focused image fills a band that may lie anywhere in the sampled spectrum, and that slides across the image where
the wavefront is curved. The chip is multiplied by a linear and, if it helps, a quadratic phase that leaves the
spectrum's gap at the Nyquist frequency. A windowed sinc then interpolates it.
"""

from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.metrics.pixels import relative

Index = NDArray[np.intp]
MARGIN = 24
"""The pixels that the interpolator reads on either side. With `_TAPER` it passes 1/1.15 of the sampled band."""
_TAPER = 9.5
_TAPS = np.arange(1 - MARGIN, MARGIN + 1)
_SIGNS = (-1.0) ** _TAPS
_BINS = 128
_OFFSETS = scipy.fft.fftfreq(_BINS)
_GAP = np.exp(-0.5 * ((0.5 - np.abs(_OFFSETS)) / 0.02) ** 2)
"""Weighs the frequencies near Nyquist, where the interpolator fails."""
_CENTRING = 0.01 * np.sin(np.pi * _OFFSETS) ** 2
"""Chooses the middle of a gap that is wide."""
_PENALTIES = scipy.fft.rfft([_GAP / _GAP.sum(), (_GAP + _CENTRING)])
_NEGLIGIBLE = 1e-6
_POINTS_AT_ONCE = 256


class Chip:
    """The continuous image around the pixel `centre`. Places are fractional indices into the whole image.

    Args:
        pixels: The samples, of which the first has the index `corner`. Not all may be zero.
        widths: Roughly, the half-power widths of the response at `centre`, in pixels.
    """

    def __init__(self, pixels: Complex, corner: Index, centre: Index, widths: Real) -> None:
        self.corner, self.centre = corner, centre
        self.scale = float(np.abs(pixels).max())
        """Interpolated values are in units of this, so that their powers neither overflow nor vanish."""
        pixels = relative(pixels, self.scale)
        rows, columns = (np.arange(n) - middle for n, middle in zip(pixels.shape, centre - corner, strict=True))
        spread = np.maximum(8, 3 * widths)
        window = np.outer(np.exp(-0.5 * (rows / spread[0]) ** 2), np.exp(-0.5 * (columns / spread[1]) ** 2))

        self._curvature: Real = np.zeros(3)
        self._carrier, leaks = _carrier(pixels * window)
        if leaks.max() > _NEGLIGIBLE:
            # Defocus bends the phase too, but taking that out need not narrow the band.
            curvature = _curvature(pixels * window)
            flattened = pixels * np.exp(-1j * _bend(curvature, rows[:, None], columns))
            carrier, remaining = _carrier(flattened * window)
            if remaining.sum() < 0.8 * leaks.sum():
                pixels, leaks, self._carrier, self._curvature = flattened, remaining, carrier, curvature
        self.leaks = leaks
        """For each axis, the power density in the spectrum's gap over the mean. Near 1 there is no gap."""
        ramps = np.exp(-1j * self._carrier[0] * rows), np.exp(-1j * self._carrier[1] * columns)
        self._baseband = np.pad(pixels * np.outer(*ramps), MARGIN, mode="edge")

    def grid(self, rows: Real, columns: Real) -> Complex:
        """The baseband image at every pair of `rows` and `columns`."""
        (down, top), (across, left) = self._matrix(rows, 0), self._matrix(columns, 1)
        part = self._baseband[top : top + down.shape[1], left : left + across.shape[1]]
        return down @ part.real @ across.T + 1j * (down @ part.imag @ across.T)

    def at(self, places: Real) -> Complex:
        """The baseband image at `places(point, 2)`."""
        (down, top), (across, left) = self._weights(places[:, 0], 0), self._weights(places[:, 1], 1)
        windows = sliding_window_view(self._baseband, (len(_TAPS), len(_TAPS)))
        batches = (slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(places), _POINTS_AT_ONCE))
        return np.concatenate(
            [(down[p, None] @ windows[top[p], left[p]] @ across[p, :, None]).ravel() for p in batches]
        )

    def value(self, place: Real) -> complex:
        """The image itself at `place`, with the alias of the carrier that is nearest zero."""
        offset = place - self.centre
        phase = self._carrier @ offset + _bend(self._curvature, *offset)
        return complex(self.at(place[None])[0] * np.exp(1j * phase)) * self.scale

    def _weights(self, places: Real, axis: int) -> tuple[Real, Index]:
        """The taps for each place, and the index of the first in the padded chip."""
        local = np.clip(places - self.corner[axis], 0, self._baseband.shape[axis] - 2 * MARGIN - 1)
        whole = local.astype(np.intp)
        distance = np.maximum(local - whole, 1e-12)[:, None] - _TAPS
        # The sinc's sine is the same for every tap but for its sign, and drops out in the normalisation.
        weights = _SIGNS / distance * np.exp(_TAPER * np.sqrt(1 - (distance / MARGIN) ** 2))
        return weights / weights.sum(axis=1, keepdims=True), whole + 1

    def _matrix(self, places: Real, axis: int) -> tuple[Real, int]:
        weights, first = self._weights(places, axis)
        start = int(first.min())
        matrix = np.zeros((len(places), first.max() - start + len(_TAPS)))
        matrix[np.arange(len(places))[:, None], (first - start)[:, None] + np.arange(len(_TAPS))] = weights
        return matrix, start


def _carrier(windowed: Complex) -> tuple[Real, Real]:
    """For each axis, the centre of the band in radians a pixel, and what then lies in the gap.

    The centre is placed opposite the gap. The centroid would do only for a symmetric spectrum.
    """
    carrier, leaks = np.zeros(2), np.zeros(2)
    single = windowed.astype(np.complex64)
    for axis, lines in enumerate((single.T, single)):
        fold = -(-lines.shape[1] // _BINS)
        power = (np.abs(scipy.fft.fft(lines, fold * _BINS)) ** 2).sum(axis=0, dtype=np.float64)
        power = np.roll(power, fold // 2).reshape(_BINS, fold).sum(axis=1)
        in_gap, penalty = scipy.fft.irfft(scipy.fft.rfft(power / (power.mean() or 1)) * _PENALTIES)
        best = penalty.argmin()
        carrier[axis], leaks[axis] = 2 * np.pi * _OFFSETS[best], in_gap[best]
    return carrier, leaks


def _curvature(z: Complex) -> Real:
    """The second differences of the phase: down, mixed and across, in radians a pixel squared."""
    products = (
        z[2:] * z[1:-1].conj() ** 2 * z[:-2],
        z[1:, 1:] * (z[1:, :-1] * z[:-1, 1:]).conj() * z[:-1, :-1],
        z[:, 2:] * z[:, 1:-1].conj() ** 2 * z[:, :-2],
    )
    # Squaring hides the changes of sign from lobe to lobe.
    return np.angle([(product**2).sum() for product in products]) / 2


def _bend(curvature: Real, rows: Any, columns: Any) -> Any:
    return curvature[0] / 2 * rows**2 + curvature[1] * rows * columns + curvature[2] / 2 * columns**2
