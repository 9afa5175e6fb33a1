"""Factorized backprojection's graphs, over image tiles, pulse blocks and spans of blocks."""

import bisect
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from sarflow.plugin import Complex, Imaging
from sarflow_plugins.focusers.backprojection import graph as direct
from sarflow_plugins.focusers.backprojection.graph import Partition, even_slices
from sarflow_plugins.focusers.backprojection.pulses import OVERSAMPLING, Pulses
from sarflow_plugins.focusers.factorized.axes import RangeAxis
from sarflow_plugins.focusers.factorized.cost import Estimate
from sarflow_plugins.focusers.factorized.pulse_selection import Bundle
from sarflow_plugins.focusers.factorized.route import Descent, Intake, Route
from sarflow_plugins.focusers.factorized.tree import Tree

# The range profiles of one block, and those of one span within a tile's reach if no pulse can be dropped.
_BLOCK_BYTES, _SPAN_BYTES = 2**24, 2**27


class SpanPartition(Partition):
    """With spans: the blocks of pulses that go down a tile's tree together."""

    def __init__(self, echoes: xr.Dataset, pulses: Pulses, imaging: Imaging, tolerance: float, guess: Estimate) -> None:
        block = max(_BLOCK_BYTES // (8 * OVERSAMPLING * echoes.sizes["sample"]), 192)
        super().__init__(echoes, pulses, imaging, guess.tile, block)
        self.tolerance, self.range_axis, self.token = tolerance, RangeAxis.of(pulses), tokenize(self.token, tolerance)
        self.spans = even_slices(len(self.blocks), max(int(_SPAN_BYTES / (8 * (guess.tile_bins + 128) * block)), 1))

    def span_of(self, block: int) -> int:
        return bisect.bisect(self.spans, block, key=lambda span: span.stop)

    def blocks_of(self, span: int) -> range:
        return range(len(self.blocks))[self.spans[span]]


class _Trees(direct.Tasks):
    work: SpanPartition

    def __init__(self, work: SpanPartition, source: str) -> None:
        super().__init__(work, source)
        self.counts |= {"track": (1,), "tree": self.tiles}

    def track(self, _: int) -> Any:
        return self.work.pulses

    def tree(self, i: int, j: int) -> Any:
        return Tree.of, self.ref("tile", i, j), self.ref("track", 0), self.work.range_axis


class Forward(_Trees):
    """Each block is range-compressed once, and thinned for each tile. A tile adds up its spans in a chain."""

    def __init__(self, work: SpanPartition, source: str) -> None:
        super().__init__(work, source)
        blocks, spans = len(work.blocks), len(work.spans)
        self.counts |= {"compress": (blocks,), "thin": (*self.tiles, blocks), "image": self.tiles}
        self.counts |= {"gate": (*self.tiles, max(spans - 2, 0)), "descend": (*self.tiles, spans - 1)}

    def gate(self, i: int, j: int, s: int) -> Any:
        """The tile's tree again, once span s is added. Thinned blocks that did not wait for it would pile up."""
        return direct.after, self.ref("tree", i, j), self.ref("descend", i, j, s)

    def thin(self, i: int, j: int, b: int) -> Any:
        s = self.work.span_of(b)
        tree = self.ref("gate", i, j, s - 2) if s >= 2 else self.ref("tree", i, j)
        return _thin, tree, self.ref("compress", b), self.ref("pulses", b), self.work.tolerance

    def descend(self, i: int, j: int, s: int) -> Any:
        earlier = self.ref("descend", i, j, s - 1) if s else None
        thinned = (self.ref("thin", i, j, b) for b in self.work.blocks_of(s))
        return _descend, earlier, self.ref("tree", i, j), self.work.tolerance, *thinned

    def image(self, i: int, j: int) -> Any:
        return self.descend(i, j, len(self.work.spans) - 1)


class Adjoint(_Trees, direct.Adjoint):
    """Each tile goes up its tree once for each span. Each block adds up every tile's share in a chain."""

    def __init__(self, work: SpanPartition, source: str) -> None:
        super().__init__(work, source)
        self.counts |= {"ascend": (*self.tiles, len(work.spans))}

    def ascend(self, i: int, j: int, s: int) -> Any:
        blocks = (self.ref("pulses", b) for b in self.work.blocks_of(s))
        return _ascend, TaskRef((self.source, i, j)), self.ref("tree", i, j), self.work.tolerance, *blocks

    def project(self, b: int, t: int) -> Any:
        s, earlier = self.work.span_of(b), self.ref("project", b, t - 1) if t else None
        shares = self.ref("ascend", *divmod(t, self.tiles[1]), s)
        return _spread, earlier, shares, b - self.work.blocks_of(s).start, self.ref("pulses", b)


def _thin(tree: Tree, profiles: Complex, pulses: Pulses, tolerance: float) -> tuple[Complex, Bundle]:
    intake = Intake(tree, pulses, tolerance)
    return intake.forward(profiles), intake.kept


def _descend(earlier: Complex | None, tree: Tree, tolerance: float, *thinned: tuple[Complex, Bundle]) -> Complex:
    image = np.zeros(tree.raster.shape, np.complex64) if earlier is None else earlier.copy()
    profiles, bundles = zip(*thinned, strict=True)
    Descent(tree, bundles, tolerance).add_forward(image, profiles)
    return image


def _ascend(image: Complex, tree: Tree, tolerance: float, *blocks: Pulses) -> list[tuple[Complex, Intake]]:
    return Route(tree, blocks, tolerance).ascend(image)


def _spread(earlier: Complex | None, shares: list[tuple[Complex, Intake]], which: int, pulses: Pulses) -> Complex:
    profiles = np.zeros((len(pulses), pulses.period), np.complex64) if earlier is None else earlier.copy()
    kept, intake = shares[which]
    intake.add_adjoint(profiles, kept)
    return profiles
