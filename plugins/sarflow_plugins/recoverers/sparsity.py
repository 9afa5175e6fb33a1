"""What the recoverers share: soft thresholding and momentum."""

from collections.abc import Iterator

import numpy as np

from sarflow.plugin import Complex


def soft_threshold(values: Complex, level: float, magnitude: Complex | None = None) -> Complex:
    """`values` with `level` taken off their magnitudes, down to zero."""
    magnitude = np.abs(values) if magnitude is None else magnitude
    level = max(float(level), 1e-30)
    return values * (1 - level / np.maximum(magnitude, level))


def brightest(values: Complex, percentile: float) -> Complex:
    """`values` soft-thresholded at a percentile of their magnitudes."""
    magnitude = np.abs(values)
    rank = min(int(magnitude.size * percentile / 100), magnitude.size - 1)
    return soft_threshold(values, np.partition(magnitude, rank, axis=None)[rank], magnitude)


def momenta() -> Iterator[float]:
    """Nesterov's factors on the last step: 0, 0.28, 0.43 and on towards 1."""
    t = 1.0
    while True:
        earlier, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        yield (earlier - 1) / t
