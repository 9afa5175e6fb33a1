"""The compiled loops of the transform and the shrinkage.

Images arrive as C-ordered float32 views of complex64, so a row holds real and imaginary parts in turn, and a real
filter treats both in one pass. Rows may be longer than the `width`, in complex samples, that is used.

In one quadrant of a level, a, b, c and d are the four trees' samples at (even, even), (even, odd), (odd, even) and
(odd, odd) positions. They make two subbands, ((a − d) + j(b + c))/√2 and ((a + d) + j(b − c))/√2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Indices
from sarflow_plugins._numba.compiler import Singles, inlined, kernel
from sarflow_plugins.recoverers.wavelets.filters import Bank

STRIP = 8
"""Rows transposed together: a cache line of complex64."""

_ZERO, _HALF, _ONE, _NINTH = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1 / 9)


class Quadrant(NamedTuple):
    """The quadrant of `level` that starts at (top, left)."""

    level: Singles
    top: int
    left: int


@inlined
def _seven_taps(image: Singles, rows: Indices, h: Singles, out: Singles, count: int) -> None:
    x0, x1, x2, x3 = image[rows[0]], image[rows[1]], image[rows[2]], image[rows[3]]
    x4, x5, x6 = image[rows[4]], image[rows[5]], image[rows[6]]
    h0, h1, h2, h3, h4, h5, h6 = h[0], h[1], h[2], h[3], h[4], h[5], h[6]
    for j in range(count):
        out[j] = h0 * x0[j] + h1 * x1[j] + h2 * x2[j] + h3 * x3[j] + h4 * x4[j] + h5 * x5[j] + h6 * x6[j]


@inlined
def _five_taps(image: Singles, rows: Indices, h: Singles, out: Singles, count: int, k: int) -> None:
    """Apply the taps from k on, adding to what the earlier ones gave."""
    x0, x1, x2 = image[rows[k]], image[rows[k + 1]], image[rows[k + 2]]
    x3, x4 = image[rows[k + 3]], image[rows[k + 4]]
    h0, h1, h2, h3, h4 = h[k], h[k + 1], h[k + 2], h[k + 3], h[k + 4]
    for j in range(count):
        out[j] = (out[j] if k else _ZERO) + h0 * x0[j] + h1 * x1[j] + h2 * x2[j] + h3 * x3[j] + h4 * x4[j]


@kernel
def filter_columns(image: Singles, bank: Bank, width: int, out: Singles) -> None:
    """out[i] = Σ taps[i, k] · image[sources[i, k]], for a bank of 7, 10 or 12 taps."""
    sources, taps, size = bank.sources, bank.taps, bank.taps.shape[1]
    for i in range(len(taps)):
        if size == 10:
            _five_taps(image, sources[i], taps[i], out[i], 2 * width, 0)
        else:
            _seven_taps(image, sources[i], taps[i], out[i], 2 * width)
        if size > 7:
            _five_taps(image, sources[i], taps[i], out[i], 2 * width, size - 5)


@kernel
def filter_and_transpose(
    image: Singles, bank: Bank, strip: Singles, pairs: NDArray[np.int64], out: NDArray[np.int64]
) -> None:
    """Write the transpose of `filter_columns` to `out`, whose rows have room for a whole number of strips.

    `strip` is scratch space for STRIP rows. `pairs`, the same memory, and `out` have one item per complex sample.
    """
    width = len(out)
    for first in range(0, len(bank.taps), STRIP):
        filter_columns(image, Bank(bank.sources[first : first + STRIP], bank.taps[first : first + STRIP]), width, strip)
        for j in range(width):
            line = out[j, first:]
            for i in range(STRIP):
                line[i] = pairs[i, j]


@inlined
def _trees(quadrant: Quadrant, row: int, rows: int, columns: int) -> tuple[Singles, Singles, Singles, Singles]:
    even, odd = quadrant.level[quadrant.top + row], quadrant.level[quadrant.top + row + rows]
    first, second = 2 * quadrant.left, 2 * (quadrant.left + columns)
    return even[first:], even[second:], odd[first:], odd[second:]


@kernel
def measure(quadrant: Quadrant, scale: np.float32, power: Singles) -> None:
    """Fill power (2, rows, columns) with 2·|scale·w|², for both subbands of the quadrant."""
    _, rows, columns = power.shape
    for i in range(rows):
        a, b, c, d = _trees(quadrant, i, rows, columns)
        first, second = power[0, i], power[1, i]
        for j in range(columns):
            re, im = 2 * j, 2 * j + 1
            first[j] = _squares(a[re] - d[re], a[im] - d[im], b[re] + c[re], b[im] + c[im], scale)
            second[j] = _squares(a[re] + d[re], a[im] + d[im], b[re] - c[re], b[im] - c[im], scale)


@inlined
def _squares(p: np.float32, q: np.float32, r: np.float32, s: np.float32, scale: np.float32) -> np.float32:
    p, q, r, s = p * scale, q * scale, r * scale, s * scale
    return p * p + q * q + r * r + s * s


@inlined
def _gains(power: Singles, i: int, parent: Singles, threshold: np.float32, sums: Singles, gain: Singles) -> None:
    """max(1 − T/r, 0) along row i of one subband, with powers in units of the noise's."""
    rows, columns = power.shape
    above, here, below = power[max(i - 1, 0)], power[i], power[min(i + 1, rows - 1)]
    for j in range(columns):
        sums[j + 1] = above[j] + here[j] + below[j]
    sums[0], sums[columns + 1] = sums[1], sums[columns]
    for j in range(columns):
        variance = (sums[j] + sums[j + 1] + sums[j + 2]) * _NINTH - _ONE
        product = variance * (here[j] + parent[j])
        gain[j] = _ONE - threshold / np.sqrt(product) if product > threshold * threshold else _ZERO


@inlined
def _weigh(x: Singles, y: Singles, of_difference: Singles, of_sum: Singles, columns: int) -> None:
    """Scale x − y and x + y, in place."""
    for j in range(columns):
        own, other = _HALF * (of_sum[j] + of_difference[j]), _HALF * (of_sum[j] - of_difference[j])
        re, im = 2 * j, 2 * j + 1
        x_re, x_im, y_re, y_im = x[re], x[im], y[re], y[im]
        x[re], x[im] = own * x_re + other * y_re, own * x_im + other * y_im
        y[re], y[im] = own * y_re + other * x_re, own * y_im + other * x_im


@kernel
def shrink(quadrant: Quadrant, power: Singles, parents: Singles, threshold: np.float32, scratch: Singles) -> None:
    """Shrink both subbands of the quadrant, in place.

    `power` (2, rows, columns) and `parents` (2, ⌈rows/2⌉, ⌈columns/2⌉) are in units of this level's noise power.
    `threshold` is √3·τ, and `scratch` is (5, columns + 2).
    """
    _, rows, columns = power.shape
    gains, parent_rows, sums = scratch[:2], scratch[2:4], scratch[4]
    for i in range(rows):
        for band in range(2):
            parent = parent_rows[band]
            if i % 2 == 0:
                coarse = parents[band, i // 2]
                for j in range(len(coarse)):
                    parent[2 * j] = parent[2 * j + 1] = coarse[j]
            _gains(power[band], i, parent, threshold, sums, gains[band])
        a, b, c, d = _trees(quadrant, i, rows, columns)
        _weigh(a, d, gains[0], gains[1], columns)
        _weigh(b, c, gains[1], gains[0], columns)
