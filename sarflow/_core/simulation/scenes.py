"""What is simulated: point targets or a picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Complex, Real, checked, labelled, sample_array
from sarflow._core.base.errors import SarflowError
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.images import LAYOUTS


@dataclass(frozen=True, eq=False)
class Targets:
    positions: Real
    """`(target, xyz)`, in metres."""
    amplitudes: Complex


def parse_scene(scene: Any, grid: Grid | None) -> tuple[Targets | da.Array, Grid | None]:
    """Point targets or a lazy picture, and `grid` or else the one that the picture's coordinates give."""
    if isinstance(scene, list | tuple):
        return _targets(scene), grid
    if isinstance(scene, xr.Dataset) and "image" in scene:
        image, scene = scene, scene["image"]
    else:
        image = xr.Dataset({"image": scene}) if isinstance(scene, xr.DataArray) else xr.Dataset()
    if isinstance(scene, xr.DataArray):
        for dims in LAYOUTS:
            if set(dims) == set(scene.dims):
                scene = scene.transpose(*dims)
                if grid is None and "azimuth" not in dims and set(dims) <= set(scene.coords):
                    grid = Grid.of(image.transpose(*dims, ...))
    values = labelled(scene)
    if isinstance(values, np.ndarray) and values.shape[:1] == (0,) and values.shape[1:] in ((), (3,), (4,)):
        return _targets([]), grid
    values = sample_array("scene", values.astype(np.uint8) if getattr(values, "dtype", None) == np.bool else values)
    if values.ndim in (1, 2) and values.shape[-1] <= 4 and (grid is None or grid.shape != values.shape):
        return _targets(np.asarray(values)), grid
    if values.ndim != 2:
        raise SarflowError(f"scene must be point targets or a 2-D reflectivity array, not of shape {values.shape}.")
    if grid is not None and grid.shape != values.shape:
        raise SarflowError(
            f"scene has shape {values.shape}, but the grid's ({', '.join(grid.coords)}) shape is {grid.shape}, both "
            "ends included. Make them the same, or leave the grid out."
        )
    if isinstance(values, da.Array):
        return checked(values.astype(np.complex64), "scene"), grid
    return da.from_array(values.astype(np.complex64)), grid


def _targets(rows: Any) -> Targets:
    if len(rows) and np.isscalar(rows[0]):
        rows = [rows]
    table = np.ones((len(rows), 4), np.complex128)
    for index, row in enumerate(rows):
        values = sample_array(f"Point target {index}", row)
        if values.shape not in ((3,), (4,)) or np.iscomplex(values[:3]).any():
            raise SarflowError(
                f"Point target {index} must be x, y and z in metres, and perhaps an amplitude, not {row!r:.60}. "
                "Give a reflectivity picture as an array."
            )
        table[index, : len(values)] = values
    return Targets(table[:, :3].real.copy(), table[:, 3].copy())


def refit(grid: Grid, shape: tuple[int, ...]) -> Grid:
    """A grid of `shape` around the middle of `grid`, with its spacing, or finer if it would reach beyond it."""
    if grid.shape == shape:
        return grid
    coarseness = min(1, *(old / new for old, new in zip(grid.shape, shape, strict=True)))
    coords = {
        dim: axis[len(axis) // 2] + coarseness * np.ptp(axis) / max(len(axis) - 1, 1) * (np.arange(count) - count // 2)
        for (dim, axis), count in zip(grid.coords.items(), shape, strict=True)
    }
    return Grid(coords, float(np.mean(grid.height)), grid.origin)
