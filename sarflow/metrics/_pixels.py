"""The pixels of whatever a user hands to a metric, and one pass over them."""

from collections.abc import Callable
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sarflow._core.errors import SarflowError

Image = xr.Dataset | xr.DataArray | ArrayLike
Summary = TypeVar("Summary")

# Bounds the float64 copies, whatever the size of the array or of its chunks.
_PIXELS_AT_ONCE = 1 << 18


def pixels_of(image: Image, metric: str) -> Any:
    """The numpy or dask array of numbers in `image`."""
    if isinstance(image, xr.Dataset):
        if "image" not in image:
            raise SarflowError(
                f"{metric} needs an image, but this Dataset has no 'image' variable. Form one with sf.focus."
            )
        image = image["image"]
    pixels: Any = image.data if isinstance(image, xr.DataArray) else image
    if not isinstance(pixels, da.Array):
        try:
            pixels = np.asarray(pixels)
        except ValueError:
            raise SarflowError(f"{metric} needs an array whose rows are of one length.") from None
    if pixels.dtype.kind not in "biufc":
        raise SarflowError(
            f"{metric} needs a Dataset or an array of numbers, not {type(image).__name__} of {pixels.dtype}."
        )
    if pixels.size == 0:
        raise SarflowError(f"{metric} needs at least one pixel, but the image has shape {pixels.shape}.")
    return pixels


def summarize(pixels: Any, summary: Callable[[NDArray[np.float64]], Summary]) -> list[Summary]:
    """`summary` of the float64 magnitudes of each flat piece of `pixels`, computing every chunk once."""
    if not isinstance(pixels, da.Array):
        return _summarize_chunk(pixels, summary)
    tasks = [dask.delayed(_summarize_chunk)(chunk, summary) for chunk in pixels.to_delayed().ravel()]
    return [piece for chunk in dask.compute(*tasks) for piece in chunk]


def _summarize_chunk(chunk: NDArray[Any], summary: Callable[[NDArray[np.float64]], Summary]) -> list[Summary]:
    flat = np.ravel(chunk, order="K")
    precision = np.complex128 if flat.dtype.kind == "c" else np.float64
    starts = range(0, flat.size, _PIXELS_AT_ONCE)
    return [summary(np.abs(flat[start : start + _PIXELS_AT_ONCE].astype(precision))) for start in starts]
