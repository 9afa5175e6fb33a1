"""Tells one dataset from another without computing either."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def fingerprint(dataset: xr.Dataset) -> str:
    """A digest that is the same in every process for the same input, steps, options and chunks.

    It covers the attributes, the content of the variables in memory, and the dask names of the lazy ones, which
    stand for their whole computation. Those names change with the chunks, so the fingerprint does too.
    """
    digest = hashlib.sha256(_text(dataset.attrs).encode())
    for name in sorted(dataset.variables, key=str):
        variable = dataset.variables[name]
        layout = name, name in dataset.coords, variable.dims, variable.shape, variable.dtype, variable.chunks
        digest.update(f"{layout}{_text(variable.attrs)}".encode())
        if variable.chunks is not None:
            digest.update(variable.data.name.encode())
        elif variable.dtype.kind in "OT":
            digest.update(repr(variable.values.tolist()).encode())
        else:
            digest.update(np.ascontiguousarray(variable.values).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _text(attributes: Mapping[Any, Any]) -> str:
    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)

    try:
        return json.dumps(attributes, sort_keys=True, default=plain)
    except (TypeError, ValueError):
        return repr(attributes)
