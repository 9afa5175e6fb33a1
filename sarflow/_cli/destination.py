"""Refuses an output before any work is spent on it."""

import os
from collections.abc import Sequence
from pathlib import Path

from fsspec.implementations.local import LocalFileSystem

from sarflow._core.datasets import DataSet
from sarflow._core.errors import SarflowError
from sarflow._core.kinds import Format, Source
from sarflow._core.locations import gather, locate
from sarflow._core.registry import registry
from sarflow._core.saving import _clear_way, _format_for


def check_destination(out: str, overwrite: bool, inputs: Sequence[str] = ()) -> None:
    """Raise a `SarflowError` if `sf.save` would refuse `out`, or if saving would destroy one of `inputs`."""
    name, filesystem, path = locate(out)
    suffixes = sorted({suffix for entry in registry().of_kind(Format) for suffix in entry.plugin.suffixes})
    if not path.lower().endswith(tuple(suffixes)):
        raise SarflowError(f"Cannot write {name}: the output's name must end in {' or '.join(suffixes)}.")
    plugin = registry().find(Format, _format_for(name, path)).plugin
    is_local = isinstance(filesystem, LocalFileSystem)
    target = Source(name, filesystem, [os.path.realpath(path) if is_local else path])
    try:
        if is_local:
            _require_writable(name, Path(target.paths[0]))
        if overwrite and inputs and filesystem.exists(path) and DataSet.named(inputs) is None:
            _require_apart(target, gather(inputs))
        _clear_way(plugin, target, overwrite)
    except OSError as error:
        raise SarflowError(f"Cannot write {name}: {error}. Check the path and its permissions.") from error


def _require_writable(name: str, path: Path) -> None:
    # Saving makes the missing folders, so the nearest one that exists decides.
    folder = next(parent for parent in path.parents if parent.exists())
    if not folder.is_dir():
        raise SarflowError(f"Cannot write {name}: {folder} is not a folder. Choose another place.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise SarflowError(f"Cannot write {name}: the folder {folder} is read-only. Choose another place.")


def _require_apart(target: Source, inputs: Source) -> None:
    if inputs.filesystem != target.filesystem:
        return
    is_local = isinstance(inputs.filesystem, LocalFileSystem)
    for path in inputs.paths:
        if Path(os.path.realpath(path) if is_local else path).is_relative_to(target.paths[0]):
            raise SarflowError(f"Writing {target.name} would destroy the input. Choose another name.")
