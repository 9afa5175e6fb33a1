"""One large file of which tasks read small parts, and the faults that a damaged one causes."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from fsspec import AbstractFileSystem

from sarflow import SarflowError, SarflowWarning
from sarflow.plugin import Complex, Source, chunk_bytes
from sarflow_plugins.formats.blocks import lazy_blocks, runs
from sarflow_plugins.formats.stamps import stamp

_LARGEST_CHUNK = 16 * 2**20


def starting_with(source: Source, signatures: tuple[bytes, ...]) -> Iterator[str]:
    """The files of `source` that begin with one of `signatures`."""
    for path in source.files:
        with source.filesystem.open(path, "rb") as file:
            if file.read(max(map(len, signatures))).startswith(signatures):
                yield path


@dataclass(frozen=True)
class StoredFile:
    """It holds no handle, so it can travel to any worker."""

    filesystem: AbstractFileSystem
    path: str
    format: str
    name: str
    """For messages. A path may hold a password."""
    size: int
    modified: Any
    stamp: str

    @classmethod
    def of(cls, source: Source, format: str, signatures: tuple[bytes, ...]) -> StoredFile:
        """The only file of its format in `source`."""
        paths = list(starting_with(source, signatures))
        if not paths:
            raise SarflowError(f"{source.name} is not a {format} file. Check the path and the format.")
        if len(paths) > 1:
            raise SarflowError(f"{source.name} holds {len(paths)} {format} files. Open one at a time.")
        details = source.filesystem.info(paths[0])
        if details.get("size") is None:
            raise SarflowError(f"The server does not tell the size of {source.name}. Download the file first.")
        size, modified = details["size"], details.get("mtime")
        return cls(source.filesystem, paths[0], format, source.name, size, modified, stamp(details))

    def require(self, what: str, offset: int, size: int) -> None:
        """Raise unless the file holds `size` bytes from `offset`."""
        if offset < 0 or size < 0:
            raise ValueError(f"its {what} has a negative size or offset")
        if offset + size > self.size:
            raise ValueError(f"it is truncated: its {what} ends at byte {offset + size:,}, but it has {self.size:,}")

    def read(self, what: str, offset: int, size: int) -> bytes:
        self.require(what, offset, size)
        details = self.filesystem.info(self.path)
        if (details["size"], details.get("mtime")) != (self.size, self.modified):
            raise SarflowError(f"{self.name} has changed since it was opened. Open it again.")
        content = self.filesystem.cat_file(self.path, start=offset, end=offset + size) if size else b""
        if len(content) == self.size:  # A plain web server ignores the range.
            content = content[offset : offset + size]
        if len(content) != size:
            raise ValueError(f"only {len(content):,} of the {size:,} bytes of its {what} could be read")
        return content

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turn what goes wrong within into a `SarflowError`. A `ValueError` gives the cause as a clause."""
        try:
            with np.errstate(all="raise", under="ignore"):
                yield
        except (SarflowError, SarflowWarning, MemoryError):
            raise
        except Exception as error:  # The parsers of other libraries raise every kind on damaged input.
            cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise SarflowError(
                f"Cannot read {self.name} as {self.format}: {cause[:400]}. Copy it again, or ask its producer."
            ) from error

    def lazy_rows(
        self, part: str, shape: tuple[int, int], reader: Callable[[slice], Callable[[], Complex]], stored: int = 0
    ) -> da.Array:
        """The complex matrix whose blocks of rows are read by the tasks that `reader(rows)` gives.

        `part` tells it from the file's other matrices, and `stored` is the length of a row in the file, if longer.
        """
        stride = max(min(chunk_bytes(), _LARGEST_CHUNK) // (8 * max(shape[1], stored)), 1)
        blocks = [slice(*run) for run in runs(shape[0], stride)]
        name = f"read-{self.format.lower()}-{tokenize(self.path, self.stamp, part, shape, stride)}"
        chunks = tuple(rows.stop - rows.start for rows in blocks), (shape[1],)
        return lazy_blocks(name, [functools.partial(self._run, reader(rows)) for rows in blocks], chunks)

    def _run(self, task: Callable[[], Complex]) -> Complex:
        with self.explained():
            with np.errstate(all="ignore"):
                block = task()
            if not np.isfinite(block).all():
                raise ValueError("it holds non-finite samples")
            return block


def complex_samples(content: bytes, part: str, columns: int) -> Complex:
    """`(row, column)`, from pairs of real and imaginary numbers of the dtype `part`."""
    return np.frombuffer(content, part).astype(np.float32).view(np.complex64).reshape(-1, columns)
