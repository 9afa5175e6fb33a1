"""Opens a Zarr store lazily, after checking that it is whole."""

import contextlib
import itertools
import json
import math
from collections.abc import Hashable, Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from fsspec import AbstractFileSystem
from numpy.typing import NDArray

from sarflow_plugins.formats.stamps import stamp
from sarflow_plugins.formats.zarr import root
from sarflow_plugins.formats.zarr.store import CHECKSUM_BYTES, StrictStore

_GEOMETRY_DIMENSIONS = {"channel", "pulse", "xyz"}
_SMALL_BYTES = 2**16


def read(name: str, filesystem: AbstractFileSystem, path: str) -> xr.Dataset:
    document = root.read_finished(name, filesystem, path)
    store = StrictStore(filesystem, path)
    with _blaming(name):
        # A web server need not list its files. There a missing chunk is found when it is read.
        if "http" in filesystem.protocol:
            files = {root.NAME: filesystem.info(f"{path}/{root.NAME}")}
        else:
            files = store.listing()
            _check_chunks(name, store, {file: details["size"] for file, details in files.items()})
        dataset = xr.open_zarr(
            store,
            chunks=None,
            zarr_format=3,
            consolidated=bool(document.get("consolidated_metadata")),
            decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
        )
        # A store that was written again, even in one chunk, must not share dask keys with its former self.
        token = tokenize(path, json.dumps(document), "".join(sorted(map(stamp, files.values()))))
        variables = {key: _restore(name, key, variable, token) for key, variable in dataset.variables.items()}
    return xr.Dataset(
        {key: variables[key] for key in dataset.data_vars},
        {key: variables[key] for key in dataset.coords},
        {key: value for key, value in dataset.attrs.items() if key != root.FINGERPRINT},
    )


def _check_chunks(name: str, store: StrictStore, sizes: dict[str, int]) -> None:
    for key, array in zarr.open_group(store, mode="r", zarr_format=3).arrays():
        shape = array.shards or array.chunks
        is_uncompressed = [codec.to_dict()["name"] for codec in array.metadata.codecs] == ["bytes", "crc32c"]  # type: ignore[union-attr]
        expected = math.prod(shape) * array.dtype.itemsize + CHECKSUM_BYTES if is_uncompressed else None
        counts = [math.ceil(length / size) for length, size in zip(array.shape, shape, strict=True)]
        if math.prod(counts) > 2 * len(sizes):
            raise root.damaged(name, f"most chunks of {key} are missing")
        for index in itertools.product(*map(range, counts)):
            chunk = f"{key}/{array.metadata.encode_chunk_key(index)}"
            size = sizes.get(f"{store.path}/{chunk}")
            if size is None:
                raise root.damaged(name, f"the chunk {chunk} is missing")
            if expected is not None and size != expected:
                raise root.damaged(name, f"the chunk {chunk} is truncated or altered ({size} of {expected} bytes)")


def _restore(name: str, key: Hashable, variable: xr.Variable, token: str) -> xr.Variable:
    """`variable` in memory if it is small or per-pulse geometry, and otherwise as a dask array."""
    attributes = dict(variable.attrs)
    text_dtype = attributes.pop(root.TEXT_DTYPE, None)
    is_small = variable.nbytes <= _SMALL_BYTES or set(variable.dims) <= _GEOMETRY_DIMENSIONS
    if text_dtype is not None:
        data = np.array(variable.values.tolist(), dtype=text_dtype)
    elif variable.dims == (key,) or (is_small and key not in ("signal", "image")):
        data = variable.values
    else:
        data = da.from_array(
            _Chunks(name, variable),
            chunks=variable.encoding["chunks"],
            name=f"read-{key}-{token}",
            fancy=False,
            meta=np.empty((0,) * variable.ndim, variable.dtype),
        )
    return xr.Variable(variable.dims, data, attributes)


class _Chunks:
    """A stored array, as dask slices it."""

    def __init__(self, name: str, variable: xr.Variable) -> None:
        self._name, self._variable = name, variable
        self.shape, self.ndim, self.dtype = variable.shape, variable.ndim, variable.dtype

    def __getitem__(self, index: Any) -> NDArray[Any]:
        with _blaming(self._name):
            return self._variable[index].values


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Report the many ways in which zarr and its codecs fail on a damaged store as one."""
    try:
        yield
    except (OSError, ValueError, TypeError, LookupError, ArithmeticError, RuntimeError) as error:
        raise root.damaged(name, str(error).rstrip(".")) from error
