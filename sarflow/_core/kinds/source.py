"""The files that a format is asked to look at."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


@dataclass(frozen=True)
class Source:
    """What a user asked to open: one file or folder, or the sorted matches of a pattern."""

    name: str
    """As the user wrote it, for messages."""
    filesystem: AbstractFileSystem
    paths: Sequence[str]

    @functools.cached_property
    def files(self) -> Sequence[str]:
        """`paths`, with folders replaced by their files, to four levels, less hidden ones and stores."""
        found = []
        for path in self.paths:
            if self.filesystem.isfile(path):
                found.append(path)
                continue
            for folder, subfolders, names in self.filesystem.walk(path, maxdepth=4, on_error="raise"):
                is_store = "zarr.json" in names
                subfolders[:] = [] if is_store else [name for name in subfolders if not name.startswith(".")]
                found += [f"{folder}/{name}" for name in names if not (is_store or name.startswith("."))]
        return sorted(set(found))
