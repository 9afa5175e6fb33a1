"""Writes a dataset as a Zarr store, in one dask computation with one task for each chunk."""

import json
import uuid
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from fsspec import AbstractFileSystem
from zarr.codecs import Crc32cCodec

from sarflow import SarflowError
from sarflow_plugins.formats.zarr import root
from sarflow_plugins.formats.zarr.store import StrictStore


def write(dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str) -> None:
    attributes = _plain(dataset.attrs, "the dataset")
    variables = {name: _storable(name, variable) for name, variable in dataset.variables.items()}
    writer = uuid.uuid4().hex
    stored = xr.Dataset(
        {name: variables[name] for name in dataset.data_vars},
        xr.Coordinates({name: variables[name] for name in dataset.coords}, indexes={}),
        {root.UNFINISHED: writer},
    )
    store = StrictStore(filesystem, path, writer)
    root.begin(filesystem, path, writer)
    try:
        # Chunks of zeros are written too, so that a missing chunk always means damage.
        stored.to_zarr(store, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True)
    finally:
        store.stop()
    store.require_ownership()
    root.finish(filesystem, path, attributes, [str(name) for name in variables])


def _storable(name: Hashable, original: xr.Variable) -> xr.Variable:
    """`original` with plain attributes, regular chunks and an encoding that owes nothing to its source."""
    if not isinstance(name, str) or "/" in name or not name.strip(".") or name == root.NAME:
        raise SarflowError(f"Zarr cannot store a variable named {name!r}. Rename it.")
    variable = original.to_base_variable()
    attributes = _plain(variable.attrs, name)
    if variable.dtype.kind in "UOT":
        text = variable.values
        if not all(isinstance(item, str) for item in text.flat):
            raise SarflowError(f"{name} holds Python objects. Convert it to numbers or text, or drop it.")
        attributes[root.TEXT_DTYPE] = text.dtype.str if text.dtype.kind == "U" else text.dtype.kind
        variable = xr.Variable(variable.dims, text.astype(np.dtypes.StringDType()))
        chunks = variable.shape
    elif variable.chunks is None:
        chunks = tuple(map(max, normalize_chunks("auto", variable.shape, limit="16MiB", dtype=variable.dtype)))
    else:
        # Zarr's chunks are all of one size, and no two tasks may share one.
        chunks = tuple(map(max, variable.chunks))
        variable = variable.copy(data=variable.data.rechunk(chunks))
    variable.attrs = attributes
    # Radar samples are noise-like and do not compress. The checksum costs little and exposes damage.
    variable.encoding = {
        "chunks": tuple(max(size, 1) for size in chunks),
        "compressors": (Crc32cCodec(),),
        "_FillValue": None,
    }
    return variable


def _plain(attributes: Mapping[Any, Any], owner: str) -> dict[str, Any]:
    """`attributes` as JSON would give them back."""

    def from_numpy(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
            return value.tolist()
        raise TypeError(f"it holds a {type(value).__name__}")

    plain: dict[str, Any] = {}
    for key, value in attributes.items():
        try:
            plain |= json.loads(json.dumps({key: value}, default=from_numpy))
        except (TypeError, ValueError) as error:
            raise SarflowError(
                f"The attribute {key!r} of {owner} is not plain JSON: {error}. "
                "Convert it to numbers, text, lists and dicts, or remove it."
            ) from None
    return plain
