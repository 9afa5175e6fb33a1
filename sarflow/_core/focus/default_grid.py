"""Default grids, from the footprint or a simulated scene's note, and the check of a given grid for aliasing.

They also complete a grid that a system, a recipe or the command line states in part.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Real, real_array
from sarflow._core.base.errors import SarflowError, warn
from sarflow._core.base.options import Options, parse_options
from sarflow._core.compression.verb import as_echoes
from sarflow._core.focus.conversion import as_phase_history
from sarflow._core.focus.footprint import OVERSAMPLING, Footprint, Limits
from sarflow._core.focus.image_area import ImageArea
from sarflow._core.radar.channels import channels
from sarflow._core.radar.grid import Grid

Span = tuple[float, float]
_POLAR = ("range", "bearing_deg", "shape")


def default_grid(
    echoes: xr.Dataset,
    *,
    x: Limits | None = None,
    y: Limits | None = None,
    spacing: Any = None,
    height: float = 0.0,
) -> Grid:
    """A grid over what `echoes` see without aliasing, a little finer than their resolution.

    Any of `x`, `y` and `spacing` that are given are kept, and make the grid Cartesian. Simulated echoes
    know their scene, and get its grid. The attribute `image_area` stands in for `x` and `y`.
    """
    if scene := _noted_grid(echoes):
        if x is None and y is None and spacing is None:
            return dataclasses.replace(scene, height=height) if height else scene
        if "x" in scene.coords:
            seen = {dim: (float(axis.min()), float(axis.max())) for dim, axis in scene.coords.items()}
            x, y = seen["x"] if x is None else x, seen["y"] if y is None else y
    if area := ImageArea.of(echoes):
        x, y = area.limits(x, y)
    views = [Footprint(as_phase_history(one)[0], height) for one in channels(as_echoes(echoes, "focus"))]
    view = views[0]
    if x is None or y is None:
        if view.guesses_side():
            warn(
                "The origin is far from the scene, and nothing else tells which way the radar looks. The default grid "
                "lies to the left of the track. If the image is mirrored or blurred, give a grid or a boresight."
            )
        spot = view.spot()
        if spot is None and x is None and y is None and spacing is None and (fan := view.fan()) is not None:
            return fan
        seen_x, seen_y = spot or view.swath()
        x, y = x if x is not None else seen_x, y if y is not None else seen_y
    if spacing is not None:
        return Grid.cartesian(x, y, spacing, height)
    centre = np.array([real_array("x", x).mean(), real_array("y", y).mean(), height])
    support = np.max([each.support(centre, np.eye(3)[:2]) for each in views], axis=0)
    # Square pixels are what people expect, unless they would waste over half of the work.
    support = (
        np.maximum(support, support.max() / 16) if support.max() > 2 * support.min() else np.full(2, support.max())
    )
    steps = [_round_down(1 / (OVERSAMPLING * cycles)) for cycles in support]
    snapped = [_snap(limits, step) for limits, step in zip((x, y), steps, strict=True)]
    return Grid.cartesian(snapped[0], snapped[1], (steps[0], steps[1]), height)


def warn_outside(phase_history: xr.Dataset, grid: Grid) -> None:
    """Warn if `grid` reaches ranges that alias, or misses the recorded ranges altogether."""
    view = Footprint(phase_history, 0.0)
    outside = view.outside(grid)
    if outside.size and (outside.any() if view.band.periodic else outside.all()):
        limits = f"{view.band.near.mean():.6g} to {view.band.far.mean():.6g} m"
        message = (
            f"The grid reaches beyond the unambiguous range ({limits} from the antennas), so scatterers alias into it."
            if view.band.periodic
            else f"The grid lies outside the recorded ranges ({limits} from the antennas), so the image is empty."
        )
        warn(f"{message} Shrink or move the grid, or leave it out.")


def note_grid(echoes: xr.Dataset, grid: Grid) -> xr.Dataset:
    """`echoes` with `grid` as their default grid."""
    if isinstance(grid.height, np.ndarray):
        echoes = echoes.assign(scene_height=(("scene_row", "scene_column"), grid.height))
    axes = [{"dim": dim} | _note_axis(axis) for dim, axis in grid.coords.items()]
    return echoes.assign_attrs(scene_grid={"axes": axes, "origin": [*grid.origin, float(np.mean(grid.height))]})


def _noted_grid(echoes: xr.Dataset) -> Grid | None:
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


def _round_down(value: float) -> float:
    """The largest round number, such as 0.25 or 4, that is no more than `value`."""
    decade = 10.0 ** np.floor(np.log10(value))
    return float(
        max(step for step in (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8) if step * decade <= value * 1.000001) * decade
    )


def _snap(limits: Limits, step: float) -> Limits:
    low, high = real_array("The grid's limits", limits).ravel()[[0, -1]]
    inner = np.ceil(low / step - 1e-6) * step, np.floor(high / step + 1e-6) * step
    return inner if inner[0] <= inner[1] else (low, high)


class GridOptions(Options):
    """The arguments of `Grid.cartesian` or of `Grid.polar`. A collection can supply what a Cartesian grid lacks."""

    x: Span | None = None
    y: Span | None = None
    extent: float | None = None
    """Half the width in metres, for whichever of x and y is left out."""
    spacing: float | Span | None = None
    height: float | None = None
    range: Span | None = None
    bearing_deg: Span | None = None
    shape: tuple[int, int] | None = None
    origin: tuple[float, float, float] | None = None

    @classmethod
    def parse(cls, fields: Mapping[str, Any], spelt: Callable[[str], str] = str) -> GridOptions:
        """The options, checked as far as they can be without data. `spelt` gives a key as the user wrote it."""
        options = parse_options(cls, fields, "grid")
        given = options.model_dump(exclude_none=True)
        cartesian = [spelt(key) for key in ("x", "y", "extent", "spacing") if key in given]
        polar = [spelt(key) for key in (*_POLAR, "origin") if key in given]
        if cartesian and polar:
            raise SarflowError(
                f"{cartesian[0]} describes a Cartesian grid and {polar[0]} a polar one. Choose one kind."
            )
        if polar and (missing := [spelt(key) for key in _POLAR if key not in given]):
            raise SarflowError(f"A polar grid also needs {' and '.join(missing)}.")
        if given.get("extent", 1) <= 0:
            raise SarflowError(f"{spelt('extent')} is half the width, so it must be positive, not {options.extent:g}.")
        if options.extent and options.x and options.y:
            extent, x, y = map(spelt, ("extent", "x", "y"))
            raise SarflowError(f"{extent} has nothing to set beside both {x} and {y}. Leave one out.")
        # The grid's own checks, with a single pixel along what is still unknown.
        cls(**given if polar else {"extent": 0, "spacing": 1e9} | given).grid()
        return options

    def grid(self, echoes: xr.Dataset | None = None) -> Grid:
        """The grid, completed from `echoes`. Without them it must be stated whole."""
        if self.range:
            return Grid.polar(**self.model_dump(exclude_none=True))
        square = None if self.extent is None else (-self.extent, self.extent)
        stated: dict[str, Any] = {"x": self.x or square, "y": self.y or square, "spacing": self.spacing}
        if echoes is not None:
            return default_grid(echoes, **stated, height=self.height or 0.0)
        if missing := [key for key, value in stated.items() if value is None]:
            raise SarflowError(f"A Cartesian grid also needs {' and '.join(missing)}.")
        return Grid.cartesian(**stated, height=self.height or 0.0)
