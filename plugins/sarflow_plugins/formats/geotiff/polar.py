"""Resamples a polar image to square pixels, which is all that a GeoTIFF can place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

import sarflow as sf
from sarflow.plugin import Real
from sarflow_plugins.formats.rasters import spacing_of

_MOST_GROWTH = 64


@dataclass(frozen=True, eq=False)
class Fan:
    grid: sf.Grid
    """With both axes rising."""
    x: Real
    y: Real
    """Falling."""

    @classmethod
    def of(cls, image: xr.Dataset) -> Fan:
        turn, step = (spacing_of(image, dim, "GeoTIFF") for dim in ("bearing", "range"))
        grid = sf.Grid.of(image)
        rim = grid.crop(slice(None), [0, -1]).points().reshape(-1, 3)[:, :2]
        low, high = rim.min(axis=0), rim.max(axis=0)
        # Half of a polar pixel's shorter side at mid-range, so that a point does not fall between the samples.
        spacing = min(step, np.radians(turn) * grid.coords["range"].mean()) / 2
        spacing = max(spacing, np.sqrt(np.prod(high - low) / (_MOST_GROWTH * np.prod(grid.shape))))
        x, y = (
            start + spacing * np.arange(int(size / spacing) + 2) for start, size in zip(low, high - low, strict=True)
        )
        return cls(grid, x, y[::-1])

    def resampled(self, amplitude: Real, rows: slice) -> Real:
        """Some `rows` of the square pixels, from `amplitude(bearing, range)`. They are zero outside the fan."""
        from scipy.ndimage import map_coordinates

        bearings, ranges = self.grid.coords.values()
        east, north = self.x - self.grid.origin[0], self.y[rows, None] - self.grid.origin[1]
        turned = (np.degrees(np.arctan2(north, east)) - bearings[0]) % 360
        index = turned / (bearings[1] - bearings[0]), (np.hypot(east, north) - ranges[0]) / (ranges[1] - ranges[0])
        return map_coordinates(amplitude, index, order=1)
