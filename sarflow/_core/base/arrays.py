"""Turns users' arrays and numbers into checked ones."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow._core.base import task_names  # noqa: F401 - It must be loaded before any task is named.
from sarflow._core.base.errors import SarflowError

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]


def real_array(name: str, value: Any) -> Real:
    """`value` as a finite float64 array."""
    try:
        array = np.asarray(np.ma.filled(value, np.nan) if np.ma.is_masked(value) else value)
        if array.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        raise SarflowError(f"{name} must be real numbers, not {value!r:.60}.") from None
    if not np.isfinite(array).all():
        raise SarflowError(f"{name} is not finite (NaN or infinity){_first_fault(array)}. Mend or drop it.")
    return array.astype(np.float64)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as one finite float."""
    array = real_array(name, value)
    if array.size != 1:
        raise SarflowError(f"{name} must be one number, not an array of shape {array.shape}.")
    if positive and array.item() <= 0:
        raise SarflowError(f"{name} must be positive, not {array.item():g}.")
    return array.item()


def labelled(value: Any, *dims: str) -> Any:
    """The data of `value`, in the order of `dims` if it is an xarray object that uses those names."""
    if not isinstance(value, xr.DataArray | xr.Variable):
        return value
    if set(value.dims) <= set(dims):
        value = value.transpose(*dims, missing_dims="ignore")
    return value.data


def sample_array(name: str, value: Any) -> Any:
    """`value` as a numpy or dask array of numbers. Samples that are in memory must be finite."""
    if isinstance(value, xr.Dataset):
        raise SarflowError(f"{name} must be an array, not a Dataset. Choose one variable, as in data[{name!r}].")
    if np.ma.is_masked(value):
        raise SarflowError(f"{name} has masked samples. Fill them, with zeros for instance.")
    try:
        if not isinstance(value, da.Array | np.ndarray) and hasattr(value, "chunks"):
            # dask would name a stored array by its path, which stays the same when the content changes.
            value = da.from_array(value, name=False)
        array = value if isinstance(value, da.Array) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise SarflowError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiuc":
        raise SarflowError(f"{name} must hold real or complex numbers, not {array.dtype}.")
    if np.isnan(array.size):
        raise SarflowError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() on it first.")
    if array.size == 0:
        raise SarflowError(f"{name} is empty: its shape is {array.shape}.")
    if isinstance(array, np.ndarray):
        _require_finite(array, name)
    return array


def lazy_samples(array: Any) -> da.Array:
    """`array` as a complex64 dask array, chunked along all but its last axis."""
    if isinstance(array, da.Array):
        return array.astype(np.complex64)
    chunks = (*(1,) * (array.ndim - 2), "auto", -1)
    return da.from_array(np.asarray(array, dtype=np.complex64), chunks=chunks)


def checked(array: da.Array, name: str) -> da.Array:
    """`array`, with a check of each chunk for non-finite values as it is computed."""
    return array.map_blocks(_require_finite, name, meta=array._meta)


def _require_finite(block: Complex, name: str, block_info: Any = None) -> Complex:
    # A sum is non-finite if any term is, and costs a fraction of testing each.
    with np.errstate(all="ignore"):
        if np.isfinite(block.sum()) or np.isfinite(block).all():
            return block
    corner = [start for start, _ in block_info[0]["array-location"]] if block_info else 0
    raise SarflowError(
        f"{name} has non-finite samples (NaN or infinity), the first{_first_fault(block, corner)}. "
        "Set them to zero or drop those pulses."
    )


def _first_fault(array: Any, corner: Any = 0) -> str:
    if array.ndim == 0:
        return ""
    index = np.add(np.unravel_index(np.argmin(np.isfinite(array)), array.shape), corner)
    return f" at index {index.tolist()}"
