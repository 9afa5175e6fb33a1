"""Puts a draft in the place of a file or folder, on any file system, and puts the old one back if that fails."""

import contextlib
import hashlib
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem


def beside(path: str, role: str) -> str:
    """A hidden name next to `path`, the same in every process, so that a later save finds what an earlier one left."""
    folder, name = posixpath.split(path)
    # The ending is kept for libraries that choose their encoder by it.
    tag = hashlib.sha256(os.fsencode(name)).hexdigest()[:12] + posixpath.splitext(name)[1]
    return posixpath.join(folder, f".sarflow-{role}-{tag}")


def new_draft(path: str) -> str:
    """A hidden name for a draft of the file `path`. It is new, since a task may outlive the save that failed."""
    return beside(path, f"new-{uuid.uuid4().hex[:8]}")


def remove_drafts(filesystem: LocalFileSystem, path: str) -> None:
    """Remove every `new_draft` of `path`, and the scratch files that were named after one."""
    folder, name = posixpath.split(beside(path, "new-ANY"))
    pattern = re.compile(re.escape(name).replace("ANY", "[0-9a-f]{8}", 1))
    # What cannot be listed or removed is in no save's way.
    with contextlib.suppress(OSError):
        for left in filter(pattern.match, os.listdir(folder)):
            remove(filesystem, posixpath.join(folder, left))


def replace(filesystem: AbstractFileSystem, draft: str, target: str) -> None:
    if not filesystem.exists(target) or (filesystem.isfile(draft) and filesystem.isfile(target)):
        _move(filesystem, draft, target)
        return
    old = beside(target, "old")
    remove(filesystem, old)
    _move(filesystem, target, old)

    def restore() -> None:
        remove(filesystem, target)
        _move(filesystem, old, target)

    with undone_on_failure(restore):
        _move(filesystem, draft, target)
    remove(filesystem, old)


# fsspec's own mv and rm read [ ] * in a name as a pattern, and would then touch other files.
def _move(filesystem: AbstractFileSystem, source: str, target: str) -> None:
    if isinstance(filesystem, LocalFileSystem):
        os.replace(source, target)
        return
    # Shallow files last: that is where a folder's completion mark is.
    for path in sorted(filesystem.find(source), key=lambda path: -path.count("/")):
        copy = target + path[len(source) :]
        filesystem.makedirs(posixpath.dirname(copy), exist_ok=True)
        filesystem.cp_file(path, copy)
    remove(filesystem, source)


def remove(filesystem: AbstractFileSystem, path: str) -> None:
    if not filesystem.exists(path):
        return
    if isinstance(filesystem, LocalFileSystem):
        filesystem.rm(path, recursive=True)
        return
    for inner, details in sorted(filesystem.find(path, withdirs=True, detail=True).items(), reverse=True):
        if details["type"] != "directory":
            filesystem.rm_file(inner)
        elif filesystem.exists(inner):
            filesystem.rmdir(inner)


@contextlib.contextmanager
def undone_on_failure(undo: Callable[[], None]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        # The first error is the one to report.
        with contextlib.suppress(Exception):
            undo()
        raise
