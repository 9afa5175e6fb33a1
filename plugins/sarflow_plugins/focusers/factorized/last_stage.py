"""The last stage: direct backprojection of each pixel block's own few pulses, and its adjoint."""

from typing import NamedTuple

import numpy as np

from sarflow.plugin import Complex, Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined, kernel, writable
from sarflow_plugins.focusers.backprojection import cubics, lanes, pixel_blocks
from sarflow_plugins.focusers.backprojection.kernel import Scratch, scratch_for
from sarflow_plugins.focusers.backprojection.pulses import SIDE, Collection, Pulses
from sarflow_plugins.focusers.factorized.axes import Raster
from sarflow_plugins.focusers.factorized.tree import Tree

# A register's worth of bins is loaded at once, so the table is wider than the profile's pixels need.
_SPARE = 16
_ENDLESS = 2**40


class _Leaves(NamedTuple):
    raster: Raster
    corners: Indices
    centres: Real


def finish(tree: Tree, which: slice, pulses: Pulses, profiles: Complex, image: Complex, is_adjoint: bool) -> None:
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
