"""Backprojection as an operator, in memory and as a graph over image tiles and pulse blocks."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from sarflow import Grid
from sarflow.plugin import Beam, Complex, Imaging, Operator, Real, in_threads
from sarflow_plugins.focusers.backprojection import kernel
from sarflow_plugins.focusers.backprojection.parts import ProfileParts, patch_points, share, sum_in_threads
from sarflow_plugins.focusers.backprojection.pulses import Pulses, compress, compress_adjoint, cut

# The side of the pieces whose pixel positions are held at once.
_PIECE = 512
_PROFILE_BYTES = 32 * 2**20
# Enough independent work for the threads of a laptop, even for a small image.
_LEAST_CHAINS = 8


class Backprojection(Operator):
    """`image(x) = Σ_p Σ_f weight · gain_p(x) · signal[p, f] · exp(4jπ f (R_p(x) − reference_range_p)/c)`.

    The weights are the window, scaled so that a unit scatterer that every pulse sees has amplitude 1.
    """

    def __init__(self, history: xr.Dataset, imaging: Imaging, tile: int | None, pulse_block: int | None) -> None:
        assert imaging.grid is not None
        pulses, samples = history["signal"].shape
        super().__init__((pulses, samples), imaging.grid.coords)
        self.grid, self.pulses = imaging.grid, Pulses.of(history)
        self.pulse_weights, self.sample_weights = _weights(history, imaging)
        self.tile = tile or int(np.clip(2 ** np.ceil(np.log2(np.sqrt(np.prod(self.grid.shape)) / 8)), 512, 2048))
        most = pulse_block or max(min(_PROFILE_BYTES // (8 * self.pulses.period), max(-(-pulses // 4), 64)), 1)
        self.blocks = _even_slices(pulses, most)

    def parts(self, signal: da.Array, patches: Any) -> Any:
        points = dask.delayed(patch_points, pure=True)(dask.delayed(self.grid, pure=True, traverse=False), patches)
        shares = []
        for block, samples in zip(
            self.blocks, signal.rechunk((_sizes(self.blocks), -1)).to_delayed().flat, strict=True
        ):
            weights = self.pulse_weights[block], self.sample_weights
            profiles = dask.delayed(compress, pure=True)(samples, *weights, self.pulses.period)
            shares.append(dask.delayed(share, pure=True)(profiles, self.pulses[block], points))
        return dask.delayed(ProfileParts, pure=True)(points, shares)

    def _forward(self, signal: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            profiles = compress(signal[block], self.pulse_weights[block], self.sample_weights, self.pulses.period)
            return _add_block(None, (profiles, self.pulses[block]), self.grid)

        return sum_in_threads(of_block, self.blocks)

    def _adjoint(self, image: Complex) -> Complex:
        def of_block(block: slice) -> Complex:
            profiles = _add_tile(None, image, self.pulses[block], self.grid)
            return compress_adjoint(profiles, self.pulse_weights[block], self.sample_weights)

        return np.concatenate(in_threads(of_block, self.blocks))

    def _forward_graph(self, signal: da.Array) -> da.Array:
        signal = signal.rechunk((_sizes(self.blocks), -1))
        token = tokenize(signal, self)
        graph, tiles, chunks = self._shared_nodes(token)
        for b, block in enumerate(self.blocks):
            weights = self.pulse_weights[block], TaskRef(f"weights-{token}")
            _task(
                graph,
                (f"compress-{token}", b),
                compress,
                TaskRef((signal.name, b, 0)),
                *weights,
                self.pulses.period,
            )
        # A tile's blocks are added in a chain, so one partial image a chain is alive, not one a block.
        chains = _even_slices(len(self.blocks), -(-len(self.blocks) * len(tiles) // _LEAST_CHAINS))
        for at, tile in tiles.items():
            ball = _task(graph, (f"ball-{token}", *at), _ball, tile)
            ends = []
            for chain in chains:
                image = None
                for b in range(chain.start, chain.stop):
                    whole = TaskRef((f"compress-{token}", b)), TaskRef((f"pulses-{token}", b))
                    part = _task(graph, (f"cut-{token}", *at, b), cut, *whole, ball)
                    image = _task(graph, (f"backproject-{token}", *at, b), _add_block, image, part, tile)
                ends.append(image)
            _task(graph, (f"image-{token}", *at), _total, *ends)
        return _array(f"image-{token}", graph, chunks, signal)

    def _adjoint_graph(self, image: da.Array) -> da.Array:
        token = tokenize(image, self)
        graph, tiles, chunks = self._shared_nodes(token)
        image = image.rechunk(chunks)
        for b, block in enumerate(self.blocks):
            profiles = None
            for at, tile in tiles.items():
                inputs = TaskRef((image.name, *at)), TaskRef((f"pulses-{token}", b)), tile
                profiles = _task(graph, (f"project-{token}", b, *at), _add_tile, profiles, *inputs)
            weights = self.pulse_weights[block], TaskRef(f"weights-{token}")
            _task(graph, (f"signal-{token}", b, 0), compress_adjoint, profiles, *weights)
        return _array(f"signal-{token}", graph, (_sizes(self.blocks), self.signal_shape[1:]), image)

    def _shared_nodes(self, token: str) -> tuple[dict[Any, Any], dict[tuple[int, int], TaskRef], Any]:
        """A graph of the descriptions that many tasks share, a reference to each tile, and the image's chunks."""
        rows, columns = ([slice(s, min(s + self.tile, n)) for s in range(0, n, self.tile)] for n in self.grid.shape)
        nodes: dict[Any, Any] = {f"weights-{token}": self.sample_weights}
        nodes |= {(f"pulses-{token}", b): self.pulses[block] for b, block in enumerate(self.blocks)}
        tiles = {}
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                nodes[f"tile-{token}", i, j] = self.grid.crop(row, column)
                tiles[i, j] = TaskRef((f"tile-{token}", i, j))
        return (
            {key: DataNode(key, value) for key, value in nodes.items()},
            tiles,
            (_sizes(rows), _sizes(columns)),
        )


def _weights(history: xr.Dataset, imaging: Imaging) -> tuple[Real, Real]:
    pulses, samples = history["signal"].shape
    window, grid, beam = imaging.window, imaging.grid, Beam.of(history)
    assert grid is not None
    across: Real = np.ones(pulses)
    along = window.samples(samples) if window else np.ones(samples)
    # Where the beam moves over the scene it is each point's taper, and a window would darken the ends.
    if window and (beam is None or beam.gain(grid.centre()[None]).min() > 0.5):
        across = window.samples(pulses)
    return across, along / (along.sum() * across.sum())


def _even_slices(count: int, most: int) -> list[slice]:
    edges = np.linspace(0, count, -(-count // most) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _sizes(slices: list[slice]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in slices)


def _task(graph: dict[Any, Any], key: Any, function: Any, *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def _array(name: str, graph: dict[Any, Any], chunks: Any, source: da.Array) -> da.Array:
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[source])
    return da.Array(layers, name, chunks, meta=np.empty((0, 0), np.complex64))


def _pieces(tile: Grid) -> Any:
    for top in range(0, tile.shape[0], _PIECE):
        for left in range(0, tile.shape[1], _PIECE):
            piece = slice(top, top + _PIECE), slice(left, left + _PIECE)
            yield piece, tile.crop(*piece).points()


def _ball(tile: Grid) -> tuple[Real, float]:
    centres, radii = zip(*(kernel.bounding_ball(points) for _, points in _pieces(tile)), strict=True)
    centre = np.mean(centres, axis=0)
    return centre, float(np.max(np.linalg.norm(centres - centre, axis=1) + radii))


def _add_block(earlier: Complex | None, part: tuple[Complex, Pulses], tile: Grid) -> Complex:
    image = np.zeros(tile.shape, np.complex64) if earlier is None else earlier.copy()
    for piece, points in _pieces(tile):
        kernel.backproject(*part, points, image[piece])
    return image


def _add_tile(earlier: Complex | None, image: Complex, pulses: Pulses, tile: Grid) -> Complex:
    profiles = np.zeros((len(pulses), pulses.period), np.complex64) if earlier is None else earlier.copy()
    for piece, points in _pieces(tile):
        kernel.project(profiles, pulses, points, image[piece])
    return profiles


def _total(first: Complex, *others: Complex) -> Complex:
    return sum(others, first)
