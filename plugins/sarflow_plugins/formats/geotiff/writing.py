"""Computes an image once into a scratch file, finds its levels, and copies it into tiles, a strip at a time."""

import functools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from fsspec import AbstractFileSystem
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

import sarflow as sf
from sarflow.plugin import LocalFrame, warn
from sarflow_plugins.formats._common.flat_files import local_draft, store
from sarflow_plugins.formats._common.georeferencing import spacing_of
from sarflow_plugins.formats.geotiff.levels import Levels
from sarflow_plugins.formats.geotiff.placement import Fan, controlled, local, projected

_TILE = 256
_CACHE_BYTES = 64 * 2**20
Pixels = NDArray[Any]


def write(
    image: xr.Dataset,
    frame: LocalFrame | None,
    kind: str,
    dynamic_range_db: float | None,
    filesystem: AbstractFileSystem,
    path: str,
) -> None:
    image, fan, place = _arranged(image, frame)
    pixels = image["image"].data.reshape(-1, *image["image"].shape[-2:])
    pixels = pixels.astype(np.complex64) if kind == "complex" else abs(pixels).astype(np.float32)
    shape = (len(fan.y), len(fan.x)) if fan else pixels.shape[1:]
    band_bytes = pixels.nbytes // len(pixels)
    # Overviews add a third.
    size = pixels.nbytes + len(pixels) * shape[0] * shape[1] * pixels.itemsize * 4 // 3
    with (
        local_draft(filesystem, path, size) as draft,
        tempfile.TemporaryDirectory(prefix=".sarflow-new-", dir=os.path.dirname(draft)) as folder,
    ):
        open(scratch := os.path.join(folder, "pixels"), "wb").close()
        store({band * band_bytes: pixels[band] for band in range(len(pixels))}, scratch, pixels.dtype.str)

        def stored(band: int) -> Pixels:
            # A map that is dropped after each strip keeps that strip only in memory.
            return np.memmap(scratch, pixels.dtype, "r", band * band_bytes, pixels.shape[1:])

        def strip(band: int, rows: slice) -> Pixels:
            return fan.resampled(stored(band), rows) if fan else np.array(stored(band)[rows])

        strips = (stored(band)[rows] for band in range(len(pixels)) for rows in _strips(pixels.shape[1]))
        levels = Levels.of(strips, dynamic_range_db) if kind in ("db", "gray") else None
        profile = place | {"height": shape[0], "width": shape[1], "count": len(pixels)}
        _write_tiles(draft, profile, strip, kind, levels, _band_names(image))


def _arranged(image: xr.Dataset, frame: LocalFrame | None) -> tuple[xr.Dataset, Fan | None, dict[str, Any]]:
    """`image` in the order in which it is stored, the way to square pixels if it is polar, and their place."""
    rows, columns = (str(dim) for dim in image["image"].dims[-2:])
    if frame and rows == "azimuth" and (points := controlled(image, frame)):
        return image, None, points
    # North is up, and so is the direction of flight.
    wanted = {rows: 1 if rows == "bearing" else -1, columns: 1}
    image = image.assign_coords({dim: image[dim] for dim in wanted})
    image = image.isel(
        {dim: slice(None, None, -1) for dim, sign in wanted.items() if sign * spacing_of(image, dim, "GeoTIFF") < 0}
    )
    fan = Fan.of(image) if rows == "bearing" else None
    x, y = (fan.x, fan.y) if fan else (image[columns].values, image[rows].values)
    if frame and rows == "azimuth":
        warn(
            "Without a boresight this strip does not say on which side it lies, so it is not placed on the Earth. "
            "For a map, focus on a grid (--method backprojection)."
        )
    if frame is None or rows == "azimuth":
        return image, fan, local(x, y)
    return image, fan, projected(x, y, float(np.mean(sf.Grid.of(image).height)), frame)


def _band_names(image: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(image["channel"].values)] if "channel" in image.coords else []


def _strips(rows: int) -> Iterator[slice]:
    return (slice(start, min(start + _TILE, rows)) for start in range(0, rows, _TILE))


def _write_tiles(
    path: str,
    profile: dict[str, Any],
    strip: Callable[[int, slice], Pixels],
    kind: str,
    levels: Levels | None,
    names: list[str],
) -> None:
    encode: Callable[[Pixels], Pixels] = (
        functools.partial(np.nan_to_num, posinf=0) if kind == "amplitude" else np.asarray
    )
    no_data = None if kind == "complex" else 0.0
    if levels:
        encode, no_data = (levels.gray, 0.0) if kind == "gray" else (levels.decibels, levels.no_data)
    dtype = {"gray": "uint8", "complex": "complex64"}.get(kind, "float32")
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band", "bigtiff": "if_safer"}
    # Speckle hardly compresses, so the least effort is enough for the flat parts.
    coding = {"dtype": dtype, "nodata": no_data, "photometric": "minisblack", "compress": "deflate", "zlevel": 1}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
        with warnings.catch_warnings():
            # It takes pixels of one unit that start at the origin for a missing transform.
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            opened = rasterio.open(path, "w", driver="GTiff", **profile, **layout, **coding)
        with opened as file:
            for band in range(file.count):
                summaries = []
                for rows in _strips(file.height):
                    values = encode(strip(band, rows))
                    file.write(values, band + 1, window=Window(0, rows.start, file.width, len(values)))
                    if no_data is not None and (lit := values[values != no_data].astype(np.float64)).size:
                        summaries.append((lit.min(), lit.max(), lit.size, lit.sum(), lit @ lit))
                if summaries:
                    file.update_tags(band + 1, **_statistics(np.array(summaries)))
            for band, name in enumerate(names):
                file.set_band_description(band + 1, name)
            if levels:
                file.units = ["dB"] * file.count
            if levels and kind == "gray":
                file.scales = [levels.gray_step] * file.count
                file.offsets = [levels.floor - levels.gray_step] * file.count
            file.update_tags(TIFFTAG_SOFTWARE=f"sarflow {sf.__version__}")
            factors = [2**power for power in range(1, 32) if max(file.shape) > _TILE * 2**power]
            if factors and kind != "complex":
                file.build_overviews(factors, Resampling.average)


def _statistics(summaries: Pixels) -> dict[str, float]:
    """A GIS stretches by these. Left to itself it samples the pixels, and misses the peaks."""
    count, total, squares = summaries[:, 2:].sum(axis=0)
    return {
        "STATISTICS_MINIMUM": float(summaries[:, 0].min()),
        "STATISTICS_MAXIMUM": float(summaries[:, 1].max()),
        "STATISTICS_MEAN": float(total / count),
        "STATISTICS_STDDEV": float(np.sqrt(max(squares / count - (total / count) ** 2, 0))),
    }
