"""Lays the cells of an image out on the even raster that a screen shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError


@dataclass(frozen=True)
class Raster:
    """Power (channel, up, across), NaN outside the image, and its (left, right, bottom, top)."""

    values: Real
    extent: tuple[float, float, float, float]


def pixel_edges(name: str, centres: Real) -> Real:
    """The n + 1 edges of the n pixels along the dimension `name`."""
    steps = np.diff(centres)
    if not np.isfinite(centres).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise SarflowError(f"The {name} coordinate must be finite and in order. Use image.sortby({name!r}).")
    if not steps.size:
        return centres + np.array([-0.5, 0.5])
    return np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])


def rectangular(values: Real, up: Real, across: Real, size: int) -> Raster:
    """The raster of `values` (channel, up, across) in cells with edges `up` and `across`."""
    for axis, edges in ((1, up), (2, across)):
        widths = np.abs(np.diff(edges))
        # The last cell of a reduced image may be short, which moves nothing by as much as a screen pixel.
        if np.allclose(widths[:-1], widths[0], rtol=1e-3, atol=0):
            values = values if edges[0] < edges[-1] else np.flip(values, axis)
            continue
        # Uneven cells are repeated on a raster that is fine enough for the narrowest.
        count = round(min(widths.sum() / widths.min(), 2 * size))
        values = values.take(_cell(edges, _centres(edges.min(), edges.max(), count)), axis=axis)
    return Raster(values, (across.min(), across.max(), up.min(), up.max()))


def polar(values: Real, bearing_deg: Real, ranges: Real, origin: Real, size: int) -> Raster:
    """The x/y raster of `values` (channel, bearing, range) in cells with edges `bearing_deg` and `ranges`."""
    first, last, near, far = bearing_deg.min(), bearing_deg.max(), max(ranges.min(), 0.0), ranges.max()
    # A sector reaches furthest at its corners and at the points of the compass.
    extremes = np.radians([first, last, *np.arange(np.ceil(first / 90) * 90, min(last, first + 360), 90)])
    outline = np.outer([near, far], np.exp(1j * extremes))
    left, right, bottom, top = outline.real.min(), outline.real.max(), outline.imag.min(), outline.imag.max()
    x, y = _centres(left, right, size), _centres(bottom, top, size)[:, None]
    distance = np.sqrt(x**2 + y**2)
    bearing = first + (np.degrees(np.arctan2(y, x)) - first) % 360
    shown = values[:, _cell(bearing_deg, bearing), _cell(ranges, distance)]
    shown[:, (bearing > last) | (distance < near) | (distance > far)] = np.nan

    # A screen pixel that holds several cells shows their mean, or a sharp point could fall between samples.
    centres = np.outer(np.exp(1j * np.radians(_middles(bearing_deg))), _middles(ranges)).ravel()
    row, column = (
        np.clip((place - low) * (size / (high - low)), 0, size - 1).astype(np.intp)
        for place, low, high in ((centres.imag, bottom, top), (centres.real, left, right))
    )
    index = row * size + column
    counts = np.bincount(index, minlength=size**2).reshape(size, size)
    for panel, cells in zip(shown, values, strict=True):
        sums = np.bincount(index, cells.ravel(), size**2).reshape(size, size)
        np.divide(sums, counts, out=panel, where=counts > 0)
    return Raster(shown, (origin[0] + left, origin[0] + right, origin[1] + bottom, origin[1] + top))


def _middles(edges: Real) -> Real:
    return (edges[:-1] + edges[1:]) / 2


def _centres(start: float, stop: float, count: int) -> Real:
    return start + (np.arange(count) + 0.5) * ((stop - start) / count)


def _cell(edges: Real, points: Real) -> NDArray[np.intp]:
    """The index of the cell that holds each point, or of the nearest. `edges` may rise or fall."""
    return np.digitize(points, edges[1:-1]) if edges[0] < edges[-1] else np.searchsorted(-edges[1:-1], -points)
