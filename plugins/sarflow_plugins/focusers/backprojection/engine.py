"""The work of one task on the CPU: a tile of the grid against a block of pulses."""

from collections.abc import Iterator

import numpy as np

from sarflow import Grid
from sarflow.plugin import Complex, Real
from sarflow_plugins.focusers.backprojection import kernel
from sarflow_plugins.focusers.backprojection.pulses import Pulses

# The side of the pieces whose pixel positions are held at once.
_PIECE = 512


class Engine:
    """It holds no data, so tasks can carry its methods."""

    def ball(self, tile: Grid) -> tuple[Real, float]:
        """A centre and a radius that enclose the tile."""
        centres, radii = zip(*(kernel.bounding_ball(points) for _, points in pieces(tile)), strict=True)
        centre = np.mean(centres, axis=0)
        return centre, float(np.max(np.linalg.norm(centres - centre, axis=1) + radii))

    def add_block(self, earlier: Complex | None, part: tuple[Complex, Pulses], tile: Grid) -> Complex:
        """`earlier` plus the tile's image of some range profiles."""
        image = np.zeros(tile.shape, np.complex64) if earlier is None else earlier.copy()
        for piece, points in pieces(tile):
            kernel.backproject(*part, points, image[piece])
        return image

    def add_tile(self, earlier: Complex | None, image: Complex, pulses: Pulses, tile: Grid) -> Complex:
        """`earlier` plus the range profiles that the adjoint makes of the tile's `image`."""
        profiles = np.zeros((len(pulses), pulses.period), np.complex64) if earlier is None else earlier.copy()
        for piece, points in pieces(tile):
            kernel.project(profiles, pulses, points, image[piece])
        return profiles

    def backproject(self, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
        """Add to `image` every pulse's part at `points(row, column, xyz)`."""
        kernel.backproject(profiles, pulses, points, image)

    def correlate(self, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
        """`Σ_x conj(image(x)) · part(x)` for each pulse."""
        return kernel.correlate(profiles, pulses, points, image)


def pieces(tile: Grid) -> Iterator[tuple[tuple[slice, slice], Real]]:
    for top in range(0, tile.shape[0], _PIECE):
        for left in range(0, tile.shape[1], _PIECE):
            piece = slice(top, top + _PIECE), slice(left, left + _PIECE)
            yield piece, tile.crop(*piece).points()
