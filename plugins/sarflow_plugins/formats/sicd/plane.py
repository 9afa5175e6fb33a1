"""Lays an image out as a SICD must be: on a plane that faces up, with rows that run away from the radar."""

from __future__ import annotations

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

import sarflow as sf
from sarflow.plugin import Beam, Complex, Real
from sarflow_plugins.formats._common.georeferencing import Strip, spacing_of
from sarflow_plugins.formats.nga.collection import Motion

_USE_A_GRID = "Focus on a level Cartesian grid (--x and --y, or --spacing), or save as .tif or .zarr."


@dataclass(frozen=True, eq=False)
class Plane:
    pixels: da.Array
    """`(row, column)`."""
    offsets: tuple[Real, Real]
    """The metres from `scp` of each row, and of each column."""
    spacing: Real
    scp: Real
    """The scene centre point, which is the position of one pixel."""
    axes: Real
    """The unit vectors `(2, xyz)` in which the row and the column count rise."""
    dims: tuple[str, str]
    """The image's own dimensions that became the rows and the columns."""
    signs: tuple[int, int]
    """−1 where the image's own coordinate falls as the offset rises."""
    centre: tuple[float, float]
    """The image's own coordinates of `scp`."""
    strip: Strip | None
    """If there is one, this is the slant plane through its track, and otherwise the ground."""

    @classmethod
    def of(cls, image: xr.Dataset, motion: Motion, beam: Beam | None) -> Plane:
        pixels = image["image"]
        if "bearing" in pixels.dims:
            raise sf.SarflowError(f"SICD has no polar grid. {_USE_A_GRID}")
        if "height" in image.variables:
            raise sf.SarflowError(f"A SICD lies in a plane, and this image lies on a DEM. {_USE_A_GRID}")
        steps = {str(dim): spacing_of(image, str(dim), "SICD") for dim in pixels.dims}
        centre = {dim: float(image[dim][image.sizes[dim] // 2]) for dim in steps}
        strip, scp, directions = _slant(image, centre) if "azimuth" in steps else _level(image)
        gain = beam.gain(scp[None])[:, 0] + 1e-9 if beam else np.ones(len(motion.time))
        look = scp - motion.position[:, np.searchsorted(np.cumsum(gain), gain.sum() / 2)].mean(axis=0)
        row, column = ("range", "azimuth") if strip else sorted(steps, key=lambda dim: -abs(directions[dim] @ look))
        row_sign = 1 if directions[row] @ look >= 0 else -1
        signs = row_sign, row_sign if np.cross(directions[row], directions[column])[2] >= 0 else -row_sign
        offsets = []
        for dim, sign in zip((row, column), signs, strict=True):
            order = slice(None, None, sign if steps[dim] > 0 else -sign)
            pixels = pixels.isel({dim: order})
            offsets.append((sign * steps[dim] * (np.arange(image.sizes[dim]) - image.sizes[dim] // 2))[order])
        return cls(
            pixels=pixels.transpose(row, column).data,
            offsets=(offsets[0], offsets[1]),
            spacing=np.abs([steps[row], steps[column]]),
            scp=scp,
            axes=np.array([signs[0] * directions[row], signs[1] * directions[column]]),
            dims=(row, column),
            signs=signs,
            centre=(centre[row], centre[column]),
            strip=strip,
        )

    @property
    def corners(self) -> Real:
        """`(4, xyz)`, on the ground, from the first row's first column round to the last row's."""
        rows, columns = self.offsets[0][[0, 0, -1, -1]], self.offsets[1][[0, -1, -1, 0]]
        if self.strip is None:
            return self.points(rows, columns)
        return self.strip.ground(self.centre[1] + self.signs[1] * columns, self.centre[0] + self.signs[0] * rows)

    def points(self, rows: Real, columns: Real) -> Real:
        """The positions `(..., xyz)` of some offsets."""
        return self.scp + np.stack([rows, columns], axis=-1) @ self.axes


def _level(image: xr.Dataset) -> tuple[None, Real, dict[str, Real]]:
    return None, sf.Grid.of(image).centre(), dict(zip("xy", np.eye(3), strict=False))


def _slant(image: xr.Dataset, centre: dict[str, float]) -> tuple[Strip, Real, dict[str, Real]]:
    """The strip, the position of its `centre`, and the direction of each of its dimensions there."""
    if (strip := Strip.of(image)) is None:
        raise sf.SarflowError(f"Without a boresight, this strip does not say on which side it lies. {_USE_A_GRID}")
    azimuth, distance = np.array([centre["azimuth"]]), np.array([centre["range"]])
    scp = strip.ground(azimuth, distance)[0]
    if abs(scp[2]) > 1e-6 * centre["range"]:
        raise sf.SarflowError(f"The middle of this strip does not reach the ground at z = 0. {_USE_A_GRID}")
    return strip, scp, {"azimuth": strip.heading, "range": (scp - strip.nearest(azimuth)[0]) / centre["range"]}


def modulated(pixels: da.Array, offsets: tuple[Real, Real], frequency: Real) -> da.Array:
    """`pixels` times a plane wave of `frequency(2)` cycles a metre along rows and columns."""
    rows, columns = (_phasor(offset * each) for offset, each in zip(offsets, frequency, strict=True))
    return (pixels * rows[:, None] * columns).astype(np.complex64)


def _phasor(cycles: Real) -> Complex:
    return np.exp(2j * np.pi * cycles).astype(np.complex64)
