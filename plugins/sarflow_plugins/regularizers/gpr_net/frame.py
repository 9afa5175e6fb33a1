"""The canonical frame, in which every reference is the same circle and the band runs along the first axis.

One network then serves any pixel spacing, look direction and elliptical reference.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sarflow.plugin import Complex, Real, View

DIAMETER = 0.33
"""Of the reference's spectrum, in cycles a pixel."""
WIDEST = 2.0
"""The spectrum is rolled off to nothing at this many times the reference's diameter, so wider supports look alike."""
_ROLL_OFF = 0.5
# A quintic spline errs by under 1% up to this many cycles a pixel.
_SPLINE_BAND = 0.3


def radius(shape: tuple[int, ...], to_frame: Real | None = None) -> Real:
    """The canonical frequency at each FFT bin, over the reference's radius."""
    bins = np.stack(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"), axis=-1)
    return np.linalg.norm(bins if to_frame is None else bins @ to_frame, axis=-1) * 2 / DIAMETER


def window(side: int) -> Real:
    """The filter that gives the reference's response wherever the support holds all of it."""
    return (8 / np.pi * np.maximum(1 - radius((side, side)) ** 2, 0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Frame:
    matrix: Real
    """A canonical offset x lies at `matrix @ x` pixels, and a frequency k of the tile at `k @ matrix`."""
    gain: float
    """The support's area. Times this, a unit point has the spectral density 1 / DIAMETER² whatever its support."""
    conditions: Real
    """Baseline, bistatic angle, squint; the reference's diameter over the support's width across the band's edges and
    across the aperture's; and the cosine of the angle between those edges."""

    @classmethod
    def of(cls, view: View) -> Frame:
        support = view.support @ np.linalg.inv(view.reference)
        support[1] *= 1 if support[0] @ support[1] >= 0 else -1
        rotation, triangle = np.linalg.qr(support.T)
        rotation = rotation * np.sign(np.diag(triangle))
        crowding = np.linalg.norm(np.linalg.inv(support), axis=0)
        shear = support[0] @ support[1] / np.linalg.norm(support, axis=1).prod()
        conditions = np.array([view.baseline, view.bistatic_angle_deg, view.squint_deg, *crowding, shear])
        return cls(DIAMETER * np.linalg.inv(view.reference) @ rotation, float(abs(np.linalg.det(support))), conditions)

    def cover(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The canonical shape that holds all of a tile."""
        return tuple(np.ceil(np.abs(np.linalg.inv(self.matrix)) @ shape).astype(int).tolist())

    def enter(self, tile: Complex, shape: tuple[int, ...]) -> Complex:
        """`tile` on canonical pixels, times `gain`. The pixels at `shape // 2` of both coincide."""
        fade = np.clip((WIDEST - radius(tile.shape, self.matrix)) / _ROLL_OFF, 0, 1)
        spectrum = fft.fft2(tile) * np.sin(np.pi / 2 * fade) ** 2
        reach = np.minimum(WIDEST * DIAMETER / 2 * np.linalg.norm(np.linalg.inv(self.matrix), axis=0), 0.5)
        factors = np.ceil(reach / _SPLINE_BAND).astype(int)
        padded = np.zeros(factors * tile.shape, complex)
        padded[np.ix_(*(np.rint(fft.fftfreq(size) * size).astype(int) for size in tile.shape))] = spectrum
        fine = fft.ifft2(padded) * factors.prod() * self.gain
        return _resampled(fine, factors[:, None] * self.matrix, factors * (np.array(tile.shape) // 2), shape)

    def leave(self, canonical: Complex, shape: tuple[int, ...]) -> Complex:
        """The network's result on the pixels of a tile of `shape`."""
        return _resampled(canonical, np.linalg.inv(self.matrix), np.array(canonical.shape) // 2, shape)


def _resampled(source: Complex, matrix: Real, middle: Real, shape: tuple[int, ...]) -> Complex:
    offset = middle - matrix @ (np.array(shape) // 2)
    return ndimage.affine_transform(source, matrix, offset, shape, order=5, mode="constant").astype(np.complex64)
