"""One image's work, cut into tiles of pixels and blocks of pulses."""

from itertools import pairwise

import numpy as np
import xarray as xr
from dask.base import tokenize

from sarflow.plugin import Complex, Imaging, Real, chunk_bytes
from sarflow_plugins.focusers.backprojection import formula
from sarflow_plugins.focusers.backprojection.engine import Engine, TorchEngine
from sarflow_plugins.focusers.backprojection.pulses import Pulses, compress


class Partition:
    def __init__(
        self, phase_history: xr.Dataset, pulses: Pulses, imaging: Imaging, tile: int | None, pulse_block: int | None
    ) -> None:
        assert imaging.grid is not None
        self.grid, self.pulses, self.device, budget = imaging.grid, pulses, imaging.device, chunk_bytes()
        self.pulse_weights, self.sample_weights = formula.weights(phase_history, self.grid, imaging.window)
        self.engine = TorchEngine(self.device) if self.device.uses_torch else Engine()
        # Small tiles spread a small image over the threads, and large ones keep a large image's graph short.
        natural = 2 ** np.ceil(np.log2(np.sqrt(np.prod(self.grid.shape, dtype=float)) / 8))
        tile = tile or int(min(max(natural, 512), 2 ** np.floor(np.log2(budget / 8) / 2)))
        self.rows, self.columns = ([slice(s, min(s + tile, n)) for s in range(0, n, tile)] for n in self.grid.shape)
        most = pulse_block or max(min(budget // (8 * pulses.period), max(-(-len(pulses) // 4), 64)), 1)
        self.blocks = even_slices(len(pulses), most)
        self.token = tokenize(pulses.token(self.grid), self.pulse_weights, self.sample_weights, tile, most, self.device)

    def weights(self, block: slice) -> tuple[Real, Real]:
        return self.pulse_weights[block], self.sample_weights

    def compress(self, signal: Complex, block: slice) -> Complex:
        return compress(signal[block], *self.weights(block), self.pulses.period)


def even_slices(count: int, most: int) -> list[slice]:
    edges = np.linspace(0, count, -(-count // most) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def sizes(slices: list[slice]) -> tuple[int, ...]:
    return tuple(each.stop - each.start for each in slices)
