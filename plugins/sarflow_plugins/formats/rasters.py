"""Checks of an image, for formats that record a raster by its start and its step."""

import numpy as np
import xarray as xr

from sarflow import SarflowError

_LAYOUTS = (("y", "x"), ("bearing", "range"), ("azimuth", "range"))


def raster(dataset: xr.Dataset, format: str) -> xr.Dataset:
    """`dataset` with its pixels lazy and in the standard order, the channel first if there is one."""
    if dataset.attrs["sarflow_kind"] != "image" or "image" not in dataset:
        raise SarflowError(
            f"Only an image can be saved as {format}. Focus echoes first, or save them as .zarr or .cphd."
        )
    pixels = dataset["image"]
    layout = next((dims for dims in _LAYOUTS if set(dims) == set(pixels.dims) - {"channel"}), None)
    if layout is None or not pixels.size:
        raise SarflowError(f"{format} needs pixels on one of {_LAYOUTS}, not on {dict(pixels.sizes)}. Use .zarr.")
    pixels = pixels.transpose("channel", *layout, missing_dims="ignore")
    return dataset.assign(image=pixels if pixels.chunks else pixels.chunk("auto"))


def spacing_of(image: xr.Dataset, dim: str, format: str) -> float:
    """The signed step along `dim`, which must be even."""
    axis = image[dim].values.astype(np.float64)
    step = (axis[-1] - axis[0]) / max(len(axis) - 1, 1)
    if not step or not np.allclose(axis, axis[0] + step * np.arange(len(axis)), rtol=0, atol=0.01 * abs(step)):
        raise SarflowError(f"{format} needs two or more evenly spaced pixels along {dim}. Save this image as .zarr.")
    return float(step)
