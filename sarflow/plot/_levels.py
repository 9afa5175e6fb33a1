"""From complex pixels to grey levels: power at screen size, and the limits of its scale in decibels."""

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sarflow._core.base.arrays import Complex, Real

_WIDEST_DB = 50.0
_NARROWEST_DB = 30.0
_SPARSE_DB = 20.0
"""A scene whose mean power is this far above its median is a few points on an empty background."""


def cell_bounds(length: int, limit: int) -> NDArray[np.intp]:
    """The bounds of at most `limit` runs that cover `length` pixels. Only the last run may be shorter."""
    return np.append(np.arange(0, length, -(-length // limit)), length)


def mean_power(pixels: Complex | da.Array, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Real:
    """The mean of |pixels|² (channel, row, column) in the cells with bounds `rows` and `columns`.

    Each chunk is summed where it lies, over its share of each cell, so only sums are ever gathered.
    """
    if not dask.is_dask_collection(pixels):
        pixels = da.from_array(pixels, chunks=(1, 2048, 2048), name=False)
    starts = [np.cumsum((0, *sizes)) for sizes in pixels.chunks[1:]]  # type: ignore[union-attr]
    cuts = [np.union1d(bounds, start)[:-1] for bounds, start in zip((rows, columns), starts, strict=True)]
    counts = [tuple(np.diff(np.searchsorted(cut, start)).tolist()) for cut, start in zip(cuts, starts, strict=True)]
    shares = da.map_blocks(
        _sum_power,
        pixels,
        cuts=cuts,
        chunks=(pixels.chunks[0], *counts),  # type: ignore[union-attr]
        meta=np.empty((0, 0, 0)),
    ).compute()
    for axis, bounds, cut in zip((1, 2), (rows, columns), cuts, strict=True):
        if len(cut) >= len(bounds):
            shares = np.add.reduceat(shares, np.searchsorted(cut, bounds[:-1]), axis=axis)
    return shares / np.outer(np.diff(rows), np.diff(columns))


def _sum_power(
    block: Complex, cuts: list[NDArray[np.intp]], block_info: dict[int, dict[str, list[tuple[int, int]]]]
) -> Real:
    power = np.square(np.abs(block), dtype=np.float64)
    for axis in (2, 1):
        start, stop = block_info[0]["array-location"][axis]
        cut = cuts[axis - 1]
        power = np.add.reduceat(power, cut[(cut >= start) & (cut < stop)] - start, axis=axis)
    return power


def decibels(power: Real, dynamic_range_db: float | None) -> tuple[Real, float, float]:
    """`power` in dB below its peak, and the levels to draw as black and as white."""
    # Pixels that no pulse lit are exactly zero, and say nothing of the scene's levels.
    lit = power[np.isfinite(power) & (power > 0)]
    peak = lit.max() if lit.size else 1.0
    if dynamic_range_db is not None:
        black, white = -dynamic_range_db, 0.0
    elif not lit.size:
        black, white = -_WIDEST_DB, 0.0
    else:
        dark, median, bright = 10 * np.log10(np.percentile(lit, [10, 50, 99.9]) / peak)
        if 10 * np.log10(lit.mean() / peak) - median > _SPARSE_DB:
            bright = 0.0
        white = min(0.0, max(bright, dark + _NARROWEST_DB))
        black = white - np.clip(white - dark, _NARROWEST_DB, _WIDEST_DB)
    with np.errstate(divide="ignore"):
        # matplotlib leaves -inf blank, where zero power should be black.
        return np.maximum(10 * np.log10(power / peak), black - 200), float(black), float(white)
