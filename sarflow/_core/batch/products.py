"""Makes the outputs of one input, and tells which of them are there already."""

import functools
import hashlib
import json
import posixpath
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.batch.plan import Job, Target
from sarflow._core.batch.recipe import Recipe
from sarflow._core.io import opening
from sarflow._core.io.locations import locate
from sarflow._core.io.saving import check_destination, holds, save
from sarflow._core.plugins.kinds import Source
from sarflow._core.runtime.chunking import CHUNK_SIZES, chosen_size
from sarflow._core.runtime.fingerprints import differ_only_in_graph, fingerprint, is_comparable


def produce(recipe: Recipe, job: Job, overwrite: bool) -> list[str]:
    """Write the outputs that are not done, computing the result once at most, and return their names."""
    result_in = functools.cache(lambda size: copy_context().run(_result, recipe, job, size))
    result = result_in(None)
    identity = fingerprint(result)
    due = [target for target in job.targets if not _is_done(target, result_in)]
    for target in due:
        if not overwrite and _is_taken(target):
            cause = (
                "is not what this recipe makes of this input: one of the three has changed"
                if all(map(is_comparable, _marks(target)))
                else "an earlier sarflow wrote it, so whether it is up to date cannot be told. It still opens"
            )
            raise SarflowError(
                f"{target.name} exists, but {cause}. Replace it with --overwrite, or choose another --out."
            )
        check_destination(target.location, overwrite=overwrite, format=target.output.plugin.name)
    store = next(filter(_is_store, job.targets), None)
    if store in due:
        _write(result, store, identity, overwrite)
    if others := [target for target in due if target is not store]:
        if store:
            result = opening.open(store.location, store.output.plugin.name)
        elif len(others) > 1:
            result = result.persist()
        for target in others:
            _write(result, target, identity, overwrite)
    return [target.name for target in due]


def _result(recipe: Recipe, job: Job, chunk_size: int | None) -> xr.Dataset:
    chosen_size.set(chunk_size)
    return recipe.result(job.location)


def _is_store(target: Target) -> bool:
    return target.output.plugin.is_store


def _is_taken(target: Target) -> bool:
    name, filesystem, path = locate(target.location)
    if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
        return False
    return not target.output.plugin.is_unfinished(Source(name, filesystem, [path]))


def _is_done(target: Target, result_in: Callable[[int | None], xr.Dataset]) -> bool:
    """`result_in` gives the lazy result for a size of chunk: workers of any size may have made the output."""
    marks = _marks(target) if _is_taken(target) else []
    if not any(differ_only_in_graph(mark, fingerprint(result_in(None))) for mark in marks):
        return False
    result = next((each for each in map(result_in, (None, *CHUNK_SIZES[::-1])) if fingerprint(each) in marks), None)
    if result is None:
        return False
    if _is_store(target) and holds(target.location, result, format=target.output.plugin.name):
        return True
    recorded = _recorded(target)
    return bool(recorded) and recorded == _record(target, fingerprint(result))


def _marks(target: Target) -> list[str]:
    """The fingerprints that an output, and the record beside it, say that it was made from."""
    name, filesystem, path = locate(target.location)
    own = target.output.plugin.saved_fingerprint(Source(name, filesystem, [path]))
    return [mark for mark in (own, _recorded(target).get("fingerprint")) if isinstance(mark, str)]


def _recorded(target: Target) -> dict[str, Any]:
    _, filesystem, path = locate(target.location)
    try:
        return dict(json.loads(filesystem.cat_file(_record_path(path))))
    except (OSError, ValueError, TypeError):
        return {}


def _write(data: xr.Dataset, target: Target, identity: str, overwrite: bool) -> None:
    output = target.output
    save(data, target.location, overwrite=overwrite, format=output.plugin.name, **output.options)
    if not _is_store(target) or fingerprint(data) != identity:
        _, filesystem, path = locate(target.location)
        filesystem.pipe_file(_record_path(path), json.dumps(_record(target, identity)).encode())


def _record_path(path: str) -> str:
    folder, name = posixpath.split(path)
    return f"{folder}/.{name}.sarflow.json"


def _record(target: Target, identity: str) -> dict[str, Any]:
    """What an output was made from, and a checksum that ties this to the output as it is now."""
    _, filesystem, path = locate(target.location)
    digest = hashlib.sha256()
    for inner in sorted(filesystem.find(path)) if filesystem.isdir(path) else [path]:
        with filesystem.open(inner, "rb") as file:
            while block := file.read(2**22):
                digest.update(block)
    plugin = target.output.plugin
    options = plugin.parse(target.output.options).model_dump(mode="json")
    return {"fingerprint": identity, "format": plugin.name, "options": options, "sha256": digest.hexdigest()}
