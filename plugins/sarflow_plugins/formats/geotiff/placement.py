"""Where a raster's pixels lie, in the terms that GDAL takes. It can place only square pixels, not polar ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import Affine

import sarflow as sf
from sarflow.plugin import LocalFrame, Real, warn
from sarflow_plugins.formats._common.georeferencing import Strip, spacing_of
from sarflow_plugins.formats.nga import require_sarkit

_LOCAL = 'LOCAL_CS["Local frame",UNIT["metre",1],AXIS["x",EAST],AXIS["y",NORTH]]'
_GEODETIC = "+proj=longlat +datum=WGS84"
_LATTICE = 11
_MOST_GROWTH = 64


def local(columns: Real, rows: Real) -> dict[str, Any]:
    """For pixels at these coordinates, in a frame that is not on the Earth."""
    across, down = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (columns, rows))
    transform = Affine(across, 0, columns[0] - across / 2, 0, down, rows[0] - down / 2)
    return {"crs": CRS.from_wkt(_LOCAL), "transform": transform}


def projected(x: Real, y: Real, height: float, frame: LocalFrame) -> dict[str, Any]:
    """In a transverse Mercator projection about the frame's origin.

    Its axes are the frame's to the second order in distance, so the pixels need no resampling. In a fixed zone
    they would be turned and stretched. The fit takes up the scale that height above the ellipsoid brings.
    """
    longitude = (frame.longitude_deg + 180) % 360 - 180
    crs = CRS.from_dict(proj="tmerc", lat_0=frame.latitude_deg, lon_0=longitude, k=1, datum="WGS84", units="m")
    rows, columns = _lattice(len(y), len(x))
    places = frame.to_geodetic(np.stack([x[columns], y[rows], np.full(len(rows), height)], axis=1))
    truth = np.array(warp.transform(_GEODETIC, crs, places[:, 1], places[:, 0]))
    (across, left), (down, top) = np.polyfit(columns + 0.5, truth[0], 1), np.polyfit(rows + 0.5, truth[1], 1)
    misses = (truth - [left + across * (columns + 0.5), top + down * (rows + 0.5)]) / [[across], [down]]
    if (miss := np.abs(misses).max()) > 0.5:
        warn(
            f"The flat grid departs from the map by up to {miss:.2g} pixels. "
            "Save it in parts, with geo_origin near each."
        )
    return {"crs": crs, "transform": Affine(across, 0, left, 0, down, top)}


def controlled(image: xr.Dataset, frame: LocalFrame) -> dict[str, Any] | None:
    """Ground control points for an `(azimuth, range)` image, or None if it lacks the geometry."""
    rows, columns = _lattice(image.sizes["azimuth"], image.sizes["range"])
    azimuth, distance = image["azimuth"].values[rows], image["range"].values[columns]
    if "sicd" in image.attrs:
        require_sarkit("SICD")
        from sarflow_plugins.formats.sicd.inherited import Inherited

        places = Inherited.of(image).geodetic(distance, azimuth)
    elif strip := Strip.of(image.isel(channel=0, missing_dims="ignore")):
        places = frame.to_geodetic(strip.ground(azimuth, distance))
    else:
        return None
    # GDAL fits one polynomial to them, which a jump at the date line would ruin.
    places[:, 1] = places[0, 1] + (places[:, 1] - places[0, 1] + 180) % 360 - 180
    points = [
        GroundControlPoint(row + 0.5, column + 0.5, longitude, latitude, height, str(index))
        for index, (row, column, (latitude, longitude, height)) in enumerate(zip(rows, columns, places, strict=True))
    ]
    return {"crs": CRS.from_epsg(4326), "gcps": points}


def _lattice(*shape: int) -> tuple[Any, Any]:
    """The row and the column of some pixels that are spread evenly, the corners among them."""
    rows, columns = np.meshgrid(*(np.unique(np.linspace(0, size - 1, _LATTICE).round().astype(int)) for size in shape))
    return rows.ravel(), columns.ravel()


@dataclass(frozen=True, eq=False)
class Fan:
    grid: sf.Grid
    """With both axes rising."""
    x: Real
    y: Real
    """Falling."""

    @classmethod
    def of(cls, image: xr.Dataset) -> Fan:
        bearing_step, step = (spacing_of(image, dim, "GeoTIFF") for dim in ("bearing", "range"))
        grid = sf.Grid.of(image)
        rim = grid.crop(slice(None), [0, -1]).points().reshape(-1, 3)[:, :2]
        low, high = rim.min(axis=0), rim.max(axis=0)
        # Half of a polar pixel's shorter side at mid-range, so that a point does not fall between the samples.
        spacing = min(step, np.radians(bearing_step) * grid.coords["range"].mean()) / 2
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
        bearing = (np.degrees(np.arctan2(north, east)) - bearings[0]) % 360
        index = bearing / (bearings[1] - bearings[0]), (np.hypot(east, north) - ranges[0]) / (ranges[1] - ranges[0])
        return map_coordinates(amplitude, index, order=1)
