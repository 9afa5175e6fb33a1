"""The pulses of a factorized image as its `Parts`, for autofocus."""

from collections.abc import Sequence

import numpy as np

from sarflow import Grid
from sarflow.plugin import Complex, Indices, Parts, Patch, in_threads
from sarflow_plugins.focusers.backprojection.partition import even_slices
from sarflow_plugins.focusers.backprojection.parts import ProfileParts
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.axes import RangeAxis
from sarflow_plugins.focusers.factorized.route import Route
from sarflow_plugins.focusers.factorized.tree import Tree

# A patch is cut into bands of about this many rows, so that one large patch gives every thread work.
_BAND = 256


class FactorizedParts(Parts):
    """Takes the range bins that `direct` holds for each patch down a tree, which is planned once."""

    def __init__(self, direct: ProfileParts, grid: Grid, patches: Sequence[Patch], tolerance: float) -> None:
        self.direct, self.count, self.shape = direct, direct.count, direct.shape

        def plan(band: tuple[int, slice]) -> Route:
            (rows, columns), blocks = patches[band[0]], [block[band[0]][1] for block in direct.shares]
            whole = Pulses.join(blocks)
            return Route(Tree.of(grid.crop(rows[band[1]], columns), whole, RangeAxis.of(whole)), blocks, tolerance)

        bands = [(index, rows) for index, patch in enumerate(patches) for rows in even_slices(len(patch[0]), _BAND)]
        self.bands = list(zip(bands, in_threads(plan, bands), strict=True))

    def combine(self, weights: Complex) -> Complex:
        scales = np.split(weights.astype(np.complex64)[:, None], self.direct.starts[1:-1])

        def of_band(job: tuple[tuple[int, slice], Route]) -> Complex:
            (patch, _), route = job
            return route.forward(
                [block[patch][0] * scale for block, scale in zip(self.direct.shares, scales, strict=True)]
            )

        return np.concatenate(in_threads(of_band, self.bands))

    def correlate(self, image: Complex) -> Complex:
        def of_band(job: tuple[tuple[int, slice], Route]) -> Complex:
            (patch, rows), route = job
            sums = []
            for block, (kept, intake) in zip(
                self.direct.shares, route.ascend(image[self.direct.tops[patch] :][rows]), strict=True
            ):
                profiles = np.zeros_like(block[patch][0])
                intake.add_adjoint(profiles, kept)
                sums.append(np.vecdot(profiles, block[patch][0]))
            return np.concatenate(sums)

        return np.sum(in_threads(of_band, self.bands), axis=0, dtype=np.complex128)

    def sample(self, rows: Indices, columns: Indices) -> Complex:
        return self.direct.sample(rows, columns)
