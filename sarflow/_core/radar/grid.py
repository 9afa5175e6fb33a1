"""The points at which an image is formed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Real, labelled, real_array
from sarflow._core.base.errors import SarflowError

GRID_LAYOUTS = (("y", "x"), ("bearing", "range"))
_LONGEST_AXIS = 10_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A Cartesian or polar raster over a plane or a terrain. Make one with `cartesian` or `polar`.

    Attributes:
        coords: The two axes, rows first: y and x in metres, or bearing in degrees and range in metres.
        height: z in metres: one value, or one for each pixel.
        origin: x and y of a polar grid's pole, in metres.
    """

    coords: Mapping[str, Real]
    height: float | Real
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        dims = tuple(self.coords) if isinstance(self.coords, Mapping) else self.coords
        if not isinstance(self.coords, Mapping) or dims not in GRID_LAYOUTS:
            raise SarflowError(
                f"A grid's coords must map 'y' and 'x', or 'bearing' and 'range', in that order, to axes, not be "
                f"{dims!r:.60}. It is a surface seen from above, with z as its height."
            )
        coords = {dim: real_array(f"The grid's {dim}", axis) for dim, axis in self.coords.items()}
        for dim, axis in coords.items():
            if axis.ndim != 1 or not axis.size:
                raise SarflowError(f"The grid's {dim} must be a row of one or more values, not of shape {axis.shape}.")
        heights, pole = real_array("height", labelled(self.height, *coords)), real_array("origin", self.origin)
        if heights.shape not in ((), self.shape):
            hint = "Transpose it" if heights.shape[::-1] == self.shape else "Resample it"
            raise SarflowError(
                f"The DEM in height has shape {heights.shape}, but the grid's ({', '.join(coords)}) shape is "
                f"{self.shape}, both ends included. {hint}, or give it as a DataArray with x and y coordinates."
            )
        if pole.shape != (2,):
            raise SarflowError(f"A grid's origin must be (x, y) in metres, not {self.origin!r:.60}.")
        vars(self).update(coords=coords, height=heights if heights.ndim else float(heights), origin=(*pole.tolist(),))

    @classmethod
    def cartesian(
        cls,
        x: tuple[float, float],
        y: tuple[float, float],
        spacing: float | tuple[float, float],
        height: Any = 0.0,
    ) -> Grid:
        """Pixels on `(y, x)`, from each lower limit up to and including the upper one, in metres.

        `spacing` is one value or `(along x, along y)`. `height` is a number or a DEM: an array of the
        grid's shape, a DataArray on `x` and `y` that covers the grid, or a function `height(x, y)`.
        """
        steps = real_array("spacing", spacing)
        if steps.shape not in ((), (2,)) or (steps <= 0).any():
            raise SarflowError(f"spacing must be a positive number of metres, or two, not {spacing!r}.")
        step_x, step_y = np.broadcast_to(steps, 2)
        return cls({"y": _stepped("y", y, step_y), "x": _stepped("x", x, step_x)}, 0.0)._over(height)

    @classmethod
    def polar(
        cls,
        range: tuple[float, float],
        bearing_deg: tuple[float, float],
        shape: tuple[int, int],
        origin: tuple[float, float, float] = (0.0, 0.0, 0.0),
        height: Any = None,
    ) -> Grid:
        """Pixels on `(bearing, range)` around `origin`, both ends included.

        Bearing runs counter-clockwise from +x and range is horizontal. The grid lies in the horizontal
        plane through `origin`, unless `height` gives z in any of the ways that `cartesian` takes.
        """
        counts, pole = real_array("shape", shape), real_array("origin", origin)
        if counts.shape != (2,) or (counts % 1).any() or counts.min() < 1 or counts.max() > _LONGEST_AXIS:
            raise SarflowError(f"shape must be two pixel counts, (bearing, range), not {shape!r}.")
        if pole.shape != (3,):
            raise SarflowError(f"origin must be (x, y, z) in metres, not {origin!r}.")
        near, far = _limits("range", range)
        if near < 0:
            raise SarflowError(f"range cannot be negative, but starts at {near:g} m.")
        coords = {
            "bearing": np.linspace(*_limits("bearing_deg", bearing_deg), int(counts[0])),
            "range": np.linspace(near, far, int(counts[1])),
        }
        return cls(coords, 0.0, (float(pole[0]), float(pole[1])))._over(pole[2] if height is None else height)

    @classmethod
    def of(cls, image: xr.Dataset) -> Grid:
        """The grid that a backprojected `image` lies on."""
        dims = tuple(str(dim) for dim in image["image"].dims[-2:])
        if dims not in GRID_LAYOUTS or not set(dims) <= set(image.coords):
            raise SarflowError(f"An image on {dims} has no grid: that needs (y, x) or (bearing, range) coordinates.")
        x, y, z = image.attrs.get("origin", (0.0, 0.0, 0.0))
        height = image["height"].transpose(*dims).values if "height" in image.variables else float(z)
        return cls({dim: image[dim].values for dim in dims}, height, (x, y))

    @property
    def shape(self) -> tuple[int, int]:
        """Pixel counts, rows first."""
        rows, columns = self.coords.values()
        return len(rows), len(columns)

    def crop(self, rows: Any, columns: Any) -> Grid:
        """The part of the grid that two slices, or two arrays of indices, select."""
        coords = {dim: axis[index] for (dim, axis), index in zip(self.coords.items(), (rows, columns), strict=True)}
        height = self.height[rows][:, columns] if isinstance(self.height, np.ndarray) else self.height
        return Grid(coords, height, self.origin)

    def points(self) -> Real:
        """The position of every pixel, `(row, column, xyz)`, in metres."""
        points = np.empty((*self.shape, 3))
        rows, columns = self.coords.values()
        if "bearing" in self.coords:
            bearing = np.radians(rows)[:, None]
            points[..., 0] = self.origin[0] + np.cos(bearing) * columns
            points[..., 1] = self.origin[1] + np.sin(bearing) * columns
        else:
            points[..., 0] = columns
            points[..., 1] = rows[:, None]
        points[..., 2] = self.height
        return points

    def centre(self) -> Real:
        """The position of the middle pixel, `(xyz,)`."""
        return self.crop(*([count // 2] for count in self.shape)).points()[0, 0]

    def __repr__(self) -> str:
        axes = ", ".join(f"{dim}: {len(axis)} from {axis[0]:g} to {axis[-1]:g}" for dim, axis in self.coords.items())
        return f"<Grid {axes}; height: {'a DEM' if np.ndim(self.height) else self.height}>"

    def _over(self, height: Any) -> Grid:
        if isinstance(height, xr.DataArray) and set(height.dims) == {"x", "y"} <= set(height.coords):
            height = _interpolate(height, self.points())
        elif callable(height):
            points = self.points()
            height = height(points[..., 0], points[..., 1])
        return dataclasses.replace(self, height=height)


def coordinates_on(grid: Grid, points: Real) -> dict[str, Real]:
    """The coordinates that `points(..., xyz)` would have on `grid`, if it reached them."""
    if "bearing" not in grid.coords:
        return {"y": points[..., 1], "x": points[..., 0]}
    x, y, middle = points[..., 0] - grid.origin[0], points[..., 1] - grid.origin[1], grid.coords["bearing"].mean()
    return {"bearing": (np.degrees(np.arctan2(y, x)) - middle + 180) % 360 - 180 + middle, "range": np.hypot(x, y)}


def heights_on(grid: Grid, points: Real) -> Real:
    """The height of `grid` under `points(..., xyz)`. Beyond its edge, that of the edge."""
    from scipy.ndimage import map_coordinates

    index = []
    for axis, values in zip(grid.coords.values(), coordinates_on(grid, points).values(), strict=True):
        index.append(np.interp(values, np.sort(axis), np.argsort(axis)))
    return map_coordinates(np.broadcast_to(grid.height, grid.shape), index, np.float64, order=1, mode="nearest")


def check_grid(grid: object) -> None:
    """Refuse a verb's `grid` unless it is a `Grid` or None."""
    if grid is not None and not isinstance(grid, Grid):
        raise SarflowError(f"grid must come from sf.Grid.cartesian or sf.Grid.polar, not be {grid!r:.60}.")


def _limits(name: str, value: Any) -> tuple[float, float]:
    limits = real_array(name, value)
    if limits.shape != (2,) or limits[0] > limits[1]:
        raise SarflowError(f"{name} must be two limits, the lower one first, not {value!r:.60}.")
    return float(limits[0]), float(limits[1])


def _stepped(name: str, limits: Any, step: float) -> Real:
    low, high = _limits(name, limits)
    steps = (high - low) / step
    if steps > _LONGEST_AXIS:
        raise SarflowError(f"The grid would have {steps:.3g} pixels along {name}. Check that spacing is in metres.")
    return low + step * np.arange(int(steps + 1e-6) + 1, dtype=np.float64)


def _interpolate(dem: xr.DataArray, points: Real) -> Real:
    from scipy.interpolate import RegularGridInterpolator

    dem = dem.sortby(["x", "y"]).transpose("x", "y")
    axes = [real_array(f"The DEM's {dim}", dem[dim]) for dim in "xy"]
    for dim, axis, wanted in zip("xy", axes, (points[..., 0], points[..., 1]), strict=True):
        if (np.diff(axis) == 0).any():
            raise SarflowError(f"The DEM's {dim} coordinate repeats a value.")
        slack = 1e-6 * max(float(np.ptp(axis)), 1.0)
        if wanted.min() < axis[0] - slack or wanted.max() > axis[-1] + slack:
            raise SarflowError(
                f"The DEM covers {dim} from {axis[0]:g} to {axis[-1]:g} m, but the grid runs from "
                f"{wanted.min():g} to {wanted.max():g} m. Shrink the grid or extend the DEM."
            )
    heights = dem.values.astype(np.float64)
    return RegularGridInterpolator(axes, heights, bounds_error=False, fill_value=None)(points[..., :2])
