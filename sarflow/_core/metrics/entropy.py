"""Image entropy, the usual measure of focus."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow._core.metrics.pixels import Image, pixels_of, require_finite, summarize


def entropy(image: Image) -> float:
    """−Σ p ln p with p = |I|² / Σ|I|², over all pixels and channels. A sharper image scores lower.

    `image` is a Dataset with an `image` variable, a DataArray, or a numpy or dask array, real or complex.
    A lazy image is computed once, a chunk at a time. One lit pixel gives 0 and N equal pixels give ln N.
    So do N zeros: an empty image never counts as a sharp one.
    """
    pixels = pixels_of(image, "entropy")
    peaks, energies, entropies = np.array(summarize(_piece_entropy, pixels)).T
    require_finite(peaks, "entropy")
    if not peaks.any():
        return float(np.log(pixels.size))
    # The entropy of the whole is that of the pieces' shares of the energy plus their weighted own.
    shares = energies * (peaks / peaks.max()) ** 2
    shares /= shares.sum()
    return _shannon(shares) + float((shares * entropies).sum())


def _piece_entropy(piece: NDArray[Any]) -> tuple[float, float, float]:
    """The peak, the energy in units of the peak's (so that no square overflows) and the entropy."""
    magnitude = np.abs(piece)
    peak = float(magnitude.max())
    if not 0 < peak < np.inf:
        return peak, 0.0, 0.0
    power = (magnitude / peak) ** 2
    energy = float(power.sum())
    return peak, energy, _shannon(power / energy)


def _shannon(shares: NDArray[np.float64]) -> float:
    lit = shares[shares > 0]
    return abs(float((lit * np.log(lit)).sum()))
