"""The attribute `image_area`: the default grid's limits, and the corners of the area that its producer asks for."""

from __future__ import annotations

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from sarflow._core.base.arrays import Real, real_array
from sarflow._core.base.errors import SarflowError, warn
from sarflow._core.focus.footprint import Limits
from sarflow._core.radar.grid import Grid

_MARGIN_PIXELS = 32
"""Kept around the area, so that a point on its edge has its sidelobes."""


@dataclass(frozen=True, eq=False)
class ImageArea:
    x: Limits
    y: Limits
    corners: Real | None
    """`(corner, xy)`, in metres."""

    @classmethod
    def of(cls, echoes: xr.Dataset) -> ImageArea | None:
        if (area := echoes.attrs.get("image_area")) is None:
            return None
        if not isinstance(area, dict) or set(area) - {"corners"} != {"x", "y"}:
            raise SarflowError(f'image_area must be {{"x": [min, max], "y": [min, max]}}, not {area!r:.60}.')
        corners = real_array("The corners of image_area", area["corners"]) if "corners" in area else None
        if corners is not None and (corners.shape[1:] != (2,) or len(corners) < 3):
            raise SarflowError("The corners of image_area must be three or more pairs [x, y]. Mend or delete them.")
        return cls(area["x"], area["y"], corners)

    def limits(self, x: Limits | None, y: Limits | None) -> tuple[Limits, Limits]:
        """`x` and `y`, or its own for either that is None. It warns if its own leave out a part of the area."""
        for dim, given, own, index in (("x", x, self.x, 0), ("y", y, self.y, 1)):
            if given is not None or self.corners is None:
                continue
            ends, low, high = real_array(dim, own), self.corners[:, index].min(), self.corners[:, index].max()
            if max(ends.min() - low, high - ends.max()) > 1e-6 * (high - low):
                warn(
                    f"The default grid covers {dim} from {ends.min():.6g} to {ends.max():.6g} m, although the stated "
                    f"image area runs from {low:.6g} to {high:.6g} m: the rest would alias. Give a grid to see it all."
                )
        return self.x if x is None else x, self.y if y is None else y


def without_outer_tiles(pixels: da.Array, grid: Grid | None, echoes: xr.Dataset) -> da.Array:
    """`pixels(y, x)` on the default `grid`, with zeros for the chunks beyond the image area, which cost nothing."""
    area = ImageArea.of(echoes)
    if area is None or area.corners is None or grid is None or "scene_grid" in echoes.attrs:
        return pixels
    # Whoever has widened the limits wants to see beyond the area.
    if np.abs(np.clip([area.x, area.y], *np.sort(area.corners, axis=0)[[0, -1], :, None]) - [area.x, area.y]).max() > 0:
        return pixels
    margin = _MARGIN_PIXELS * max(np.abs(np.diff(axis)).max(initial=0) for axis in grid.coords.values())
    # A tile is clear of the area if they lie apart across the line through some two corners.
    normals = (area.corners[:, None] - area.corners).reshape(-1, 2) @ [[0, 1], [-1, 0]]
    reach = (area.corners @ normals.T).max(axis=0) + margin * np.linalg.norm(normals, axis=1)
    is_outside = np.zeros(pixels.numblocks, bool)
    for index, (rows, columns) in zip(
        np.ndindex(is_outside.shape), da.core.slices_from_chunks(pixels.chunks), strict=True
    ):
        tile = grid.crop([rows.start, rows.stop - 1], [columns.start, columns.stop - 1]).points()[..., :2]
        is_outside[index] = ((tile.reshape(-1, 2) @ normals.T).min(axis=0) > reach).any()
    if not is_outside.any():
        return pixels
    sources = pixels, da.zeros(pixels.shape, dtype=pixels.dtype, chunks=pixels.chunks)
    name = f"in-area-{tokenize(pixels, is_outside)}"
    tasks = {(name, *index): (sources[int(is_outside[index])].name, *index) for index in np.ndindex(is_outside.shape)}
    return da.Array(HighLevelGraph.from_collections(name, tasks, sources), name, pixels.chunks, meta=pixels._meta)
