"""A tile's work: each block of pulses is thinned for the whole tile, and what is kept goes down its tree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sarflow.plugin import Complex
from sarflow_plugins._numba.compiler import writable
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized import last_stage
from sarflow_plugins.focusers.factorized.pulse_selection import Bundle, Selection
from sarflow_plugins.focusers.factorized.range_gates import RangeGates
from sarflow_plugins.focusers.factorized.stage import GRAIN, Stage, blank
from sarflow_plugins.focusers.factorized.tree import Level, Tree

# The profiles of one level that are held at once: about a second-level cache.
_BATCH_BYTES = 2**20
# A level that keeps more of its pulses than this is passed over.
_MOST_KEPT = 0.8


class Intake:
    """From a block's whole range profiles to the few that its tile needs."""

    def __init__(self, tree: Tree, pulses: Pulses, tolerance: float) -> None:
        top = tree.levels[0]
        self.rows = np.flatnonzero(pulses.light(top.centres, top.radii))
        given = Bundle.of(pulses[self.rows])
        to_centre = given.pulses.ranges(top.centres)
        self.gates = RangeGates(given.pulses, tree.range_axis, to_centre[0], top.width + GRAIN)
        selection = Selection.of(given, top.control_points, tree.range_axis, tolerance / len(tree.levels))
        moves, widths = to_centre - self.gates.middles, (self.gates.width, top.width)
        self.stage = Stage.of(
            selection, np.zeros(1, np.intp), moves, np.ones(moves.shape, bool), widths, tree.range_axis
        )
        self.stage.rotations[:] *= np.exp(2j * np.pi * (self.gates.cycles % 1))

    @property
    def kept(self) -> Bundle:
        return self.stage.selection.kept

    def forward(self, profiles: Complex) -> Complex:
        return self.stage.forward(self.gates.take(profiles, self.rows))[0]

    def add_adjoint(self, profiles: Complex, kept: Complex) -> None:
        gates = blank((len(self.rows), self.gates.width))
        self.stage.add_adjoint(gates, kept)
        self.gates.put(profiles, self.rows, gates)


class Descent:
    """From the profiles that some intakes have kept to the tile's image."""

    def __init__(self, tree: Tree, bundles: Sequence[Bundle], tolerance: float) -> None:
        self.tree, self.counts = tree, [len(bundle) for bundle in bundles]
        self.stages: list[Stage] = []
        given, parent = Bundle.join(list(bundles)), tree.levels[0]
        for level in tree.levels[1:] if len(given) else ():
            selection = Selection.of(given, level.control_points, tree.range_axis, tolerance / len(tree.levels))
            if level is tree.levels[-1] or len(selection.kept) <= _MOST_KEPT * len(given):
                self.stages.append(self._stage(selection, given.pulses, parent, level))
                given, parent = selection.kept, level
        self.pulses = given.pulses

    def add_forward(self, image: Complex, kept: Sequence[Complex]) -> None:
        if len(self.pulses):
            self._walk(0, np.concatenate(kept)[None], slice(0, 1), image, False)

    def adjoint(self, image: Complex) -> list[Complex]:
        profiles = blank((1, sum(self.counts), self.tree.levels[0].width))
        if len(self.pulses):
            self._walk(0, profiles, slice(0, 1), writable(image, np.complex64), True)
        return np.split(profiles[0], np.cumsum(self.counts)[:-1])

    def _stage(self, selection: Selection, pulses: Pulses, parent: Level, level: Level) -> Stage:
        parents = np.searchsorted(parent.first_leaves, level.first_leaves, "right") - 1
        moves = pulses.ranges(level.centres) - pulses.ranges(parent.centres)[parents]
        is_lit = pulses.light(level.centres, level.radii)
        return Stage.of(selection, parents, moves, is_lit, (parent.width, level.width), self.tree.range_axis)

    def _walk(self, depth: int, profiles: Complex, nodes: slice, image: Complex, is_adjoint: bool) -> None:
        """Take the `profiles` of some `nodes` down to `image`, or add the adjoint to them, depth first."""
        if depth == len(self.stages):
            last_stage.finish(self.tree, nodes, self.pulses, profiles, image, is_adjoint)
            return
        stage = self.stages[depth]
        first, last = np.searchsorted(stage.parents, [nodes.start, nodes.stop]).tolist()
        step = max(_BATCH_BYTES // (8 * len(stage.selection.kept) * stage.widths[1]), 1)
        for start in range(first, last, step):
            batch = slice(start, min(start + step, last))
            if is_adjoint:
                below = blank((batch.stop - start, len(stage.selection.kept), stage.widths[1]))
                self._walk(depth + 1, below, batch, image, True)
                stage.add_adjoint(profiles, below, nodes.start, batch)
            else:
                self._walk(depth + 1, stage.forward(profiles, nodes.start, batch), batch, image, False)


class Route:
    """Both steps, from some blocks of pulses to one tile."""

    def __init__(self, tree: Tree, blocks: Sequence[Pulses], tolerance: float) -> None:
        self.intakes = [Intake(tree, pulses, tolerance) for pulses in blocks]
        self.descent = Descent(tree, [intake.kept for intake in self.intakes], tolerance)

    def forward(self, profiles: Sequence[Complex]) -> Complex:
        """The tile's image of each block's `profiles`."""
        image = np.zeros(self.descent.tree.raster.shape, np.complex64)
        kept = [intake.forward(block) for intake, block in zip(self.intakes, profiles, strict=True)]
        self.descent.add_forward(image, kept)
        return image

    def ascend(self, image: Complex) -> list[tuple[Complex, Intake]]:
        """The adjoint of the descent: for each block, its kept profiles and the intake that spreads them."""
        return list(zip(self.descent.adjoint(image), self.intakes, strict=True))
