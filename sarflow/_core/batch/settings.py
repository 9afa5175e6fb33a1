"""What a recipe may say for each verb: the verb's own keywords. Any other key is an option of its plugin."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options, parse_options
from sarflow._core.compression.sampling import Kind
from sarflow._core.focus.default_grid import default_grid
from sarflow._core.radar.grid import Grid

Span = tuple[float, float]
Share = Annotated[float, Field(gt=0, le=1)]


class Cartesian(Options):
    """In metres. What is left out is derived from each collection."""

    x: Span | None = None
    y: Span | None = None
    extent: PositiveFloat | None = None
    spacing: PositiveFloat | None = None
    height: float = 0.0

    def limits(self) -> tuple[Span | None, Span | None]:
        square = None if self.extent is None else (-self.extent, self.extent)
        return self.x or square, self.y or square

    def over(self, echoes: xr.Dataset) -> Grid:
        x, y = self.limits()
        return default_grid(echoes, x=x, y=y, spacing=self.spacing, height=self.height)


class Polar(Options):
    """As `Grid.polar` takes them."""

    range: Span
    bearing_deg: Span
    shape: tuple[PositiveInt, PositiveInt]
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    height: float | None = None


def parse_grid(fields: dict[str, Any]) -> Grid | Cartesian:
    """A polar grid, or a Cartesian one that awaits its collection."""
    if fields.keys() & {"range", "bearing_deg", "shape"}:
        return Grid.polar(**parse_options(Polar, fields, "polar grid").model_dump())
    grid = parse_options(Cartesian, fields, "grid")
    if grid.extent and grid.x and grid.y:
        raise SarflowError("The grid's extent has nothing to set beside both x and y. Leave one out.")
    x, y = grid.limits()
    Grid.cartesian(x or (0, 0), y or (0, 0), grid.spacing or 1e9)
    return grid


class Imaging(Options):
    grid: dict[str, Any] | None = None
    window: Any = None


class Focus(Imaging):
    method: str | None = None


class ThroughFocuser(Imaging):
    focuser: str | None = None
    focuser_options: dict[str, Any] | None = None


class Autofocus(ThroughFocuser):
    method: str = "auto"
    roi: dict[Literal["x", "y", "range", "bearing", "azimuth"], Span] | None = None
    max_pixels: PositiveInt | None = None


class Recover(ThroughFocuser):
    method: str = "mlrsd"
    autofocus: str | None = "fpa"
    autofocus_options: dict[str, Any] | None = None


class Compress(Options):
    azimuth: Share = 0.7
    range: Share = 0.7
    seed: NonNegativeInt = 0
    kind: Kind | None = None


class Regularize(Options):
    method: str = "spectral"
    reference: Any = None


class Combine(Options):
    coherent: bool = False
