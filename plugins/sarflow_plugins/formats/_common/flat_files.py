"""Writes lazy arrays into one flat file, chunk by chunk, so that none has to fit in memory."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray

from sarflow.plugin import require_room


@contextlib.contextmanager
def local_draft(filesystem: AbstractFileSystem, path: str, size: int) -> Iterator[str]:
    """A local path, in a folder with `size` bytes free, whose file becomes `path` if the block succeeds."""
    with contextlib.ExitStack() as stack:
        is_local = isinstance(filesystem, LocalFileSystem)
        draft = path if is_local else os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "draft")
        require_room(draft, size)
        yield draft
        if not is_local:
            filesystem.put_file(draft, path)


@dataclass(frozen=True)
class _Rows:
    """A matrix that lies in a file, row after row."""

    path: str
    offset: int
    columns: int
    dtype: str

    def __setitem__(self, place: tuple[slice, slice], block: NDArray[Any]) -> None:
        stored = np.ascontiguousarray(block, self.dtype)
        start = self.offset + (place[0].start * self.columns + place[1].start) * stored.itemsize
        # A memory map would answer a full disk with a fatal signal.
        with open(self.path, "r+b") as file:
            for row, values in enumerate([stored] if stored.shape[1] == self.columns else stored):
                file.seek(start + row * self.columns * stored.itemsize)
                file.write(values.data)


def store(matrices: Mapping[int, da.Array], path: str, dtype: str) -> None:
    """Compute `matrices` together, and write each as `dtype` at its byte offset in the existing local file `path`."""
    sources = list(matrices.values())
    targets = [_Rows(path, offset, matrix.shape[1], dtype) for offset, matrix in matrices.items()]
    if not hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info"):
        da.store(sources, targets, lock=False)
        return
    # A cluster's workers may not see this disk. They keep the chunks, and hand them over one at a time.
    for source, target in zip(dask.persist(*sources), targets, strict=True):
        for place, block in zip(da.core.slices_from_chunks(source.chunks), source.to_delayed().flat, strict=True):
            target[place] = block.compute()
