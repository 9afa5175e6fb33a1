"""How unevenly an image's intensity is spread."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow._core.metrics.pixels import Image, pixels_of, require_finite, summarize


def contrast(image: Image) -> float:
    """std(I) / mean(I) of the intensity I = |image|², over all pixels and channels. A sharper image scores higher.

    A flat image, even of zeros, gives 0. Speckle gives 1, and one lit pixel among N gives √(N − 1).
    """
    return float(np.sqrt(_relative_variance(image, "contrast")))


def sharpness(image: Image) -> float:
    """mean(I²) / mean(I)² of the intensity I = |image|², which is 1 + contrast².

    A flat image, even of zeros, gives 1. Speckle gives 2, and one lit pixel among N gives N.
    """
    return 1 + _relative_variance(image, "sharpness")


def _relative_variance(image: Image, metric: str) -> float:
    peaks, counts, means, variances = np.array(summarize(_piece_moments, pixels_of(image, metric))).T
    require_finite(peaks, metric)
    if not peaks.any():
        return 0.0
    scales = (peaks / peaks.max()) ** 2
    mean = np.average(means * scales, weights=counts)
    return float(np.average(variances * scales**2 + (means * scales - mean) ** 2, weights=counts) / mean**2)


def _piece_moments(piece: NDArray[Any]) -> tuple[float, int, float, float]:
    """The peak, the count, and the intensity's mean and variance in units of the peak's."""
    magnitude = np.abs(piece)
    peak = float(magnitude.max())
    if not 0 < peak < np.inf:
        return peak, piece.size, 0.0, 0.0
    intensity = (magnitude / peak) ** 2
    return peak, piece.size, float(intensity.mean()), float(intensity.var())
