"""Runs a batch's jobs, here or on a cluster, and keeps each one's failure and warnings to itself."""

from __future__ import annotations

import contextlib
import queue
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sarflow._core.base.errors import SarflowError, SarflowWarning
from sarflow._core.batch.plan import Job, explain
from sarflow._core.batch.products import produce
from sarflow._core.batch.recipe import Recipe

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
