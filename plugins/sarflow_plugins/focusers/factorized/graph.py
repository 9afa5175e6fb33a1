"""Factorized backprojection's graphs, over image tiles, pulse blocks and spans of blocks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from sarflow.plugin import Complex
from sarflow_plugins.focusers.backprojection import graph as direct
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.plans import Descent, Intake, Route
from sarflow_plugins.focusers.factorized.pulse_selection import Bundle
from sarflow_plugins.focusers.factorized.tree import Tree

if TYPE_CHECKING:
    from sarflow_plugins.focusers.factorized.operator import Factorized


class _Trees(direct.Tasks):
    operator: Factorized

    def track(self, _: int) -> Any:
        return self.operator.pulses

    def tree(self, i: int, j: int) -> Any:
        return Tree.of, self.ref("tile", i, j), self.ref("track", 0), self.operator.lattice

    def blocks_of(self, s: int) -> range:
        return range(len(self.operator.blocks))[self.operator.spans[s]]


class Forward(_Trees, direct.Forward):
    """Each block is range-compressed once, and thinned for each tile. A tile adds up its spans in a chain."""

    def __init__(self, operator: Factorized, signal: da.Array) -> None:
        direct.Tasks.__init__(self, operator, signal)
        blocks, spans = len(operator.blocks), len(operator.spans)
        self.counts |= {"track": (1,), "compress": (blocks,), "tree": self.tiles, "image": self.tiles}
        self.counts |= {"thin": (*self.tiles, blocks), "gate": (*self.tiles, max(spans - 2, 0))}
        self.counts |= {"descend": (*self.tiles, spans - 1)}

    def gate(self, i: int, j: int, s: int) -> Any:
        """The tile's tree again, once span s is added. Thinned blocks that did not wait for it would pile up."""
        return direct.after, self.ref("tree", i, j), self.ref("descend", i, j, s)

    def thin(self, i: int, j: int, b: int) -> Any:
        s = self.operator.span_of(b)
        tree = self.ref("gate", i, j, s - 2) if s >= 2 else self.ref("tree", i, j)
        return _thin, tree, self.ref("compress", b), self.ref("pulses", b), self.operator.tolerance

    def descend(self, i: int, j: int, s: int) -> Any:
        earlier = self.ref("descend", i, j, s - 1) if s else None
        thinned = (self.ref("thin", i, j, b) for b in self.blocks_of(s))
        return _descend, earlier, self.ref("tree", i, j), self.operator.tolerance, *thinned

    def image(self, i: int, j: int) -> Any:
        return self.descend(i, j, len(self.operator.spans) - 1)


class Adjoint(_Trees, direct.Adjoint):
    """Each tile goes up its tree once for each span. Each block adds up every tile's share in a chain."""

    def __init__(self, operator: Factorized, image: da.Array) -> None:
        super().__init__(operator, image)
        self.counts |= {"track": (1,), "tree": self.tiles, "ascend": (*self.tiles, len(operator.spans))}

    def ascend(self, i: int, j: int, s: int) -> Any:
        blocks = (self.ref("pulses", b) for b in self.blocks_of(s))
        return _ascend, TaskRef((self.source, i, j)), self.ref("tree", i, j), self.operator.tolerance, *blocks

    def project(self, b: int, t: int) -> Any:
        s, earlier = self.operator.span_of(b), self.ref("project", b, t - 1) if t else None
        shares = self.ref("ascend", *divmod(t, self.tiles[1]), s)
        return _spread, earlier, shares, b - self.blocks_of(s).start, self.ref("pulses", b)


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
