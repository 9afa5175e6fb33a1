"""Writes a file so that it appears whole or not at all."""

import contextlib
import os
import posixpath
import uuid
from collections.abc import Callable, Iterable

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

PARTIAL = ".sarflow-partial"


def write_atomically(
    filesystem: AbstractFileSystem, path: str, content: bytes, check: Callable[[], None] = lambda: None
) -> None:
    """Put `content` at `path`, unless `check` raises."""
    check()
    filesystem.makedirs(posixpath.dirname(path), exist_ok=True)
    if not isinstance(filesystem, LocalFileSystem):
        # An object store shows an upload only once it is whole.
        filesystem.pipe_file(path, content)
        return
    partial = f"{path}.{uuid.uuid4().hex[:12]}{PARTIAL}"
    try:
        filesystem.pipe_file(partial, content)
        # A store that is replaced after this check takes the partial file with it.
        check()
        os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(partial)
        raise


def sweep(filesystem: AbstractFileSystem, paths: Iterable[str]) -> set[str]:
    """Remove and return those of `paths` that a killed process left partly written."""
    partial = {path for path in paths if path.endswith(PARTIAL)}
    for path in partial:
        with contextlib.suppress(FileNotFoundError):
            filesystem.rm_file(path)
    return partial
