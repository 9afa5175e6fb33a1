"""One channel of an image: where its pixels lie, and how to read a few of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow._core.base.arrays import Complex, Real, real_array
from sarflow._core.base.errors import SarflowError
from sarflow._core.metrics.pixels import Image, by_bands, labels_of, pixels_of, require_finite
from sarflow._core.radar.images import LAYOUTS

Near = Mapping[str, float] | Sequence[float] | None
Index = NDArray[np.intp]


@dataclass(frozen=True)
class Plane:
    """Pixels on two even axes. Pairs are (row, column) throughout, and a *place* is a fractional pixel index."""

    pixels: Any
    dims: tuple[str, str]
    start: Real
    step: Real
    units: tuple[str, str]
    metric: str
    """The name of the measure, for messages."""

    @classmethod
    def of(cls, image: Image, metric: str) -> Plane:
        """A bare array is taken as (azimuth, range), and an axis without coordinates counts pixels."""
        pixels, labels = pixels_of(image, metric), labels_of(image)
        if labels is not None and labels.sizes.get("channel", 1) > 1:
            raise SarflowError(
                f"{metric} measures one channel, but the image has {labels.sizes['channel']}. "
                "Select one, as in image.isel(channel=0)."
            )
        kept = [axis for axis, length in enumerate(pixels.shape) if length > 1]
        if len(kept) != 2:
            raise SarflowError(
                f"{metric} needs one channel with several pixels along each of two dimensions, "
                f"not an image of shape {pixels.shape}."
            )
        pixels = pixels.squeeze()
        if labels is None:
            return cls(pixels, ("azimuth", "range"), np.zeros(2), np.ones(2), ("pixels", "pixels"), metric)
        names = [labels.dims[axis] for axis in kept]
        if tuple(names[::-1]) in LAYOUTS:
            pixels, names = pixels.T, names[::-1]
        start, step, units = zip(*(_axis(labels, name, metric) for name in names), strict=True)
        return cls(pixels, (str(names[0]), str(names[1])), np.array(start), np.array(step), units, metric)

    @property
    def last(self) -> Index:
        """The index of the last pixel."""
        return np.array(self.pixels.shape) - 1

    @property
    def is_polar(self) -> bool:
        return self.dims == ("bearing", "range") and "pixels" not in self.units

    def coordinates(self, place: Any) -> Real:
        return self.start + self.step * place

    def describe(self, place: Any) -> str:
        return ", ".join(f"{dim} = {value:.6g}" for dim, value in zip(self.dims, self.coordinates(place), strict=True))

    def pitch(self, place: Any) -> Real:
        """The signed size in metres of the pixel at `place`."""
        return self.step * (np.radians(self.coordinates(place)[1]) if self.is_polar else 1, 1)

    def metres(self, rows: Any, columns: Any) -> tuple[Real, Real]:
        """Places as (up, across) in metres: on a polar image, y and x from the pole."""
        up, across = self.start[0] + self.step[0] * rows, self.start[1] + self.step[1] * columns
        if self.is_polar:
            return across * np.sin(np.radians(up)), across * np.cos(np.radians(up))
        return up, across

    def pixel(self, near: Near) -> Index:
        """The pixel at the coordinates `near`."""
        example = f"near={{{self.dims[0]!r}: ..., {self.dims[1]!r}: ...}}"
        if isinstance(near, Mapping):
            if set(near) != set(self.dims):
                raise SarflowError(f"near must name both of the image's dimensions: {example}, not {near!r:.60}.")
            near = [near[dim] for dim in self.dims]
        elif self.dims == ("y", "x"):
            raise SarflowError(f"A bare pair could mean (x, y) or (y, x). Give {example}.")
        wanted = real_array("near", near)
        if wanted.shape != (2,):
            raise SarflowError(f"near must be one position: {example}.")
        if self.is_polar:
            middle = self.coordinates(self.last / 2)[0]
            wanted[0] = (wanted[0] - middle + 180) % 360 + middle - 180
        index = np.rint((wanted - self.start) / self.step)
        if (index < 0).any() or (index > self.last).any():
            raise SarflowError(
                f"near lies outside the image, which runs from {self.describe(0)} to {self.describe(self.last)}."
            )
        return index.astype(np.intp)

    def read(self, centres: Sequence[Index], radius: Any) -> list[tuple[Complex, Index]]:
        """The pixels within `radius` of each centre, as far as the image goes, and the index of the first."""
        reach = np.ceil(np.minimum(radius, self.last)).astype(np.intp)
        boxes = [(np.maximum(centre - reach, 0), centre + reach + 1) for centre in centres]
        parts = [self.pixels[low[0] : high[0], low[1] : high[1]] for low, high in boxes]
        if isinstance(self.pixels, da.Array):
            parts = dask.compute(*parts)
        for part in parts:
            require_finite(part, self.metric)
        return [(np.array(part, np.complex128, order="C"), low) for part, (low, _) in zip(parts, boxes, strict=True)]


def brightest(pixels: Any) -> tuple[Index, float]:
    """The index and magnitude of the brightest of 2-D `pixels`, or of a NaN, found a chunk at a time."""
    found = np.array(by_bands(pixels, _brightest))
    magnitude, *index = found[found[:, 0].argmax()]
    return np.array(index, dtype=np.intp), float(magnitude)


def _axis(labels: xr.DataArray, name: Any, metric: str) -> tuple[float, float, str]:
    if name not in labels.coords:
        return 0.0, 1.0, "pixels"
    axis = labels.coords.variables[name]
    values = real_array(f"The {name} coordinate", axis.values)
    step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = np.finfo(axis.dtype).eps * np.abs(values).max() if axis.dtype.kind == "f" else 0
    if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > abs(step) / 100 + rounding:
        raise SarflowError(f"{metric} needs evenly spaced pixels, but the {name} coordinate is uneven or out of order.")
    return values[0], step, "deg" if name == "bearing" else str(axis.attrs.get("units", "m"))


def _brightest(magnitude: Real, top: int, left: int) -> tuple[float, int, int]:
    row, column = divmod(int(magnitude.argmax()), magnitude.shape[1])
    return float(magnitude[row, column]), top + row, left + column
