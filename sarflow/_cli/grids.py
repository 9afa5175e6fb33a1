"""The grid options, and the grid that they describe."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated

import typer

import sarflow as sf

if TYPE_CHECKING:
    import xarray as xr

Span = tuple[float, float] | None
X = Annotated[Span, typer.Option("--x", metavar="MIN MAX", help="Cartesian grid: x in metres.")]
Y = Annotated[Span, typer.Option("--y", metavar="MIN MAX", help="Cartesian grid: y in metres.")]
Extent = Annotated[
    float | None, typer.Option(metavar="HALF", help="Cartesian grid: x and y from -HALF to HALF metres.")
]
Spacing = Annotated[float | None, typer.Option(metavar="METRES", help="Cartesian grid: pixel spacing.")]
Height = Annotated[float | None, typer.Option(metavar="METRES", help="Height of either grid. Default: 0.")]
Range = Annotated[Span, typer.Option("--range", metavar="MIN MAX", help="Polar grid: metres from x = y = 0.")]
Bearing = Annotated[Span, typer.Option(metavar="MIN MAX", help="Polar grid: degrees counter-clockwise from +x.")]
Shape = Annotated[
    tuple[int, int] | None, typer.Option(metavar="BEARINGS RANGES", help="Polar grid: numbers of pixels.")
]


@dataclasses.dataclass(frozen=True)
class GridRequest:
    """The grid options as given. Those that contradict each other are refused on construction."""

    x: Span
    y: Span
    extent: float | None
    spacing: float | None
    height: float | None
    range: Span
    bearing_deg: Span
    shape: tuple[int, int] | None

    def __post_init__(self) -> None:
        cartesian = self._given("x", "y", "extent", "spacing")
        polar = self._given("range", "bearing_deg", "shape")
        if cartesian and polar:
            raise sf.SarflowError(
                f"{cartesian[0]} describes a Cartesian grid and {polar[0]} a polar one. Choose one kind."
            )
        missing = [flag for flag in ("--range", "--bearing-deg", "--shape") if flag not in polar]
        if polar and missing:
            raise sf.SarflowError(f"A polar grid also needs {' and '.join(missing)}.")
        for flag in self._given("x", "y", "extent", "spacing", "height", "range", "bearing_deg"):
            value = getattr(self, flag[2:].replace("-", "_"))
            numbers = value if isinstance(value, tuple) else (value,)
            if not all(map(math.isfinite, numbers)):
                raise sf.SarflowError(f"{flag} must be finite, not {value}.")
        if self.extent is not None and not self.extent > 0:
            raise sf.SarflowError(f"--extent is half the width, so it must be positive, not {self.extent:g}.")
        if self.extent is not None and self.x and self.y:
            raise sf.SarflowError("--extent has nothing to set beside both --x and --y. Leave one out.")

    def _given(self, *names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) is not None]

    @property
    def flags(self) -> list[str]:
        """The options that were given."""
        return self._given(*(field.name for field in dataclasses.fields(self)))

    def grid(self, echoes: xr.Dataset) -> sf.Grid | None:
        """The grid, completed from the collection. None, without any option, leaves it to the focuser."""
        from sarflow._core.focus.default_grid import default_grid

        if not self.flags:
            return None
        height = self.height or 0.0
        if self.range and self.bearing_deg and self.shape:
            return sf.Grid.polar(
                range=self.range, bearing_deg=self.bearing_deg, shape=self.shape, origin=(0.0, 0.0, height)
            )
        square = None if self.extent is None else (-self.extent, self.extent)
        x, y = self.x or square, self.y or square
        return default_grid(echoes, x=x, y=y, spacing=self.spacing, height=height)
