"""A file on any file system, which is opened anew for each read."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from sarflow import SarflowError
from sarflow.plugin import Source
from sarflow_plugins.formats.stamps import stamp

_ONE_REQUEST_BYTES = 8 * 2**20


@dataclass(frozen=True)
class File:
    name: str
    """For messages."""
    filesystem: AbstractFileSystem
    path: str
    size: int
    stamp: str
    """Changes when the file does."""

    @classmethod
    def at(cls, name: str, filesystem: AbstractFileSystem, path: str) -> File:
        try:
            details = filesystem.info(path)
        except FileNotFoundError:
            raise SarflowError(f"{name} does not exist. Check the path.") from None
        except Exception as error:
            # Each remote file system has errors of its own.
            raise SarflowError(f"Cannot read {name}: {error}. Check the path and its permissions.") from error
        if details["type"] != "file" or details["size"] is None:
            raise SarflowError(f"{name} is not a plain file of known size. Check the path.")
        if not details["size"]:
            raise SarflowError(f"{name} is empty. Check the path, or copy the file again.")
        return cls(name, filesystem, path, details["size"], stamp(details))

    @property
    def source(self) -> Source:
        return Source(self.name, self.filesystem, [self.path])

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """A stream of its own. Whatever goes wrong while it is read becomes a `SarflowError` that names the file."""
        # The memory file system shares one position among all readers, and a plain web server cannot seek.
        is_small = self.size <= _ONE_REQUEST_BYTES and not isinstance(self.filesystem, LocalFileSystem)
        is_fetched = is_small or isinstance(self.filesystem, MemoryFileSystem)
        try:
            with (
                io.BytesIO(self.filesystem.cat_file(self.path)) if is_fetched else self.filesystem.open(self.path) as f
            ):
                yield f
        except (SarflowError, MemoryError):
            raise
        except Exception as error:
            # zipfile, h5py and each remote file system have errors of their own.
            cause = str(error).rstrip(".") or "it is truncated"
            raise SarflowError(f"Cannot read {self.name}: {cause}. Copy or save the file again.") from error

    def head(self, count: int) -> bytes:
        with self.opened() as stream:
            return stream.read(count)
