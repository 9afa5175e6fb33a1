"""Backprojection as an operator."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from sarflow.plugin import Complex, Operator, in_threads
from sarflow_plugins.focusers.backprojection.graph import Adjoint, Forward
from sarflow_plugins.focusers.backprojection.partition import Partition, sizes
from sarflow_plugins.focusers.backprojection.parts import ProfileParts, patch_points, share, sum_in_threads
from sarflow_plugins.focusers.backprojection.pulses import compress, compress_adjoint


class Backprojection(Operator):
    """The sum of `formula.py`, by the kernels."""

    forward_tasks: Any = Forward
    adjoint_tasks: Any = Adjoint

    def __init__(self, work: Partition) -> None:
        super().__init__((len(work.pulses), len(work.sample_weights)), work.grid.coords)
        self.work, self.device = work, work.device

    def __dask_tokenize__(self) -> str:
        return self.work.token

    def parts(self, signal: da.Array, patches: Any) -> Any:
        work, shares = self.work, []
        points = dask.delayed(patch_points, pure=True)(dask.delayed(work.grid, pure=True, traverse=False), patches)
        for block, samples in zip(work.blocks, signal.rechunk((sizes(work.blocks), -1)).to_delayed().flat, strict=True):
            profiles = dask.delayed(compress, pure=True)(samples, *work.weights(block), work.pulses.period)
            shares.append(dask.delayed(share, pure=True)(profiles, work.pulses[block], points))
        return dask.delayed(ProfileParts, pure=True)(points, shares, work.engine)

    def _forward(self, signal: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            return work.engine.add_block(None, (work.compress(signal, block), work.pulses[block]), work.grid)

        work = self.work
        return sum_in_threads(of_block, work.blocks)

    def _adjoint(self, image: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            profiles = self.work.engine.add_tile(None, image, self.work.pulses[block], self.work.grid)
            return compress_adjoint(profiles, *self.work.weights(block))

        return np.concatenate(in_threads(of_block, self.work.blocks))

    def _forward_graph(self, signal: da.Array) -> da.Array:
        return self.forward_tasks.array(self.work, signal)

    def _adjoint_graph(self, image: da.Array) -> da.Array:
        return self.adjoint_tasks.array(self.work, image)
