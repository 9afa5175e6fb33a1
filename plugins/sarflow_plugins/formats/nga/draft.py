"""Writes a CPHD or a SICD, and refuses to finish one that could not be opened again."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO

import dask.array as da
import numpy as np
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from sarflow import SarflowError, SarflowWarning
from sarflow.plugin import Complex, Source
from sarflow_plugins.formats._common.flat_files import local_draft, store
from sarflow_plugins.formats.nga import NgaFile


@dataclass(frozen=True)
class Draft:
    """A file that is to be written in `format`, which `read` opens."""

    filesystem: AbstractFileSystem
    path: str
    format: str
    read: Callable[[NgaFile], object]

    def write(self, size: int, write_metadata: Callable[[IO[bytes]], None], samples: Mapping[int, da.Array]) -> None:
        """Fill `size` bytes with the metadata, and then with each matrix of `samples` at its byte offset."""
        with local_draft(self.filesystem, self.path, size) as local:
            with open(local, "wb") as file:
                write_metadata(file)
                file.truncate(size)
            self._require_readable(local)
            finite = functools.partial(_finite, self.format)
            meta = np.empty((0, 0), np.complex64)
            store({at: matrix.map_blocks(finite, meta=meta) for at, matrix in samples.items()}, local, ">c8")

    def _require_readable(self, local: str) -> None:
        try:
            with warnings.catch_warnings(), np.errstate(all="raise", under="ignore"):
                warnings.simplefilter("ignore", SarflowWarning)
                self.read(NgaFile(Source("the file", LocalFileSystem(), [local]), self.format))
        except (ValueError, ArithmeticError, SarflowError) as error:
            raise SarflowError(
                f"A {self.format} of this dataset could not be opened again: {str(error).rstrip('.'):.300}. "
                "Save it as .zarr instead."
            ) from error


def _finite(format: str, block: Complex) -> Complex:
    with np.errstate(over="ignore"):
        block = np.asarray(block, np.complex64)
    if not np.isfinite(block).all():
        raise SarflowError(
            f"{format} cannot hold samples that are NaN, infinite or beyond float32. Replace them, as with fillna(0) "
            "or where(mask, 0), or save as .zarr."
        )
    return block
