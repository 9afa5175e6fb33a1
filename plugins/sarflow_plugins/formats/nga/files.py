"""One large file of which tasks read small parts, and the faults that a damaged one causes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np

from sarflow import SarflowError
from sarflow.plugin import Complex, LazyFile, Source, chunk_bytes
from sarflow_plugins.formats._common.libraries import reported_as

_LARGEST_CHUNK = 16 * 2**20


class NgaFile(LazyFile):
    """A CPHD or a SICD file, as `format` says."""

    def __init__(self, source: Source, format: str) -> None:
        super().__init__(source)
        self.format = format

    def require(self, what: str, offset: int, size: int) -> None:
        """Raise unless the file holds `size` bytes from `offset`."""
        if offset < 0 or size < 0:
            raise ValueError(f"its {what} has a negative size or offset")
        if offset + size > self.size:
            raise ValueError(f"it is truncated: its {what} ends at byte {offset + size:,}, but it has {self.size:,}")

    def read(self, what: str, offset: int, size: int) -> bytes:
        self.require(what, offset, size)
        content = self.filesystem.cat_file(self.path, start=offset, end=offset + size) if size else b""
        if len(content) == self.size:  # A plain web server ignores the range.
            content = content[offset : offset + size]
        if len(content) != size:
            raise ValueError(f"only {len(content):,} of the {size:,} bytes of its {what} could be read")
        return content

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turn what goes wrong within into a `SarflowError`. A `ValueError` gives the cause as a clause."""
        with reported_as(self._unreadable), np.errstate(all="raise", under="ignore"):
            yield

    def _unreadable(self, error: Exception) -> SarflowError:
        cause = (str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}")[:400]
        return SarflowError(f"Cannot read {self.name} as {self.format}: {cause}. Copy it again, or ask its producer.")

    def lazy_rows(
        self, token: str, shape: tuple[int, int], read: Callable[..., Complex], *per_row: Any, stored: int = 0
    ) -> da.Array:
        """As `blocks`, for finite complex samples. `stored` is the length of a row in the file, if longer."""
        rows = max(min(chunk_bytes(), _LARGEST_CHUNK) // (8 * max(shape[1], stored)), 1)
        return self.blocks(functools.partial(_finite, read), shape, np.complex64, *per_row, rows=rows, token=token)


def _finite(read: Callable[..., Complex], file: NgaFile, *arguments: Any) -> Complex:
    with file.explained():
        with np.errstate(all="ignore"):
            block = read(file, *arguments)
        if not np.isfinite(block).all():
            raise ValueError("it holds non-finite samples")
        return block


def complex_samples(content: bytes, part: str, columns: int) -> Complex:
    """`(row, column)`, from pairs of real and imaginary numbers of the dtype `part`."""
    return np.frombuffer(content, part).astype(np.float32).view(np.complex64).reshape(-1, columns)
