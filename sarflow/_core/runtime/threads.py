"""The threads that one long task, such as an iteration, may use."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

from sarflow._core.base.errors import on_worker

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """One on a cluster's worker, whose other threads have tasks of their own; else as many as dask would use."""
    if on_worker():
        return 1
    is_serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    return 1 if is_serial else dask.config.get("num_workers", None) or CPU_COUNT


def in_threads(function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None) -> list[Result]:
    """`function` of each item, in order, by default on `thread_count()` threads."""
    threads = min(threads or thread_count(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
