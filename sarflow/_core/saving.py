"""`sf.save`: has a format write a dataset, without ever losing what was there before."""

import contextlib
import os
import posixpath
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from sarflow._core.errors import SarflowError
from sarflow._core.kinds import Format, Source
from sarflow._core.locations import Location, locate
from sarflow._core.model import require_kind
from sarflow._core.registry import registry


def save(
    dataset: xr.Dataset, path: Location, *, overwrite: bool = False, format: str | None = None, **options: Any
) -> None:
    """Compute `dataset` and write it.

    Args:
        dataset: Echoes or an image.
        path: A path or an fsspec URL. Missing folders are made.
        overwrite: Whether to replace an existing result. It is kept until the new one is whole.
        format: The name of a format plugin. By default the ending of `path` chooses it.
        **options: The options of that format.
    """
    require_kind(dataset, "save")
    plugin, place = _resolve(path, format)
    name, filesystem, (target,) = place.name, place.filesystem, place.paths
    parsed = plugin.parse(options)
    with _explained(name):
        is_occupied = _clear_way(plugin, place, overwrite)
        filesystem.makedirs(posixpath.dirname(target), exist_ok=True)
        # A new folder is written in place, because an object store can move one only by copying it.
        draft = target if plugin.writes_folder and not is_occupied else _beside(target, "new")
        with _undone_on_failure(lambda: _discard(plugin, Source(name, filesystem, [draft]), draft == target)):
            plugin.write(dataset, filesystem, draft, parsed)
            if draft != target:
                # Something else may have taken the name while the result was computed.
                _clear_way(plugin, place, overwrite)
                _replace(filesystem, draft, target)


def check_destination(path: Location, *, overwrite: bool = False, format: str | None = None) -> Source:
    """Where `save` would write, or the `SarflowError` with which it would refuse to. Nothing is changed."""
    plugin, target = _resolve(path, format)
    with _explained(target.name):
        if isinstance(target.filesystem, LocalFileSystem):
            _require_writable(target)
        if not _is_leftover(plugin, target):
            _is_occupied(plugin, target, overwrite)
    return target


def _resolve(location: Location, format: str | None) -> tuple[Format[Any], Source]:
    name, filesystem, path = locate(location)
    plugin = registry().find(Format, _format_for(name, path) if format is None else format).plugin
    if isinstance(filesystem, LocalFileSystem):
        # Replace what a link points to, not the link.
        path = os.path.realpath(path).replace(os.sep, "/")
    return plugin, Source(name, filesystem, [path])


def _require_writable(target: Source) -> None:
    # Saving makes the missing folders, so the nearest one that exists decides.
    folder = next(parent for parent in Path(target.paths[0]).parents if parent.exists())
    if not folder.is_dir():
        raise SarflowError(f"Cannot write {target.name}: {folder} is not a folder. Choose another place.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise SarflowError(f"Cannot write {target.name}: the folder {folder} is read-only. Choose another place.")


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, NotImplementedError) as error:
        raise SarflowError(
            f"Cannot write {name}: {str(error) or 'its file system is read-only'}. "
            "Check the path, its permissions and the free space."
        ) from error


def _format_for(name: str, path: str) -> str:
    writers = [(suffix, entry.plugin.name) for entry in registry().of_kind(Format) for suffix in entry.plugin.suffixes]
    claims = sorted({writer for suffix, writer in writers if path.lower().endswith(suffix)})
    if len(claims) == 1:
        return claims[0]
    if claims:
        raise SarflowError(f"{name} can be written as {' or '.join(claims)}. Choose one with format=.")
    endings = ", ".join(sorted({suffix for suffix, _ in writers}))
    raise SarflowError(f"Cannot tell the format of {name}. End it in one of {endings}, or in Python give format=.")


def _clear_way(plugin: Format[Any], target: Source, overwrite: bool) -> bool:
    """Whether `target` holds a result that may be replaced. What an interrupted save left is removed."""
    if _is_leftover(plugin, target):
        _remove(target.filesystem, target.paths[0])
        return False
    return _is_occupied(plugin, target, overwrite)


def _is_leftover(plugin: Format[Any], target: Source) -> bool:
    return target.filesystem.exists(target.paths[0]) and plugin.is_unfinished(target)


def _is_occupied(plugin: Format[Any], target: Source, overwrite: bool) -> bool:
    """Whether `target` holds a result that may be replaced. Anything that may not be is refused."""
    filesystem, (path,) = target.filesystem, target.paths
    if not filesystem.exists(path):
        return False
    if filesystem.isdir(path):
        if plugin.writes_folder and not filesystem.ls(path):
            return False
        if not (plugin.writes_folder and plugin.detect(target)):
            raise SarflowError(
                f"{target.name} already exists as a folder that is not a {plugin.name} result, "
                "and such a folder is never replaced. Choose another name."
            )
    if not overwrite:
        raise SarflowError(
            f"{target.name} already exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )
    return True


def _discard(plugin: Format[Any], draft: Source, is_in_place: bool) -> None:
    # A whole result at the target's own path is the work of another save.
    if not (is_in_place and plugin.detect(draft) and not plugin.is_unfinished(draft)):
        _remove(draft.filesystem, draft.paths[0])


def _beside(path: str, role: str) -> str:
    # The ending is kept for libraries that choose their encoder by it.
    return posixpath.join(
        posixpath.dirname(path), f".sarflow-{role}-{uuid.uuid4().hex[:12]}{posixpath.splitext(path)[1]}"
    )


def _replace(filesystem: AbstractFileSystem, draft: str, target: str) -> None:
    if not filesystem.exists(target) or (filesystem.isfile(draft) and filesystem.isfile(target)):
        _move(filesystem, draft, target)
        return
    old = _beside(target, "old")
    _move(filesystem, target, old)

    def restore() -> None:
        _remove(filesystem, target)
        _move(filesystem, old, target)

    with _undone_on_failure(restore):
        _move(filesystem, draft, target)
    _remove(filesystem, old)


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
    _remove(filesystem, source)


def _remove(filesystem: AbstractFileSystem, path: str) -> None:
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
def _undone_on_failure(undo: Callable[[], None]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        # The first error is the one to report.
        with contextlib.suppress(OSError, NotImplementedError):
            undo()
        raise
