"""Refuses an output that would replace its own input."""

import os
from collections.abc import Sequence
from pathlib import Path

from fsspec.implementations.local import LocalFileSystem

from sarflow._core.base.errors import SarflowError
from sarflow._core.io.datasets import DataSet
from sarflow._core.io.locations import gather
from sarflow._core.plugins.kinds import Source


def require_apart(target: Source, inputs: Sequence[str]) -> None:
    """Raise a `SarflowError` if replacing `target` would destroy one of `inputs`."""
    if not target.filesystem.exists(target.paths[0]) or DataSet.named(inputs) is not None:
        return
    source = gather(inputs)
    if source.filesystem != target.filesystem:
        return
    is_local = isinstance(source.filesystem, LocalFileSystem)
    for path in source.paths:
        if Path(os.path.realpath(path) if is_local else path).is_relative_to(target.paths[0]):
            raise SarflowError(f"Writing {target.name} would destroy the input. Choose another name.")
