"""Kingsbury's filter banks along one axis, as sparse matrices.

Level 0 is the finest. It applies the near-symmetric (5, 7)-tap pair and keeps every sample: the even samples are one
tree and the odd samples the other. Later levels apply the orthonormal 10-tap Q-shift filters, and halve each tree.
A bank's output is four equal runs: low-pass even, low-pass odd, high-pass even, high-pass odd.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Indices

_LOW = np.array([-1, 5, 12, 5, -1]) / 20
_HIGH = np.array([3, -15, -73, 170, -73, -15, 3]) / 280
_LOW_SYNTHESIS = _HIGH * [-1, 1, -1, 1, -1, 1, -1]
_HIGH_SYNTHESIS = _LOW * [1, -1, 1, -1, 1]

_QSHIFT = np.array(
    [
        0.051130405283831656,
        -0.013975370246888838,
        -0.10983605166597087,
        0.26383956105893763,
        0.7666284677930372,
        0.5636557101270515,
        0.0008736226952170968,
        -0.1002312195074762,
        -0.0016896812725281543,
        -0.006181881892116438,
    ]
)
_QSHIFT_MIRROR = _QSHIFT[::-1] * (-1) ** np.arange(10)
# Each is (tree, tap). One tree's filters are the other's, reversed.
_TREE_LOW = np.stack([_QSHIFT, _QSHIFT[::-1]])
_TREE_HIGH = np.stack([_QSHIFT_MIRROR, _QSHIFT_MIRROR[::-1]])


class Bank(NamedTuple):
    """output[i] = Σ taps[i, k] · input[sources[i, k]], over 7, 10 or 12 values of k."""

    sources: Indices
    taps: NDArray[np.float32]


def band_length(length: int, level: int) -> int:
    """Complex coefficients along an axis on which the level is given `length` samples."""
    return -(-length // (4 if level else 2))


@lru_cache(maxsize=128)
def analysis(length: int, level: int) -> Bank:
    """From `length` samples to the four runs. After level 0, the input is the previous level's low-pass runs."""
    count = band_length(length, level)
    position = np.arange(count)[:, None]
    if level == 0:
        trees = [2 * position + tree + np.arange(-3, 4) for tree in (0, 1)]
        sources = np.minimum(_reflect(np.concatenate(trees * 2), 2 * count), length - 1)
        taps = [np.pad(_LOW, 1), np.pad(_LOW, 1), _HIGH, _HIGH]
    else:
        trees = [4 * position + tree + np.arange(-8, 12, 2) for tree in (0, 1)]
        # The trees change places in the high-pass output, which keeps it in the order of their delays.
        padded = _reflect(np.concatenate(trees + trees[::-1]), 4 * count)
        sources = _in_runs(np.clip(padded - _margin(length), 0, length - 1), length)
        taps = [*_TREE_LOW, *_TREE_HIGH[::-1]]
    return Bank(sources, np.repeat(taps, count, axis=0).astype(np.float32))


@lru_cache(maxsize=128)
def synthesis(length: int, level: int) -> Bank:
    """The inverse of `analysis(length, level)`."""
    run_pair = 2 * band_length(length, level)
    if level == 0:
        sample = np.arange(length)[:, None]
        low, high = sample + np.arange(-3, 4), sample + np.arange(-2, 3)
        taps = np.tile(np.concatenate([_LOW_SYNTHESIS, _HIGH_SYNTHESIS]), (length, 1))
    else:
        sample = np.arange(length).reshape(-1, 2).T.reshape(-1, 1) + _margin(length)
        tree = sample % 2
        tap = sample // 2 % 2 + np.arange(0, 10, 2)
        position = (sample // 2 + 4 - tap) // 2
        low, high = 2 * position + tree, 2 * position + 1 - tree
        taps = np.hstack([_TREE_LOW[tree, tap], _TREE_HIGH[tree, tap]])
    low, high = (_in_runs(_reflect(index, run_pair), run_pair) for index in (low, high))
    return Bank(np.hstack([low, high + run_pair]), taps.astype(np.float32))


@cache
def noise_gains(level: int) -> tuple[float, float]:
    """The variance of a level's (low-pass, high-pass) samples for unit white noise, away from the edges."""
    low, high = _LOW, _HIGH
    for finer in range(1, level + 1):
        low, high = _cascade(low, _QSHIFT, 2**finer), _cascade(low, _QSHIFT_MIRROR, 2**finer)
    return float(low @ low), float(high @ high)


def _cascade(response: NDArray[np.float64], taps: NDArray[np.float64], spacing: int) -> NDArray[np.float64]:
    longer = np.zeros(response.size + spacing * (taps.size - 1))
    for index, tap in enumerate(taps):
        longer[index * spacing :][: response.size] += tap * response
    return longer


def _reflect(index: Indices, length: int) -> Indices:
    """Symmetric extension, with the end samples repeated."""
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def _in_runs(index: Indices, length: int) -> Indices:
    """Where a sample is kept when the even samples come before the odd ones."""
    return index // 2 + index % 2 * (length // 2)


def _margin(length: int) -> int:
    """Samples repeated at each end to bring an even length to a multiple of four."""
    return length % 4 // 2
