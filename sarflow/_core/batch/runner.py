"""Runs a batch's jobs, here or on a cluster, and keeps each one's failure and warnings to itself.

A job makes those outputs of one input that are not there already.
"""

import contextlib
import functools
import hashlib
import json
import posixpath
import queue
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from sarflow._core.base.errors import SarflowError, SarflowWarning
from sarflow._core.batch.plan import Job, Target, explain
from sarflow._core.batch.recipe import Recipe
from sarflow._core.io import opening
from sarflow._core.io.locations import locate
from sarflow._core.io.saving import check_destination, holds, save
from sarflow._core.plugins.kinds import Source
from sarflow._core.runtime.chunking import CHUNK_SIZES, chosen_size
from sarflow._core.runtime.fingerprints import differ_only_in_graph, fingerprint, is_comparable

CONNECT_SECONDS = 5.0


@dataclass
class Outcome:
    job: Job
    written: Sequence[str] = ()
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def status(self) -> str:
        return "failed" if self.failure is not None else "done" if self.written else "skipped"


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`, which every computation in the block uses."""
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except Exception as error:
        # Each of dask's transports has errors of its own.
        raise SarflowError(
            f"Cannot reach a dask scheduler at {address} ({explain(error)}). "
            "Check that it is running, and that the address is like tcp://HOST:8786."
        ) from error
    with client:
        yield client


class Runner:
    def __init__(self, recipe: Recipe, overwrite: bool, client: Any = None) -> None:
        self.recipe, self.overwrite, self.client = recipe, overwrite, client
        self._active: dict[int, Outcome] = {}
        """By the thread that attends to it."""

    def run(self, jobs: Sequence[Job], at_once: int, report: Callable[[Outcome], None]) -> None:
        """Attempt every job, and `report` each, in this thread, as it ends."""
        with warnings.catch_warnings():
            show_other = warnings.showwarning

            def show(message: Warning | str, *details: Any, **named: Any) -> None:
                if not self._attribute(str(message)):
                    show_other(message, *details, **named)

            warnings.showwarning = show
            # By default only the first input would give a warning that several deserve.
            warnings.simplefilter("always", SarflowWarning)
            if at_once > 1:
                self._run_together(jobs, at_once, report)
            else:
                for job in jobs:
                    report(self._attempt(job))

    def _run_together(self, jobs: Sequence[Job], at_once: int, report: Callable[[Outcome], None]) -> None:
        waiting = list(reversed(jobs))
        ended: queue.SimpleQueue[Outcome] = queue.SimpleQueue()

        def attend() -> None:
            with contextlib.suppress(IndexError):
                while True:
                    ended.put(self._attempt(waiting.pop()))

        # An executor's threads would hold up the exit after Ctrl-C until their scenes were finished.
        for _ in range(min(at_once, len(jobs))):
            threading.Thread(target=attend, name="sarflow-batch", daemon=True).start()
        try:
            for _ in jobs:
                report(ended.get())
        finally:
            waiting.clear()

    def _attempt(self, job: Job) -> Outcome:
        outcome = self._active[threading.get_ident()] = Outcome(job, failure=job.fault)
        try:
            # Without its client, dask would quietly compute on this machine.
            if self.client is not None and self.client.status != "running":
                raise SarflowError("The connection to the scheduler was lost. Restart it, and run this again.")
            if job.fault is None:
                outcome.written = produce(self.recipe, job, self.overwrite)
        except BaseException as error:
            # A reader may even call sys.exit. Ctrl-C reaches only the main thread.
            if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
                raise
            outcome.failure = explain(error)
        finally:
            del self._active[threading.get_ident()]
        return outcome

    def _attribute(self, message: str) -> bool:
        """Give a warning to its input. One from a task does not say which of those in flight it is about."""
        active = self._active.copy()
        own = active.get(threading.get_ident())
        suspects = [own] if own else list(active.values())
        if len(suspects) > 1:
            message += " (From a worker, about this input or another in flight. --jobs 1 tells which.)"
        for outcome in suspects:
            if message not in outcome.warnings:
                outcome.warnings.append(message)
        return bool(suspects)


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
    store = next((target for target in job.targets if target.output.plugin.is_store), None)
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
    if target.output.plugin.is_store and holds(target.location, result, format=target.output.plugin.name):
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
    if not output.plugin.is_store or fingerprint(data) != identity:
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
