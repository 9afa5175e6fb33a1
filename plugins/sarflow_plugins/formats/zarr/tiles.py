"""The chunks of a store's lazy variables: which are there and sound, and the computation of the others."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from sarflow_plugins.formats.zarr.store import CHECKSUM_BYTES, StrictStore

Tile = tuple[str, tuple[int, ...]]
"""A variable's name and the index of one of its chunks."""


def stored_bytes(array: da.Array) -> int:
    """The size of each chunk's file. Zarr pads the chunks at an array's edge."""
    return int(math.prod(array.chunksize) * array.dtype.itemsize + CHECKSUM_BYTES)


def survey(store: StrictStore, arrays: Mapping[str, da.Array], sizes: Mapping[str, int]) -> dict[Tile, bool]:
    """Every tile, and whether `sizes`, by path, lists a file of the right size for it."""
    found = {}
    for name, array in arrays.items():
        expected = stored_bytes(array)
        for index in np.ndindex(array.numblocks) if array.size else ():
            found[name, index] = sizes.get("/".join([store.path, name, "c", *map(str, index)])) == expected
    return found


def corrupt(store: StrictStore, tiles: Sequence[Tile]) -> list[Tile]:
    """Those of `tiles` that fail their checksum, as after a power cut. The workers read them."""
    is_sound = _run("verify", _is_sound, StrictStore(store.filesystem, store.path), tiles, {})
    return [tile for tile, passed in zip(tiles, is_sound, strict=True) if not passed]


def fill(store: StrictStore, tiles: Sequence[Tile], arrays: Mapping[str, da.Array]) -> None:
    """Compute and write `tiles` in one computation, so that variables share their tasks."""
    _run("save", _put, store, tiles, arrays)


def _run(
    label: str,
    function: Callable[..., NDArray[np.bool_]],
    store: StrictStore,
    tiles: Sequence[Tile],
    arrays: Mapping[str, da.Array],
) -> list[bool]:
    """For each tile, `function` of its stored array, its index and, if `arrays` are given, its values."""
    if not tiles:
        return []
    layer = f"{label}-{uuid.uuid4().hex}"
    targets = {name: (f"target-{layer}", number) for number, name in enumerate(dict(tiles))}
    tasks: dict[Any, Any] = {key: DataNode(key, _open(store, name)) for name, key in targets.items()}
    for number, (name, index) in enumerate(tiles):
        values = [TaskRef((arrays[name].name, *index))] if arrays else []
        tasks[layer, number] = Task((layer, number), function, TaskRef(targets[name]), index, *values)
    sources = [array for name, array in arrays.items() if name in targets]
    graph = HighLevelGraph.from_collections(layer, tasks, dependencies=sources)
    return list(da.Array(graph, layer, ((1,) * len(tiles),), meta=np.empty(0, bool)).compute())


def _open(store: StrictStore, name: str) -> Any:
    array: Any = zarr.open_array(store, path=name, mode="r" if store.read_only else "r+", zarr_format=3)
    # Chunks of zeros are written too, so that a missing chunk always means damage.
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))


def _region(target: Any, index: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(at * size, (at + 1) * size) for at, size in zip(index, target.chunks, strict=True))


def _put(target: Any, index: tuple[int, ...], values: Any) -> NDArray[np.bool_]:
    target[_region(target, index)] = values
    return np.array([True])


def _is_sound(target: Any, index: tuple[int, ...]) -> NDArray[np.bool_]:
    try:
        target[_region(target, index)]
    except ValueError:
        return np.array([False])
    return np.array([True])
