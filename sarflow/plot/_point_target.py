"""The picture of a point's response."""

import numpy as np
from matplotlib.figure import Figure

from sarflow._core.base.arrays import Real
from sarflow._core.metrics.pixels import Image
from sarflow._core.metrics.plane import Near, Plane
from sarflow._core.metrics.point_target import EXTENT, directions, measure
from sarflow._core.metrics.response import Response

_SAMPLES = 321


def point_target(image: Image, near: Near = None, *, align: bool = False, extent: float = EXTENT) -> Figure:
    """Draw the interpolated chip around a point, and both cuts with their figures.

    The arguments are those of `sf.metrics.point_target`.
    """
    response = Response(Plane.of(image, "plot.point_target"), near)
    result, cuts = measure(response, directions(response, align), extent)
    response.warn()
    plane = response.plane
    # Low sidelobes need a deeper scale to be seen at all.
    floor = float(np.clip(np.nan_to_num(min(result.pslr_db.values()), nan=-30) - 30, -100, -45))

    figure = Figure(figsize=(12, 5.6), dpi=110, layout="constrained")
    layout = figure.add_gridspec(2, 2)
    panel = figure.add_subplot(layout[:, 0])
    radius = extent * np.abs([cut.direction for cut in cuts]).max(axis=0)
    places = np.linspace(
        np.maximum(response.place - radius, 0), np.minimum(response.place + radius, plane.last), _SAMPLES
    )
    magnitude = np.abs(response.chip.grid(*places.T)) * (response.chip.scale / abs(result.peak))
    (bottom, left), (top, right) = plane.coordinates(places[[0, -1]] + np.outer((-0.5, 0.5), places[1] - places[0]))
    is_true_shape = plane.units[0] == plane.units[1] and 1 / 3 < abs((top - bottom) / (right - left)) < 3
    drawn = panel.imshow(
        _decibels(magnitude),
        extent=(left, right, bottom, top),
        origin="lower",
        cmap="gray",
        vmin=floor,
        vmax=0,
        aspect="equal" if is_true_shape else "auto",
    )
    figure.colorbar(drawn, ax=panel, label="power (dB relative to the peak)")
    panel.set(xlim=sorted((left, right)), ylim=sorted((bottom, top)))
    panel.grid(False)
    panel.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    panel.set_ylabel(f"{plane.dims[0]} ({plane.units[0]})", parse_math=False)
    panel.set_xlabel(f"{plane.dims[1]} ({plane.units[1]})", parse_math=False)
    where = ", ".join(f"{dim} = {_rounded(result.position[dim], result.width[dim])}" for dim in plane.dims[::-1])
    panel.set_title(f"magnitude {abs(result.peak):.4g} at {where}", parse_math=False, fontsize="medium")

    for row, axis in enumerate((1, 0)):
        dim, unit, cut, colour = plane.dims[axis], plane.units[axis], cuts[axis], f"C{row}"
        ends = plane.coordinates(response.place + np.outer(cut.offsets[[0, -1]], cut.direction))
        panel.plot(ends[:, 1], ends[:, 0], color=colour, linewidth=0.8, linestyle="--")
        graph = figure.add_subplot(layout[row, 1])
        graph.plot(cut.offsets * result.width[dim] * np.sign(plane.step[axis]), _decibels(cut.magnitude), color=colour)
        graph.axhline(result.pslr_db[dim], color="gray", linewidth=0.8, linestyle=":")
        graph.set(ylim=(floor, max(0, result.pslr_db[dim]) + 3), ylabel="power (dB)")
        graph.margins(x=0)
        tilt = f", tilted {result.tilt_deg[dim]:.1f}°" if result.tilt_deg[dim] else ""
        graph.set_xlabel(f"{dim} from the peak ({unit}){tilt}", parse_math=False)
        graph.set_title(
            f"width {result.width[dim]:.4g} {unit}, PSLR {result.pslr_db[dim]:.2f} dB, "
            f"ISLR {result.islr_db[dim]:.2f} dB",
            parse_math=False,
            fontsize="medium",
        )
    return figure


def _decibels(magnitude: Real) -> Real:
    return 20 * np.log10(np.maximum(magnitude, 1e-10))


def _rounded(position: float, width: float) -> str:
    """To a hundredth of the width or better."""
    return f"{position:z.{max(0, 2 - int(np.floor(np.log10(width))))}f}"
