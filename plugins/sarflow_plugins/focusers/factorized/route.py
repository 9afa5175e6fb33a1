"""A tile's work: each block of pulses is thinned for the whole tile, and what is kept goes down its tree.

The last stage is direct backprojection of each pixel block's own few pulses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarflow.plugin import Complex, Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined, kernel, writable
from sarflow_plugins.focusers.backprojection import cubics, lanes, pixel_blocks
from sarflow_plugins.focusers.backprojection.kernel import Scratch, scratch_for
from sarflow_plugins.focusers.backprojection.pulses import SIDE, Collection, Pulses
from sarflow_plugins.focusers.factorized.axes import Raster
from sarflow_plugins.focusers.factorized.pulse_selection import Bundle, Selection
from sarflow_plugins.focusers.factorized.range_gates import RangeGates
from sarflow_plugins.focusers.factorized.stage import GRAIN, Stage, blank
from sarflow_plugins.focusers.factorized.tree import Level, Tree

# The profiles of one level that are held at once: about a second-level cache.
_BATCH_BYTES = 2**20
# A level that keeps more of its pulses than this is passed over.
_MOST_KEPT = 0.8
# A register's worth of bins is loaded at once, so the table is wider than the profile's pixels need.
_SPARE = 16
_ENDLESS = 2**40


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
            last_stage(self.tree, nodes, self.pulses, profiles, image, is_adjoint)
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


class _Leaves(NamedTuple):
    raster: Raster
    corners: Indices
    centres: Real


def last_stage(tree: Tree, which: slice, pulses: Pulses, profiles: Complex, image: Complex, is_adjoint: bool) -> None:
    """Add to the tile's `image` the `profiles(leaf, pulse, bin)` of some leaves, or add the adjoint to `profiles`."""
    level, axis, records = tree.levels[-1], tree.range_axis, pulses.records.copy()
    records["bins_per_metre"], records["cycles_per_metre"] = axis.bins_per_metre, axis.cycles_per_metre
    records["first_bin"] = records["lowest_bin"] = -(level.width // 2)
    records["highest_bin"] = level.width // 2 - 1
    if level.width + _SPARE > cubics.STRIDE:
        raise ValueError("A pixel block spans more range bins than the kernel's table holds.")
    collection = Collection(records, _ENDLESS, pulses.beam_null, pulses.is_simple)
    raster = Raster._make(map(writable, tree.raster))
    leaves = _Leaves(raster, writable(tree.corners[which]), writable(level.centres[which]))
    scratch, xyz = scratch_for(1, level.width + _SPARE), np.empty((SIDE, SIDE, 3))
    _finish(is_adjoint, writable(profiles), collection, leaves, scratch, xyz, image)


@inlined
def _place(raster: Raster, top: int, left: int, rows: int, columns: int, points: Real) -> None:
    """Fill `points(row, column, xyz)` with the positions of the pixels from `top` and `left` on."""
    across, is_level = raster.along[left:], raster.height.size == 1
    for row in range(rows):
        origin, direction = raster.start[top + row], raster.heading[top + row]
        heights = raster.height[0] if is_level else raster.height[top + row, left:]
        for column in range(columns):
            points[row, column, 0] = origin[0] + direction[0] * across[column]
            points[row, column, 1] = origin[1] + direction[1] * across[column]
            points[row, column, 2] = heights[0] if is_level else heights[column]


@kernel
def _finish(
    is_adjoint: bool, profiles: Complex, pulses: Collection, leaves: _Leaves, work: Scratch, xyz: Real, image: Complex
) -> None:
    block, width = work.blocks[0], profiles.shape[2] + _SPARE
    table, mode = cubics.Table(work.cubics, -(width // 2), width), lanes.PROJECT if is_adjoint else lanes.BACKPROJECT
    for leaf in range(len(profiles)):
        top, left = leaves.corners[leaf, 0], leaves.corners[leaf, 1]
        pixels = image[top : top + SIDE, left : left + SIDE]
        rows, columns = pixels.shape
        _place(leaves.raster, top, left, rows, columns, xyz)
        pixel_blocks.load(block, xyz[:rows, :columns], pixels)
        for p in range(0 if is_adjoint and block.is_blank else len(pulses.records)):
            pulse = pulses.records[p]
            if pixel_blocks.is_dark(block.centre, block.radius, pulse, pulses.beam_null):
                continue
            # The stages have left bin 0 at the leaf's centre.
            pulse.reference_range = pixel_blocks.range_of(leaves.centres[leaf], pulse)
            if is_adjoint:
                simd.clear(table.cubics, 0, 8 * width)
            else:
                cubics.tabulate(profiles[leaf, p], pulse, pulses.period, table, work.line)
            lanes.apply(mode, block, pulse, pulses, table, work.echoes[0])
            if is_adjoint:
                cubics.tabulate_adjoint(profiles[leaf, p], pulse, pulses.period, table, work.line)
        if not is_adjoint:
            pixel_blocks.unload(block, pixels)
