"""Kingsbury's two-dimensional dual-tree complex wavelet transform, of an image's real and imaginary parts.

A level filters down the columns, transposes, and filters down the columns again, so that every sum runs along
contiguous memory. Each level is therefore kept transposed with respect to the one before it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sarflow import SarflowError
from sarflow_plugins.recoverers.wavelets import filters, kernel

Complex = NDArray[np.complex64]


@dataclass(frozen=True)
class Level:
    """The coefficients of one scale."""

    index: int
    """0 for the finest."""
    source: tuple[int, int]
    """The shape of what was filtered. Its first axis is the second of `values`."""
    shape: tuple[int, int]
    """Of one subband, along the axes of `values`."""
    values: Complex
    """4 × 4 blocks of that shape, then padding. Along each axis they are the four runs of a filter bank."""

    def trees(self) -> Complex:
        """A view: (row filter, column filter, row parity, column parity, row, column), on the image's axes."""
        rows, columns = self.shape
        blocks = self.values[:, : 4 * columns].reshape(2, 2, rows, 2, 2, columns)
        return blocks.transpose((0, 3, 1, 4, 2, 5) if self.index % 2 else (3, 0, 4, 1, 5, 2))


@dataclass(frozen=True)
class Pyramid:
    """An image's transform, finest level first."""

    levels: list[Level]
    scratch: Complex
    """Room for a level that is filtered along one axis only."""


def forward(image: Complex, levels: int = 4) -> Pyramid:
    """Transform an image (rows, columns) to `levels` levels, or as many as halve its shorter side, but at least one."""
    if image.ndim != 2 or image.size == 0:
        raise SarflowError(f"The wavelet transform needs an image with rows and columns, not shape {image.shape}.")
    if levels < 1:
        raise SarflowError(f"The wavelet transform needs at least 1 level, not {levels}.")
    values = np.require(image, np.complex64, ["C", "A", "W", "E"])
    rows, columns = image.shape
    pyramid = _allocate(rows, columns, min(levels, max(1, min(rows, columns).bit_length() - 1)))
    for level in pyramid.levels:
        first, second = (filters.analysis(length, level.index) for length in level.source)
        _separable(values, level.source[1], first, second, pyramid.scratch, level.values)
        values = level.values
    return pyramid


def inverse(pyramid: Pyramid) -> Complex:
    """The image (rows, columns). Each finer level's low-pass quadrant is rebuilt in place on the way."""
    image = np.empty(pyramid.levels[0].source, np.complex64)
    targets = [image, *(level.values for level in pyramid.levels[:-1])]
    for level, target in zip(reversed(pyramid.levels), reversed(targets), strict=True):
        second, first = (filters.synthesis(length, level.index) for length in level.source)
        _separable(level.values, 4 * level.shape[1], first, second, pyramid.scratch, target)
    return image


def _separable(
    values: Complex, width: int, first: filters.Bank, second: filters.Bank, scratch: Complex, out: Complex
) -> None:
    """Write second · (first · values[:, :width])ᵀ to the top left of `out`."""
    transposed, rest = _take(scratch, width, len(first.taps))
    strip, _ = _take(rest, kernel.STRIP, width)
    kernel.filter_and_transpose(
        values.view(np.float32), first, strip.view(np.float32), strip.view(np.int64), transposed.view(np.int64)
    )
    kernel.filter_columns(transposed.view(np.float32), second, len(first.taps), out.view(np.float32))


def _allocate(rows: int, columns: int, levels: int) -> Pyramid:
    """One aligned block: malloc keeps it between calls, where it would unmap many smaller ones and fault them in."""
    plan, kept, scratch = [], 0, 0
    for index in range(levels):
        shape = filters.band_length(columns, index), filters.band_length(rows, index)
        plan.append((index, (rows, columns), shape))
        width = 4 * shape[1]
        kept += 4 * shape[0] * _stride(width)
        for one, other in (width, columns), (columns, width):
            scratch = max(scratch, one * _stride(other) + kernel.STRIP * _stride(one))
        rows, columns = 2 * shape[0], 2 * shape[1]
    memory: Complex = np.empty(kept + scratch + kernel.STRIP, np.complex64)
    memory = memory[-memory.ctypes.data // memory.itemsize % kernel.STRIP :]
    allocated = []
    for index, source, shape in plan:
        values, memory = _take(memory, 4 * shape[0], 4 * shape[1])
        allocated.append(Level(index, source, shape, values))
    return Pyramid(allocated, memory)


def _take(memory: Complex, rows: int, columns: int) -> tuple[Complex, Complex]:
    """An array with padded rows from the start of `memory`, and what is left."""
    size = rows * _stride(columns)
    return memory[:size].reshape(rows, _stride(columns)), memory[size:]


def _stride(columns: int) -> int:
    """An odd number of whole cache lines, since rows a power of two apart evict each other."""
    return (-(-columns // kernel.STRIP) | 1) * kernel.STRIP
