"""A grid as a system, a recipe or the command line states it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options, parse_options
from sarflow._core.focus.default_grid import default_grid
from sarflow._core.radar.grid import Grid

Span = tuple[float, float]
_POLAR = ("range", "bearing_deg", "shape")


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
