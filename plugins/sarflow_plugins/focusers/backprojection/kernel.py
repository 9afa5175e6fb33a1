"""The backprojection kernel, its correlation with an image, and its adjoint.

A pulse's part of the image is `gain(x) · profile(bin(x)) · exp(2jπ turn(x))`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import kernel
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins.focusers.backprojection import cubics, lanes, pixel_blocks
from sarflow_plugins.focusers.backprojection.cubics import STRIDE
from sarflow_plugins.focusers.backprojection.pixel_blocks import (
    AREA,
    SIDE,
    STORAGE,
)
from sarflow_plugins.focusers.backprojection.pulses import Pulses

_BACKPROJECT, _CORRELATE, _PROJECT = range(3)
# A region's pixels and a group of pulses' cubics together fit a second-level cache.
_REGION = 4 * SIDE
_WIDEST_REACH = 2048
# In place of a table's first bin, for a pulse whose beam misses the region.
_DARK = -(2**62)


def backproject(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
    """Add to `image` every pulse's part at `points(row, column, xyz)`."""
    _run(_BACKPROJECT, profiles, pulses, points, image)


def correlate(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
    """`Σ_x conj(image(x)) · part(x)` for each pulse."""
    return _run(_CORRELATE, profiles, pulses, points, image)


def project(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
    """Add to `profiles` the adjoint of `backproject`, applied to `image`."""
    _run(_PROJECT, profiles, pulses, points, image)


def bounding_ball(points: Real) -> tuple[Real, float]:
    """A centre and a radius that enclose `points(row, column, xyz)`."""
    ball = np.empty(4)
    _enclose(points, ball)
    return ball[:3], float(ball[3])


def _run(mode: int, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
    if len(profiles) != len(pulses) or points.shape != (*image.shape, 3):
        raise ValueError("The profiles do not match the pulses, or the points the image.")
    records = np.require(pulses.records, requirements=("C", "W"))
    is_simple = pulses.is_simple
    # numba compiles again for a read-only array, which is what arrives from another process.
    profiles = np.require(profiles, np.complex64, ("C", "W"))
    sums = np.zeros(len(pulses), np.complex128)
    most = (_REGION // SIDE) ** 2
    balls, storage, exact = np.empty((most, 5)), simd.aligned(most * STORAGE), np.empty(most * 3 * AREA)
    index, work = simd.aligned(AREA).view(np.int32), simd.aligned(3 * pixel_blocks.ROW)
    for region, ball, reach in _regions(points, pulses):
        width = -(-2 * reach // LANES) * LANES
        group = max(STRIDE // width, 1)
        pixels = np.array(image[region], np.complex64, order="C")
        if mode != _BACKPROJECT and not pixels.any():
            continue
        geometry = np.array(points[region], order="C"), ball, balls, storage, exact
        tables = (
            simd.aligned(8 * max(STRIDE, width)),
            np.empty(group, np.int64),
            simd.aligned(cubics.line_length(width)),
        )
        collection = profiles, records, pulses.period, pulses.beam_null, is_simple
        _sweep(mode, collection, geometry, (width, *tables), (index, work, np.empty(most, bool)), pixels, sums)
        if mode == _BACKPROJECT:
            image[region] = pixels
    return sums


def _regions(points: Real, pulses: Pulses) -> Iterator[tuple[tuple[slice, slice], Real, int]]:
    """Parts of `points` with their enclosing ball and its reach in bins. On a very coarse grid they are smaller."""
    rows, columns = points.shape[:2]
    fixed, per_kilometre = pulses.reach(0), pulses.reach(1000) - pulses.reach(0) + 1
    pending = [(top, left, _REGION) for top in range(0, rows, _REGION) for left in range(0, columns, _REGION)]
    while pending:
        top, left, side = pending.pop()
        region = slice(top, top + side), slice(left, left + side)
        ball = np.empty(4)
        _enclose(points[region], ball)
        spread = int(ball[3] * per_kilometre / 1000) + 2
        if spread <= _WIDEST_REACH or side == 1:
            yield region, ball, fixed + spread
        else:
            half = side // 2
            corners = ((top + down, left + right) for down in (0, half) for right in (0, half))
            pending += [(row, column, half) for row, column in corners if row < rows and column < columns]


@kernel
def _enclose(points: Any, ball: Any) -> None:
    rows, columns = points.shape[:2]
    for axis in range(3):
        ball[axis] = (points[(rows - 1) // 2, (columns - 1) // 2, axis] + points[rows // 2, columns // 2, axis]) / 2
    farthest = 0.0
    for row in range(rows):
        for column in range(columns):
            x, y = points[row, column, 0] - ball[0], points[row, column, 1] - ball[1]
            farthest = max(farthest, x * x + y * y + (points[row, column, 2] - ball[2]) ** 2)
    ball[3] = np.sqrt(farthest)


@kernel
def _sweep(mode: int, collection: Any, geometry: Any, tabulation: Any, scratch: Any, pixels: Any, sums: Any) -> None:
    """Take every pulse over one region, a group at a time."""
    profiles, pulses, period, null, is_simple = collection
    points, region_ball, balls, storages, exacts = geometry
    width, tables, firsts, line = tabulation
    index, work, is_idle = scratch
    pitch = 8 * width if mode == _PROJECT else width
    rows, columns = pixels.shape
    across = (columns + SIDE - 1) // SIDE
    cell_count = across * ((rows + SIDE - 1) // SIDE)
    for cell in range(cell_count):
        top, left = cell // across * SIDE, cell % across * SIDE
        storage = storages[cell * STORAGE : (cell + 1) * STORAGE]
        pixel_blocks.lay_out(
            points[top : top + SIDE, left : left + SIDE], balls[cell], storage, exacts[cell * 3 * AREA :]
        )
        is_idle[cell] = (
            lanes.exchange(pixels[top : top + SIDE, left : left + SIDE], storage, True) and mode != _BACKPROJECT
        )

    for start in range(0, len(pulses), len(firsts)):
        members = min(len(firsts), len(pulses) - start)
        for member in range(members):
            pulse, table = pulses[start + member], tables[member * pitch :]
            distance = (pixel_blocks.leg(region_ball, pulse.tx)[3] + pixel_blocks.leg(region_ball, pulse.rx)[3]) / 2
            firsts[member] = int(np.floor((distance - pulse.reference_range) * pulse.bins_per_metre)) - width // 2
            if pixel_blocks.is_dark(region_ball, pulse, null):
                firsts[member] = _DARK
            elif mode == _PROJECT:
                for n in range(8 * width):
                    table[n] = 0
            else:
                cubics.tabulate(profiles[start + member], pulse, period, firsts[member], width, line, table)

        for cell in range(cell_count):
            if is_idle[cell]:
                continue
            ball, storage = balls[cell], storages[cell * STORAGE : (cell + 1) * STORAGE]
            exact = exacts[cell * 3 * AREA : (cell + 1) * 3 * AREA]
            slots = pixel_blocks.slot_count(
                min(rows - cell // across * SIDE, SIDE), min(columns - cell % across * SIDE, SIDE)
            )
            for member in range(members):
                pulse, table = pulses[start + member], tables[member * pitch :]
                if firsts[member] == _DARK or pixel_blocks.is_dark(ball, pulse, null):
                    continue
                base = pixel_blocks.locate(ball, storage, exact, slots, pulse, is_simple, index, work) - firsts[member]
                if null > 0:
                    pixel_blocks.illuminate(ball, storage, slots, pulse, null, work)
                if mode == _BACKPROJECT and null > 0:
                    lanes.accumulate(storage, slots, table, width, base, index, work, True)
                elif mode == _BACKPROJECT:
                    lanes.accumulate(storage, slots, table, width, base, index, work, False)
                elif mode == _CORRELATE:
                    sums[start + member] += lanes.correlation(storage, slots, table, width, base, index, work, null > 0)
                else:
                    lanes.deposit(storage, slots, table, width, base, index, work, null > 0)

        if mode == _PROJECT:
            for member in range(members):
                pulse, table = pulses[start + member], tables[member * pitch :]
                if firsts[member] != _DARK:
                    cubics.tabulate_adjoint(profiles[start + member], pulse, period, firsts[member], width, line, table)

    if mode == _BACKPROJECT:
        for cell in range(cell_count):
            top, left = cell // across * SIDE, cell % across * SIDE
            lanes.exchange(pixels[top : top + SIDE, left : left + SIDE], storages[cell * STORAGE :], False)
