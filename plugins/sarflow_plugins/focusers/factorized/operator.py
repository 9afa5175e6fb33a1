"""Factorized backprojection as an operator."""

from __future__ import annotations

import bisect
import functools
from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from sarflow.plugin import Complex, Imaging, Operator, in_threads
from sarflow_plugins.focusers.backprojection.operator import Backprojection, even_slices
from sarflow_plugins.focusers.backprojection.pulses import OVERSAMPLING, compress_adjoint
from sarflow_plugins.focusers.factorized.cost import Estimate, estimate
from sarflow_plugins.focusers.factorized.graph import Adjoint, Forward
from sarflow_plugins.focusers.factorized.lattice import Lattice
from sarflow_plugins.focusers.factorized.parts import FactorizedParts
from sarflow_plugins.focusers.factorized.plans import Route
from sarflow_plugins.focusers.factorized.tree import Tree

# What interpolating the range profiles costs in accuracy, with or without stages.
_KERNEL_ERROR = 10 ** (-65 / 10)
# The skeletons' errors are estimates, so they are given only this share of what is left.
_CAUTION = 0.5
# The range profiles of one block, and those of one span within a tile's reach if no pulse can be dropped.
_BLOCK_BYTES, _SPAN_BYTES = 2**24, 2**27


def operator(history: xr.Dataset, imaging: Imaging, accuracy_db: float, tile: int | None) -> Operator:
    """The factorized operator, or the direct one where no stage would pay or be accurate enough."""
    assert imaging.grid is not None
    tolerance = _CAUTION * (10 ** (accuracy_db / 10) - _KERNEL_ERROR)
    guess = estimate(history, imaging.grid, tile)
    if tolerance > 0 and guess.pays:
        return Factorized(history, imaging, tolerance, guess)
    return Backprojection(history, imaging, tile, None)


class Factorized(Backprojection):
    """`Backprojection`, with an added error of about `tolerance` times the image's energy."""

    forward_tasks, adjoint_tasks = Forward, Adjoint

    def __init__(self, history: xr.Dataset, imaging: Imaging, tolerance: float, guess: Estimate) -> None:
        block = max(_BLOCK_BYTES // (8 * OVERSAMPLING * history.sizes["sample"]), 192)
        super().__init__(history, imaging, guess.tile, block)
        self.tolerance, self.lattice = tolerance, Lattice.of(self.pulses)
        self.spans = even_slices(len(self.blocks), max(int(_SPAN_BYTES / (8 * (guess.tile_bins + 128) * block)), 1))
        """The blocks that go down a tile's tree together."""
        self.token = tokenize(self.token, tolerance)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_routes"}

    def span_of(self, block: int) -> int:
        return bisect.bisect(self.spans, block, key=lambda span: span.stop)

    @functools.cached_property
    def _routes(self) -> list[list[tuple[tuple[slice, slice], Route]]]:
        """For each span, every tile and its route. An iteration in memory plans them once."""

        def of_tile(tile: tuple[slice, slice]) -> list[tuple[tuple[slice, slice], Route]]:
            tree = Tree.of(self.grid.crop(*tile), self.pulses, self.lattice)
            spans = ([self.pulses[block] for block in self.blocks[span]] for span in self.spans)
            return [(tile, Route(tree, blocks, self.tolerance)) for blocks in spans]

        return [list(span) for span in zip(*in_threads(of_tile, list(product(self.rows, self.columns))), strict=True)]

    def parts(self, signal: da.Array, patches: Any) -> Any:
        grid = dask.delayed(self.grid, pure=True, traverse=False)
        return dask.delayed(FactorizedParts, pure=True)(super().parts(signal, patches), grid, patches, self.tolerance)

    def _forward(self, signal: Complex) -> Complex:
        def add(profiles: list[Complex], job: tuple[tuple[slice, slice], Route]) -> None:
            image[job[0]] += job[1].forward(profiles)

        image = np.zeros(self.image_shape, np.complex64)
        for span, routes in zip(self.spans, self._routes, strict=True):
            profiles = in_threads(functools.partial(self._compress, signal), self.blocks[span])
            in_threads(functools.partial(add, profiles), routes)
        return image

    def _adjoint(self, image: Complex) -> Complex:
        def of_block(job: tuple[slice, Any]) -> None:
            block, shares = job
            profiles = np.zeros((block.stop - block.start, self.pulses.period), np.complex64)
            for kept, intake in shares:
                intake.add_adjoint(profiles, kept)
            signal[block] = compress_adjoint(profiles, self.pulse_weights[block], self.sample_weights)

        signal = np.empty(self.signal_shape, np.complex64)
        for span, routes in zip(self.spans, self._routes, strict=True):
            by_tile = in_threads(lambda job: job[1].ascend(image[job[0]]), routes)
            in_threads(of_block, list(zip(self.blocks[span], zip(*by_tile, strict=True), strict=True)))
        return signal
