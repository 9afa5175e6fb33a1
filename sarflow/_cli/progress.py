"""A progress bar for dask's local schedulers."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

DELAY = 0.5
"""Seconds before the bar appears, so that short work does not flicker."""


@contextmanager
def progress(label: str) -> Iterator[None]:
    """Show on stderr, if it is a terminal, how far the dask computations in the block have come."""
    if not sys.stderr.isatty():
        yield
        return
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(label, total=None)

    def begin(graph: Any, state: dict[str, Any]) -> None:
        bar.update(task, completed=0, total=len(state["ready"]) + len(state["waiting"]))

    def advance(*_: Any) -> None:
        bar.advance(task)

    timer = threading.Timer(DELAY, bar.start)
    timer.start()
    try:
        with Callback(start_state=begin, posttask=advance):
            yield
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
