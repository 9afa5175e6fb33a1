"""The last step: direct backprojection of each cell's own few pulses, and its adjoint."""

from typing import Any

import numpy as np

from sarflow.plugin import Complex
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined, kernel
from sarflow_plugins.focusers.backprojection import cubics, lanes, pixel_blocks
from sarflow_plugins.focusers.backprojection.pixel_blocks import AREA, SIDE, STORAGE
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.factorized.tree import Tree

# A register's worth of bins around each patch is loaded at once, so the table is wider than the profile's pixels need.
_SPARE = 16
_ENDLESS = 2**40


def backproject(tree: Tree, which: slice, pulses: Pulses, profiles: Complex, image: Complex) -> None:
    """Add to the tile's `image` the `profiles(cell, pulse, bin)` of some of its cells."""
    _run(_backproject, tree, which, pulses, np.require(profiles, requirements=("C", "W")), image)


def project(tree: Tree, which: slice, pulses: Pulses, profiles: Complex, image: Complex) -> None:
    """Add to `profiles` the adjoint of `backproject`."""
    _run(_project, tree, which, pulses, profiles, image)


def _run(function: Any, tree: Tree, which: slice, pulses: Pulses, profiles: Complex, image: Complex) -> None:
    level, raster = tree.levels[-1], tree.raster
    records = pulses.records.copy()
    records["bins_per_metre"], records["turns_per_metre"] = tree.lattice.bins_per_metre, tree.lattice.turns_per_metre
    records["first_bin"] = records["lowest_bin"] = -(level.width // 2)
    records["highest_bin"] = level.width // 2 - 1
    arrays = raster.start, raster.heading, raster.along, raster.height, tree.corners[which], level.centres[which]
    geometry = tuple(np.require(array, requirements=("C", "W")) for array in arrays)
    width = level.width + _SPARE
    if width > cubics.STRIDE:
        raise ValueError("A cell spans more range bins than the kernel's table holds.")
    cell = np.empty((SIDE, SIDE, 3)), np.empty(5), simd.aligned(STORAGE), np.empty(3 * AREA)
    work = simd.aligned(AREA).view(np.int32), simd.aligned(3 * pixel_blocks.ROW)
    tables = width, simd.aligned(8 * cubics.STRIDE), simd.aligned(cubics.line_length(width))
    function((profiles, records, pulses.beam_null, pulses.is_simple), geometry, cell, work, tables, image)


@inlined
def _enter(geometry: Any, index: int, cell: Any, image: Any) -> tuple[Any, int, bool]:
    """Lay out one cell, and return its pixels, its number of slots and whether all its pixels are zero."""
    start, heading, along, height, corners, _ = geometry
    points, ball, storage, exact = cell
    top, left = corners[index, 0], corners[index, 1]
    pixels = image[top : top + SIDE, left : left + SIDE]
    rows, columns = pixels.shape
    across = along[left:]
    for row in range(rows):
        origin, direction = start[top + row], heading[top + row]
        heights = height[0] if height.size == 1 else height[top + row, left:]
        for column in range(columns):
            points[row, column, 0] = origin[0] + direction[0] * across[column]
            points[row, column, 1] = origin[1] + direction[1] * across[column]
            points[row, column, 2] = heights[0] if height.size == 1 else heights[column]
    pixel_blocks.lay_out(points[:rows, :columns], ball, storage, exact)
    return pixels, pixel_blocks.slot_count(rows, columns), lanes.exchange(pixels, storage, True)


@inlined
def _aim(pulse: Any, null: float, is_simple: bool, centre: Any, cell: Any, slots: int, scratch: Any) -> int:
    """Find each pixel's bin, carrier and gain, with bin 0 at `centre`."""
    _, ball, storage, exact = cell
    index, work = scratch
    pulse.reference_range = (pixel_blocks.leg(centre, pulse.tx)[3] + pixel_blocks.leg(centre, pulse.rx)[3]) / 2
    base = pixel_blocks.locate(ball, storage, exact, slots, pulse, is_simple, index, work)
    if null > 0:
        pixel_blocks.illuminate(ball, storage, slots, pulse, null, work)
    return base


@kernel
def _backproject(collection: Any, geometry: Any, cell: Any, scratch: Any, tables: Any, image: Any) -> None:
    profiles, pulses, null, is_simple = collection
    (_, ball, storage, _), (index, work), (width, table, line) = cell, scratch, tables
    for number in range(len(profiles)):
        pixels, slots, _ = _enter(geometry, number, cell, image)
        for p in range(len(pulses)):
            if pixel_blocks.is_dark(ball, pulses[p], null):
                continue
            cubics.tabulate(profiles[number, p], pulses[p], _ENDLESS, -(width // 2), width, line, table)
            base = _aim(pulses[p], null, is_simple, geometry[5][number], cell, slots, scratch) + width // 2
            if null > 0:
                lanes.accumulate(storage, slots, table, width, base, index, work, True)
            else:
                lanes.accumulate(storage, slots, table, width, base, index, work, False)
        lanes.exchange(pixels, storage, False)


@kernel
def _project(collection: Any, geometry: Any, cell: Any, scratch: Any, tables: Any, image: Any) -> None:
    profiles, pulses, null, is_simple = collection
    (_, ball, storage, _), (index, work), (width, table, line) = cell, scratch, tables
    for number in range(len(profiles)):
        _, slots, is_blank = _enter(geometry, number, cell, image)
        for p in range(0 if is_blank else len(pulses)):
            if pixel_blocks.is_dark(ball, pulses[p], null):
                continue
            for n in range(8 * width):
                table[n] = 0
            base = _aim(pulses[p], null, is_simple, geometry[5][number], cell, slots, scratch) + width // 2
            lanes.deposit(storage, slots, table, width, base, index, work, null > 0)
            cubics.tabulate_adjoint(profiles[number, p], pulses[p], _ENDLESS, -(width // 2), width, line, table)
