"""The note of a simulated scene's grid, which its echoes carry as their default grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Real, real_array
from sarflow._core.base.errors import SarflowError
from sarflow._core.radar.grid import Grid


def note_grid(echoes: xr.Dataset, grid: Grid) -> xr.Dataset:
    """`echoes` with `grid` as their default grid."""
    if isinstance(grid.height, np.ndarray):
        echoes = echoes.assign(scene_height=(("scene_row", "scene_column"), grid.height))
    axes = [{"dim": dim} | _note_axis(axis) for dim, axis in grid.coords.items()]
    return echoes.assign_attrs(scene_grid={"axes": axes, "origin": [*grid.origin, float(np.mean(grid.height))]})


def noted_grid(echoes: xr.Dataset) -> Grid | None:
    """The grid of `note_grid`, if any."""
    if (note := echoes.attrs.get("scene_grid")) is None:
        return None
    try:
        rows, columns = note["axes"]
        x, y, z = note["origin"]
        coords = {axis["dim"]: real_array("scene_grid", _noted_axis(axis)) for axis in (rows, columns)}
        return Grid(coords, echoes["scene_height"].values if "scene_height" in echoes else float(z), (x, y))
    except (KeyError, TypeError, ValueError):
        raise SarflowError("The attribute scene_grid is damaged. Delete it, or give a grid.") from None


def _note_axis(axis: Real) -> dict[str, Any]:
    first, last, count = float(axis[0]), float(axis[-1]), len(axis)
    stepped = {"first": first, "step": float(f"{(last - first) / max(count - 1, 1):.12g}"), "count": count}
    spread = {"first": first, "last": last, "count": count}
    # xarray aligns only coordinates that are equal to the last bit, so the form that rounds alike comes first.
    for tolerance in (0, 1e-12 * abs(last - first)):
        for note in (stepped, spread):
            if np.abs(_noted_axis(note) - axis).max() <= tolerance:
                return note
    return {"values": axis.tolist()}


def _noted_axis(note: dict[str, Any]) -> Any:
    if "step" in note:
        return note["first"] + note["step"] * np.arange(note["count"])
    return np.linspace(note["first"], note["last"], note["count"]) if "last" in note else note["values"]
