"""The picture of a focused image."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.provenance import require_kind
from sarflow._core.radar.images import LAYOUTS
from sarflow.plot._raster import block_bounds, decibels, mean_power, pixel_edges, polar, rectangular

_SCREEN_PIXELS = 1024
_DPI = 128
_LONGEST_SHAPE = 8.0
"""A scene that is more times longer than wide is stretched to this."""


def image(
    image: xr.Dataset,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    dynamic_range_db: float | None = None,
    title: str | None = None,
) -> Figure:
    """Compute `image` and draw its power in dB below the peak, with one panel for each channel.

    An image larger than the screen is averaged in power, chunk by chunk, so it need not fit in memory.

    Args:
        image: A focused image. A polar one is drawn in x and y.
        ax: The axes to draw on, one for each channel. By default a figure is made.
        dynamic_range_db: Decibels from the peak down to black. By default the limits follow the scene.
        title: Text above the picture.
    """
    pixels = _pixels(image)
    _, up, across = map(str, pixels.dims)
    count = len(pixels)
    if dynamic_range_db is not None and not (
        isinstance(dynamic_range_db, numbers.Real) and 0 < dynamic_range_db < math.inf
    ):
        raise SarflowError(f"dynamic_range_db must be a positive number, such as 40, not {dynamic_range_db!r}.")
    given = None if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))
    if given is not None and (len(given) != count or not all(isinstance(one, Axes) for one in given)):
        raise SarflowError(f"ax must be {count} matplotlib Axes, one for each channel. Or select a channel.")

    size = _SCREEN_PIXELS if count == 1 else _SCREEN_PIXELS * 3 // 4
    bounds = [block_bounds(pixels.sizes[name], size) for name in (up, across)]
    edges = [pixel_edges(name, pixels[name].values.astype(float)) for name in (up, across)]
    up_edges, across_edges = edges[0][bounds[0]], edges[1][bounds[1]]
    power = mean_power(pixels.data, *bounds)
    if up == "bearing":
        origin: Real = np.asarray(image.attrs.get("origin", (0, 0, 0)), dtype=float)
        raster, labels = polar(power, up_edges, across_edges, origin, size), ["x (m)", "y (m)"]
    else:
        raster = rectangular(power, up_edges, across_edges, size)
        labels = [f"{name} ({_unit(pixels, name)})" for name in (across, up)]
    levels, black, white = decibels(raster.values, dynamic_range_db)

    left, right, bottom, top = raster.extent
    true_shape = (top - bottom) / (right - left)
    shape = min(max(true_shape, 1 / _LONGEST_SHAPE), _LONGEST_SHAPE)
    panels, bar = _lay_out(count, shape, size) if given is None else (given, None)
    # Smoothing is slow, and needed only where the axes may have fewer pixels than the raster.
    is_smoothed = given is not None or not _fits(levels[0], shape, size)
    for panel, values, heading in zip(panels, levels.astype(np.float32), _headings(pixels, title), strict=True):
        drawn = panel.imshow(
            values,
            extent=raster.extent,
            origin="lower",
            cmap="gray",
            vmin=black,
            vmax=white,
            aspect=shape / true_shape,
            interpolation="antialiased" if is_smoothed else "nearest",
            # Averaging decibels would let a dark background swallow a sharp point.
            interpolation_stage="rgba" if is_smoothed else "data",
        )
        panel.grid(False)
        panel.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        if max(abs(left), abs(right)) >= 1e4:
            # matplotlib spaces ticks for short numbers, and slant ranges would run together.
            panel.locator_params(axis="x", nbins=3 if shape > 1 else 5)
        panel.set_xlabel(labels[0], parse_math=False)
        panel.set_ylabel(labels[1], parse_math=False)
        if heading:
            panel.set_title(heading, parse_math=False, usetex=False)
    figure = panels[0].figure
    figure.colorbar(drawn, cax=bar, ax=panels, label="power (dB relative to the peak)")
    return figure.figure


def _pixels(image: xr.Dataset) -> xr.DataArray:
    """The image variable on (channel, up, across)."""
    require_kind(image, "plot.image", "image")
    if "image" not in image:
        raise SarflowError("This Dataset has no image variable to draw. Pass the whole result of sf.focus.")
    pixels = image["image"]
    plane = next((plane for plane in LAYOUTS if set(plane) == set(pixels.dims) - {"channel"}), None)
    if plane is None or not pixels.size:
        raise SarflowError(
            f"Cannot draw an image of size {dict(pixels.sizes)}. "
            "It needs pixels on (y, x), (bearing, range) or (azimuth, range)."
        )
    return (pixels if "channel" in pixels.dims else pixels.expand_dims("channel")).transpose("channel", *plane)


def _unit(pixels: xr.DataArray, name: str) -> str:
    return str(pixels[name].attrs.get("units", "m")) if name in pixels.coords else "pixels"


def _headings(pixels: xr.DataArray, title: str | None) -> list[str]:
    prefix = [] if title is None else [str(title)]
    if len(pixels) == 1 and "channel" not in pixels.coords:
        return ["".join(prefix)]
    names = [name if isinstance(name, str) else f"channel {name}" for name in pixels["channel"].values]
    return [": ".join([*prefix, name]) for name in names]


def _panel_pixels(shape: float, size: int) -> tuple[float, float]:
    """The height and width of a panel whose height over width is `shape`."""
    return size * min(shape, 1), size / max(shape, 1)


def _fits(values: Real, shape: float, size: int) -> bool:
    height, width = _panel_pixels(shape, size)
    return values.shape[0] <= round(height) and values.shape[1] <= round(width)


def _lay_out(count: int, shape: float, size: int) -> tuple[list[Axes], Axes]:
    """The panels and colour bar of a new figure. A layout engine would draw the figure twice."""
    height, width = _panel_pixels(shape, size)
    columns = min(count, math.ceil(math.sqrt(count * shape)))
    rows = math.ceil(count / columns)
    left, below, above, right = 120, 75, 55, 150
    across, up = left + width, below + height + above
    total = np.array([columns * across + right, max(rows * up, 450)]).round()
    figure = Figure(figsize=tuple(total / _DPI), dpi=_DPI)
    figure.set_layout_engine("none")

    def add(*box: float) -> Axes:
        return figure.add_axes(tuple(np.divide(box, [*total, *total])))

    base = (total[1] - rows * up) / 2 + below
    panels = [
        add(left + index % columns * across, base + (rows - 1 - index // columns) * up, width, height)
        for index in range(count)
    ]
    return panels, add(columns * across + 25, below, 22, total[1] - below - above)
