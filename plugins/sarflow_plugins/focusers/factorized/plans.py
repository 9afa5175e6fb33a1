"""A tile's work: each block of pulses is thinned for the whole tile, and what is kept goes down its tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sarflow.plugin import Complex
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized import last_stage
from sarflow_plugins.focusers.factorized.delays import GRAIN
from sarflow_plugins.focusers.factorized.lattice import lit, ranges
from sarflow_plugins.focusers.factorized.pulse_selection import Bundle, Skeleton
from sarflow_plugins.focusers.factorized.range_gates import Windows
from sarflow_plugins.focusers.factorized.stage import Stage, blank
from sarflow_plugins.focusers.factorized.tree import Level, Tree

# The profiles of one level that are held at once: about a second-level cache.
_BATCH_BYTES = 2**20
# A level that keeps more of its pulses than this is passed over.
_MOST_KEPT = 0.8


class Intake:
    """From a block's whole range profiles to the few that its tile needs."""

    def __init__(self, tree: Tree, pulses: Pulses, tolerance: float) -> None:
        top = tree.levels[0]
        self.rows = np.flatnonzero(lit(pulses, top.centres, top.radii))
        given = Bundle.of(pulses[self.rows])
        to_centre = ranges(given.pulses.records, top.centres)
        self.windows = Windows(given.pulses, tree.lattice, to_centre[0], top.width + GRAIN)
        skeleton = Skeleton.of(given, top.probes, tree.lattice, tolerance / len(tree.levels))
        moves, widths = to_centre - self.windows.middles, (self.windows.width, top.width)
        self.stage = Stage.of(skeleton, np.zeros(1, np.intp), moves, np.ones(moves.shape, bool), widths, tree.lattice)
        self.stage.rotations[:] *= np.exp(2j * np.pi * (self.windows.turns % 1))

    @property
    def kept(self) -> Bundle:
        return self.stage.skeleton.kept

    def forward(self, profiles: Complex) -> Complex:
        return self.stage.forward(self.windows.take(profiles, self.rows))[0]

    def add_adjoint(self, profiles: Complex, kept: Complex) -> None:
        windows = blank((len(self.rows), self.windows.width))
        self.stage.add_adjoint(windows, kept)
        self.windows.put(profiles, self.rows, windows)


class Descent:
    """From the profiles that some intakes have kept to the tile's image."""

    def __init__(self, tree: Tree, bundles: Sequence[Bundle], tolerance: float) -> None:
        self.tree, self.counts = tree, [len(bundle) for bundle in bundles]
        self.stages: list[Stage] = []
        given, parent = Bundle.join(list(bundles)), tree.levels[0]
        for level in tree.levels[1:] if len(given) else ():
            skeleton = Skeleton.of(given, level.probes, tree.lattice, tolerance / len(tree.levels))
            if level is tree.levels[-1] or len(skeleton.kept) <= _MOST_KEPT * len(given):
                self.stages.append(self._stage(skeleton, given.pulses, parent, level))
                given, parent = skeleton.kept, level
        self.pulses = given.pulses

    def add_forward(self, image: Complex, kept: Sequence[Complex]) -> None:
        if len(self.pulses):
            self._down(0, np.concatenate(kept)[None], slice(0, 1), image)

    def adjoint(self, image: Complex) -> list[Complex]:
        profiles = blank((1, sum(self.counts), self.tree.levels[0].width))
        if len(self.pulses):
            self._up(0, profiles, slice(0, 1), np.require(image, np.complex64, ("C", "W")))
        return np.split(profiles[0], np.cumsum(self.counts)[:-1])

    def _stage(self, skeleton: Skeleton, pulses: Pulses, parent: Level, level: Level) -> Stage:
        parents = np.searchsorted(parent.first_cells, level.first_cells, "right") - 1
        moves = ranges(pulses.records, level.centres) - ranges(pulses.records, parent.centres)[parents]
        is_lit = lit(pulses, level.centres, level.radii)
        return Stage.of(skeleton, parents, moves, is_lit, (parent.width, level.width), self.tree.lattice)

    def _batches(self, stage: Stage, parents: slice) -> Iterator[slice]:
        first, last = np.searchsorted(stage.parents, [parents.start, parents.stop]).tolist()
        step = max(_BATCH_BYTES // (8 * len(stage.skeleton.kept) * stage.widths[1]), 1)
        return (slice(start, min(start + step, last)) for start in range(first, last, step))

    def _down(self, depth: int, profiles: Complex, parts: slice, image: Complex) -> None:
        if depth == len(self.stages):
            last_stage.backproject(self.tree, parts, self.pulses, profiles, image)
            return
        stage = self.stages[depth]
        for batch in self._batches(stage, parts):
            self._down(depth + 1, stage.forward(profiles, parts.start, batch), batch, image)

    def _up(self, depth: int, profiles: Complex, parts: slice, image: Complex) -> None:
        if depth == len(self.stages):
            last_stage.project(self.tree, parts, self.pulses, profiles, image)
            return
        stage = self.stages[depth]
        for batch in self._batches(stage, parts):
            below = blank((batch.stop - batch.start, len(stage.skeleton.kept), stage.widths[1]))
            self._up(depth + 1, below, batch, image)
            stage.add_adjoint(profiles, below, parts.start, batch)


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
