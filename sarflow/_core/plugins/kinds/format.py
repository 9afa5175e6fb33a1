"""A format reads or writes files."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Model
from sarflow._core.plugins.kinds.base import Plugin

if TYPE_CHECKING:
    import xarray as xr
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


class Format(Plugin[Model]):
    """Reads or writes files. A reader overrides `detect` and `read`, a writer `suffixes` and `write`."""

    kind = "format"
    suffixes: ClassVar[tuple[str, ...]] = ()
    """The lower-case file endings that it writes, such as ".png"."""
    writes_folder: ClassVar[bool] = False
    """If true, `write` makes a folder in place, and `is_unfinished` must tell a half-written one."""
    keeps_history: ClassVar[bool] = False
    """If true, `read` returns what was written, history included, and opening adds no step to it."""

    def detect(self, source: Source) -> bool:
        """Whether the content is of this format, damaged or not."""
        return False

    def is_unfinished(self, source: Source) -> bool:
        """Whether this is the remains of an interrupted `write`."""
        return False

    def saved_fingerprint(self, source: Source) -> str | None:
        """The `fingerprint` of the dataset that this folder holds, whole or in part. None if it holds no work to keep.

        A format that gives one can resume: its unfinished folder is kept, and handed to `write` again only with a
        dataset of that fingerprint. If the format has options, `write` must check that they are the same too.
        """
        return None

    def read(self, source: Source, options: Model) -> xr.Dataset:
        """A lazy dataset: the signal or image is read only when it is computed."""
        raise SarflowError(f"The {self.name} format cannot be read.")

    def write(self, dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str, options: Model) -> None:
        """Compute `dataset` and write it to `path`."""
        raise SarflowError(f"The {self.name} format cannot be written.")


def can_read(plugin: Format[Any]) -> bool:
    return type(plugin).read is not Format.read


def can_write(plugin: Format[Any]) -> bool:
    return type(plugin).write is not Format.write
