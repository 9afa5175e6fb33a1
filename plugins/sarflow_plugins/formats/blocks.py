"""Lazy arrays that are read from a file a block of rows at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike, NDArray


def runs(count: int, longest: int) -> list[tuple[int, int]]:
    """The start and stop of each block, when `count` rows are read `longest` at a time."""
    return [(start, min(start + longest, count)) for start in range(0, count, longest)]


def lazy_blocks(
    name: str,
    readers: Sequence[Callable[[], NDArray[Any]]],
    chunks: tuple[tuple[int, ...], ...],
    dtype: DTypeLike = np.complex64,
) -> da.Array:
    """The array `(..., row, column)` with one of `readers` for each chunk of rows. Its other axes are one chunk."""
    leading = (0,) * (len(chunks) - 2)
    tasks = {(name, *leading, index, 0): (reader,) for index, reader in enumerate(readers)}
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
