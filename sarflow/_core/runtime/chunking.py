"""Chunk sizes and corner turns that fit the workers' memory."""

from contextvars import ContextVar
from typing import Any

import dask.array as da
from dask.system import CPU_COUNT

from sarflow._core.runtime.cluster import workers

# A task holds a few chunks and their copies, several tasks are alive for each thread, and Python needs its share.
_CHUNKS_A_THREAD = 60
CHUNK_SIZES = tuple(2**power for power in range(20, 26))
"""What `chunk_bytes` can be."""
chosen_size: ContextVar[int | None] = ContextVar("chosen_size", default=None)
"""One of those, to build the graph that other workers would get."""
# Each task gathers at most about this many pieces, so a large turn takes a few stages instead of n² tiny tasks.
_FAN = 16


def chunk_bytes() -> int:
    """The size to aim for in a chunk: a power of two that suits the memory of the smallest worker's threads."""
    if size := chosen_size.get():
        return size
    shares = [worker["memory_limit"] / worker["nthreads"] for worker in workers().values() if worker["memory_limit"]]
    if not shares:
        import psutil

        shares = [psutil.virtual_memory().total / CPU_COUNT]
    budget = 1 << max(int(min(shares) / _CHUNKS_A_THREAD).bit_length() - 1, 0)
    return min(max(budget, CHUNK_SIZES[0]), CHUNK_SIZES[-1])


def whole_lines(array: da.Array, axis: int) -> da.Array:
    """`array` in chunks that hold whole lines along `axis`, one of its last two, and one channel each.

    On a cluster the pieces are ordinary results, which workers spill to disk. dask's peer-to-peer shuffle keeps
    buffers that a small worker has no room for, and starts over if a worker is lost.
    """
    axis %= array.ndim
    across = 2 * array.ndim - 3 - axis
    # Larger chunks fall out of the cache between their FFTs.
    budget = min(chunk_bytes(), 16 * 2**20)
    chunks = [1] * array.ndim
    chunks[axis], chunks[across] = -1, max(budget // (array.itemsize * array.shape[axis]), 1)
    return array.rechunk(tuple(chunks), threshold=_FAN, block_size_limit=2 * budget, method="tasks")


def as_delayed(array: da.Array) -> Any:
    """The whole of `array` as a Delayed, to pass to a `dask.delayed` function as an argument of its own.

    Given the array itself, dask copies its graph under new names. Whatever it shares with other results, such as an
    autofocus estimate, then runs twice.
    """
    return array.rechunk(-1, method="tasks").to_delayed(optimize_graph=False).item()
