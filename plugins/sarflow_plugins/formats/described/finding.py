"""Finds the description of what a user opened, and the files that it names."""

import contextlib
import posixpath
import re
from dataclasses import dataclass
from pathlib import PureWindowsPath

from fsspec import AbstractFileSystem

from sarflow import SarflowError
from sarflow.plugin import LazyFile, Source, read_yaml

_SUFFIXES = (".yaml", ".yml")
_HEAD_BYTES = 2**16
_MOST_NEIGHBOURS = 200
# It is applied to bytes without their zeros, so that it also finds the keys of a broken file in any encoding.
_KEY = re.compile(rb"""(?:^|[\r\n{,\xbf\xfe\xff])[ \t]{0,16}["']?([a-z]{4,8})["']?[ \t]{0,16}:""")


@dataclass(frozen=True)
class Folder:
    """Where a description lies. The files that it names are on the same file system."""

    filesystem: AbstractFileSystem
    path: str

    def resolve(self, name: str) -> str:
        if "://" in name or "\0" in name:
            raise SarflowError(f"A file must be a path relative to the description, not {name!r:.80}.")
        name = name.replace("\\", "/")
        if PureWindowsPath(name).drive:
            return name
        server, folder = re.fullmatch(r"([a-z]+://[^/]*|)(.*)", self.path, re.DOTALL).groups()  # type: ignore[union-attr]
        return server + posixpath.normpath(posixpath.join(folder or "/", name))

    def file(self, name: str) -> LazyFile:
        return LazyFile(Source(name, self.filesystem, [self.resolve(name)]))


def descriptions(source: Source) -> list[str]:
    """The descriptions among the files of `source`. Those of a folder's own hide those of its subfolders."""
    is_one_file = list(source.files) == list(source.paths[:1])
    candidates = [path for path in source.files if is_one_file or path.lower().endswith(_SUFFIXES)]
    found = [path for path in candidates if _is_description(source.filesystem, path)]
    return [path for path in found if posixpath.dirname(path) in source.paths] or found


def beside(source: Source) -> list[str]:
    """The descriptions of the data file that `source` begins with: one of the same stem, or else any that name it."""
    filesystem, path = source.filesystem, source.paths[0]
    if path not in source.files:
        return []
    folder = Folder(filesystem, posixpath.dirname(path))
    stems = dict.fromkeys([path, posixpath.splitext(path)[0]])
    for twin in (stem + suffix for stem in stems for suffix in _SUFFIXES):
        if _is_description(filesystem, twin) and _subject(folder, twin) in (None, path):
            return [twin]
    try:
        neighbours = sorted(
            name for name in filesystem.ls(folder.path, detail=False) if name.lower().endswith(_SUFFIXES)
        )
    except Exception:
        # A web server or a bucket may give out a file, but not its folder's listing.
        return []
    shown = [other for other in neighbours if not posixpath.basename(other).startswith(".")][:_MOST_NEIGHBOURS]
    return [other for other in shown if _is_description(filesystem, other) and _subject(folder, other) == path]


def _is_description(filesystem: AbstractFileSystem, path: str) -> bool:
    """Whether it has the keys of a description, even if it is broken."""
    try:
        with filesystem.open(path, "rb", block_size=_HEAD_BYTES) as stream:
            head = stream.read(_HEAD_BYTES)
    except Exception:
        # Each remote file system has errors of its own for a file that is not there.
        return False
    keys = set(_KEY.findall(head.replace(b"\0", b"").lower()))
    is_another_kind = keys & {b"datasets", b"outputs"} or head.startswith((b"PK\3\4", b"MATLAB", b"\x89HDF", b"RIFF"))
    return len(keys & {b"data", b"waveform", b"track"}) > 1 and not is_another_kind


def _subject(folder: Folder, description: str) -> str | None:
    """The path of the data file that a description names, unless it names none or is broken."""
    with contextlib.suppress(SarflowError, KeyError, TypeError):
        name = read_yaml(Source(description, folder.filesystem, [description]))["data"]["file"]
        return None if name is None else folder.resolve(str(name))
    return None
