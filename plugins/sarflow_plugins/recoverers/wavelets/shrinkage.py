"""Bivariate shrinkage (Sendur and Selesnick, 2002) of dual-tree complex wavelet coefficients.

    w ← w · max(r − T, 0) / r        r = √(|w|² + |parent|²)
    T = τ · √3 · noise² / σ          σ² = max(mean of |w|² over 3 × 3 − noise², 0)

|w|² sums over the transforms of the image's real and imaginary parts, so both shrink alike and the image's phase does
not matter. The parent has the same place and orientation one level coarser, and is zero for the coarsest level.
"""

import math

import numpy as np

from sarflow import SarflowError
from sarflow_plugins.recoverers.wavelets import filters, kernel
from sarflow_plugins.recoverers.wavelets.transform import Complex, Level, Pyramid, forward, inverse

_MEDIAN_POSITIONS = 512
_SMALLEST_NOISE = 4 * float(np.finfo(np.float32).tiny)


def denoise(image: Complex, levels: int = 4, strength: float = 1.5, noise: float | None = None) -> Complex:
    """Shrink the wavelet coefficients of an image (rows, columns), and return a new image. The low-pass band is kept.

    `strength` is τ. `noise` is the RMS per pixel of complex white noise, in the image's units. Without it, every
    coefficient's noise is the median magnitude of the finest level's six subbands over 0.6745.
    """
    if not 0 <= strength < math.inf:
        raise SarflowError(f"The shrinkage strength must be finite and at least 0, not {strength}.")
    if noise is not None and not 0 <= noise < math.inf:
        raise SarflowError(f"The noise level must be finite and at least 0, not {noise}. Omit it to have it estimated.")
    pyramid = forward(image, levels)
    reference = _median_magnitude(pyramid.levels[0]) / 0.6745 if noise is None else noise
    if strength == 0 or not reference > _SMALLEST_NOISE:
        return np.array(image, np.complex64, order="C")
    for quadrant in (0, 1), (1, 0), (1, 1):
        gains = [1.0 if noise is None else _noise_gain(level.index, quadrant) for level in pyramid.levels]
        _shrink(pyramid, quadrant, [reference * gain for gain in gains], strength)
    return inverse(pyramid)


def _shrink(pyramid: Pyramid, quadrant: tuple[int, int], noises: list[float], strength: float) -> None:
    """Shrink two orientations at every level, in place. `quadrant` is 1 along each axis that is high-pass."""
    threshold = np.float32(math.sqrt(3) * strength)
    rows, columns = pyramid.levels[-1].shape
    power, parent_noise = np.zeros((2, (columns + 1) // 2, (rows + 1) // 2), np.float32), noises[-1]
    for level, noise in zip(reversed(pyramid.levels), reversed(noises), strict=True):
        rows, columns = level.shape
        down, across = quadrant if level.index % 2 else quadrant[::-1]
        place = kernel.Quadrant(level.values.view(np.float32), 2 * rows * down, 2 * columns * across)
        parents = np.multiply(power.transpose(0, 2, 1), np.float32((parent_noise / noise) ** 2), order="C")
        # In units of the noise, squares stay within float32 at any scale of the image.
        power, parent_noise = np.empty((2, rows, columns), np.float32), noise
        kernel.measure(place, np.float32(math.sqrt(0.5) / noise), power)
        kernel.shrink(place, power, parents, threshold, np.empty((5, columns + 2), np.float32))


def _noise_gain(level: int, quadrant: tuple[int, int]) -> float:
    """The RMS of |w| for unit white noise: |w|² is half the sum of four trees' powers, as their cross terms cancel."""
    variances = filters.noise_gains(level)
    return math.sqrt(2 * variances[quadrant[0]] * variances[quadrant[1]])


def _median_magnitude(level: Level) -> float:
    """The median of |w| over the six subbands, on a grid of at least _MEDIAN_POSITIONS places if there are as many."""
    step = max(1, math.isqrt(math.prod(level.shape) // _MEDIAN_POSITIONS))
    quadrants = level.trees()[..., ::step, ::step][[1, 1, 0], [0, 1, 1]]
    # An image that is not finite is the caller's to report.
    with np.errstate(invalid="ignore"):
        (a, b), (c, d) = quadrants.transpose(1, 2, 0, 3, 4).astype(np.complex128, order="C")
        squares = np.array([[a - d, a + d], [b + c, b - c]]).view(np.float64).reshape(2, -1) ** 2
        summed = squares[0] + squares[1]
        power = summed[::2] + summed[1::2]
    # Six subbands make the count even.
    middle = power.size // 2
    power.partition(middle)
    return (math.sqrt(power[:middle].max() / 2) + math.sqrt(power[middle] / 2)) / 2
