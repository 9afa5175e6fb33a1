"""Backprojection as an operator."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from sarflow.plugin import Band, Beam, Complex, Imaging, Operator, Real, chunk_bytes, in_threads
from sarflow_plugins.focusers.backprojection.engine import Engine
from sarflow_plugins.focusers.backprojection.graph import Adjoint, Forward, sizes
from sarflow_plugins.focusers.backprojection.parts import ProfileParts, patch_points, share, sum_in_threads
from sarflow_plugins.focusers.backprojection.pulses import Pulses, compress, compress_adjoint
from sarflow_plugins.focusers.backprojection.torch_engine import TorchEngine


class Backprojection(Operator):
    """`image(x) = Σ_p Σ_f weight · gain_p(x) · signal[p, f] · exp(4jπ f (R_p(x) − reference_range_p)/c)`.

    The weights are the window, scaled so that a unit scatterer that every pulse sees has amplitude 1.
    """

    forward_tasks: ClassVar[Any] = Forward
    adjoint_tasks: ClassVar[Any] = Adjoint

    def __init__(self, history: xr.Dataset, imaging: Imaging, tile: int | None, pulse_block: int | None) -> None:
        assert imaging.grid is not None
        pulses, samples = history["signal"].shape
        super().__init__((pulses, samples), imaging.grid.coords)
        self.grid, self.pulses = imaging.grid, Pulses.of(history)
        self.pulse_weights, self.sample_weights = _weights(history, imaging)
        self.device, budget = imaging.device, chunk_bytes()
        self.engine = TorchEngine(self.device, self.device.kind == "cuda") if self.device.uses_torch else Engine()
        # Small tiles spread a small image over the threads, and large ones keep a large image's graph short.
        natural = 2 ** np.ceil(np.log2(np.sqrt(np.prod(self.grid.shape, dtype=float)) / 8))
        tile = tile or int(min(max(natural, 512), 2 ** np.floor(np.log2(budget / 8) / 2)))
        self.rows, self.columns = ([slice(s, min(s + tile, n)) for s in range(0, n, tile)] for n in self.grid.shape)
        most = pulse_block or max(min(budget // (8 * self.pulses.period), max(-(-pulses // 4), 64)), 1)
        self.blocks = even_slices(pulses, most)
        grid = self.grid.coords, self.grid.height, self.grid.origin
        geometry = self.pulses.records.tobytes(), self.pulses.period, self.pulses.beam_null
        self.token = tokenize(grid, geometry, self.pulse_weights, self.sample_weights, tile, most, self.device)

    def __dask_tokenize__(self) -> str:
        return self.token

    def parts(self, signal: da.Array, patches: Any) -> Any:
        points = dask.delayed(patch_points, pure=True)(dask.delayed(self.grid, pure=True, traverse=False), patches)
        shares = []
        for block, samples in zip(self.blocks, signal.rechunk((sizes(self.blocks), -1)).to_delayed().flat, strict=True):
            weights = self.pulse_weights[block], self.sample_weights
            profiles = dask.delayed(compress, pure=True)(samples, *weights, self.pulses.period)
            shares.append(dask.delayed(share, pure=True)(profiles, self.pulses[block], points))
        return dask.delayed(ProfileParts, pure=True)(points, shares, self.engine)

    def _compress(self, signal: Complex, block: slice) -> Complex:
        return compress(signal[block], self.pulse_weights[block], self.sample_weights, self.pulses.period)

    def _forward(self, signal: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            return self.engine.add_block(None, (self._compress(signal, block), self.pulses[block]), self.grid)

        return sum_in_threads(of_block, self.blocks)

    def _adjoint(self, image: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            profiles = self.engine.add_tile(None, image, self.pulses[block], self.grid)
            return compress_adjoint(profiles, self.pulse_weights[block], self.sample_weights)

        return np.concatenate(in_threads(of_block, self.blocks))

    def _forward_graph(self, signal: da.Array) -> da.Array:
        signal = signal.rechunk((sizes(self.blocks), -1))
        return self.forward_tasks(self, signal).array(signal)

    def _adjoint_graph(self, image: da.Array) -> da.Array:
        image = image.rechunk((sizes(self.rows), sizes(self.columns)))
        return self.adjoint_tasks(self, image).array(image)


def _weights(history: xr.Dataset, imaging: Imaging) -> tuple[Real, Real]:
    pulses, samples = history["signal"].shape
    window, grid, beam = imaging.window, imaging.grid, Beam.of(history)
    assert grid is not None
    across: Real = np.ones(pulses)
    along: Real = np.ones(samples)
    share = 1.0
    if window:
        # The window lies over the echo of the grid's centre, which fills only part of a deskewed sweep.
        band = Band.of(history)
        share = 1 - band.lead / samples
        distance = np.mean(
            [np.linalg.norm(history[name].values - grid.centre(), axis=1) for name in ("tx_position", "rx_position")]
        )
        offset = (band.center_at(float(distance)) - band.center_frequency) / band.step.mean()
        along = window.at((np.arange(samples) - (samples - 1) / 2 - offset) / (share * samples))
    # Where the beam moves over the scene it is each point's taper, and a window would darken the ends.
    if window and (beam is None or beam.stares_at(grid.centre())):
        across = window.samples(pulses)
    return across, along * share / (along.sum() * across.sum())


def even_slices(count: int, most: int) -> list[slice]:
    edges = np.linspace(0, count, -(-count // most) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
