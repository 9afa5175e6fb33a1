"""Corner turns that fit the workers' memory."""

import dask.array as da

from sarflow._core.cluster import chunk_bytes

# Each task gathers at most about this many pieces, so a large turn takes a few stages instead of n² tiny tasks.
_FAN = 16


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
