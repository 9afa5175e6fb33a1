"""An image as a weighted sum of parts, one for each pulse or Doppler bin."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sarflow._core.base.arrays import Complex

Indices = NDArray[np.intp]
Patch = tuple[Indices, Indices]
"""The rows and the columns of a piece of an image. Patches of one width are stacked into one tall image."""


class Parts(ABC):
    """`count` parts, in order along the aperture, over an image of `shape`. They need not be stored.

    A part is the contribution of one pulse or Doppler bin to the image.

    Attributes:
        count: The number of parts.
        shape: That of the image.
        pixel_slope: The linear phase, in radians a part, that moves the image by exactly one pixel, if there is one.
    """

    count: int
    shape: tuple[int, int]
    _faint: float = 1e-4
    """The share of the mean energy below which a part holds no usable phase."""
    pixel_slope: float | None = None

    @abstractmethod
    def combine(self, weights: Complex) -> Complex:
        """`Σ_m weights[m] · part[m]`."""

    @abstractmethod
    def correlate(self, image: Complex) -> Complex:
        """`Σ_x conj(image[x]) · part[m][x]`, for each m."""

    def sample(self, rows: Indices, columns: Indices) -> Complex:
        """Every part's value at some pixels, as `(pixel, part)`."""
        values = np.empty((len(rows), self.count), np.complex64)
        for line, pixel in zip(values, zip(rows, columns, strict=True), strict=True):
            spike = np.zeros(self.shape, np.complex64)
            spike[pixel] = 1
            line[:] = self.correlate(spike)
        return values


def stacked_pixels(patches: Sequence[Patch]) -> tuple[Indices, Indices]:
    """The row and the column, in the whole image, of each pixel of the stacked patches."""
    rows, columns = zip(*(np.meshgrid(*patch, indexing="ij") for patch in patches), strict=True)
    return np.concatenate(rows), np.concatenate(columns)
