"""The backprojection kernel, its correlation with an image, and its adjoint.

A pulse's contribution to the image is `gain(x) · profile(bin(x)) · exp(2jπ cycles(x))`: the sum over frequency of
`formula.py`, split into a range profile and its carrier.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import Complex, Indices, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import Singles, kernel, writable
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins.focusers.backprojection import cubics, lanes, pixel_blocks
from sarflow_plugins.focusers.backprojection.cubics import STRIDE, Table
from sarflow_plugins.focusers.backprojection.lanes import BACKPROJECT, CORRELATE, PROJECT
from sarflow_plugins.focusers.backprojection.pulses import SIDE, Ball, Collection, Pulses

# A region's pixels and a group of pulses' cubics together fit a second-level cache.
_REGION = 4 * SIDE
_WIDEST_REACH = 2048
# In place of a table's first bin, for a pulse whose beam misses the region.
_DARK = -(2**62)


class Region(NamedTuple):
    points: Real
    pixels: Complex
    ball: Ball
    width: int
    """The bins that one pulse can need in it."""


class Scratch(NamedTuple):
    """A kernel's memory: `BLOCK` records, one `ECHO`, and the tables of a group of pulses with their first bins."""

    blocks: NDArray[Any]
    echoes: NDArray[Any]
    cubics: Singles
    firsts: Indices
    line: Singles


def scratch_for(blocks: int, width: int) -> Scratch:
    records = simd.aligned(blocks, pixel_blocks.BLOCK), simd.aligned(1, pixel_blocks.ECHO)
    firsts = np.empty(max(STRIDE // width, 1), np.intp)
    return Scratch(*records, simd.aligned(8 * max(STRIDE, width)), firsts, cubics.scratch_line(width))


def backproject(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
    """Add to `image` every pulse's contribution at `points(row, column, xyz)`."""
    _run(BACKPROJECT, profiles, pulses, points, image)


def correlate(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
    """`Σ_x conj(image(x)) · contribution(x)` for each pulse."""
    return _run(CORRELATE, profiles, pulses, points, image)


def project(profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
    """Add to `profiles` the adjoint of `backproject`, applied to `image`."""
    _run(PROJECT, profiles, pulses, points, image)


def bounding_ball(points: Real) -> Ball:
    """A ball that encloses `points(row, column, xyz)`."""
    centre = np.empty(3)
    return Ball(centre, _enclose(points, centre))


def _run(mode: int, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
    if len(profiles) != len(pulses) or points.shape != (*image.shape, 3):
        raise ValueError("The profiles do not match the pulses, or the points the image.")
    profiles, collection, sums = writable(profiles, np.complex64), pulses.collection(), np.zeros(len(pulses), complex)
    for where, ball, reach in _regions(points, pulses):
        pixels, width = np.array(image[where], np.complex64, order="C"), -(-2 * reach // LANES) * LANES
        if mode == BACKPROJECT or pixels.any():
            region = Region(np.array(points[where], order="C"), pixels, ball, width)
            _sweep(mode, profiles, collection, region, scratch_for((_REGION // SIDE) ** 2, width), sums)
        if mode == BACKPROJECT:
            image[where] = pixels
    return sums


def _regions(points: Real, pulses: Pulses) -> Iterator[tuple[tuple[slice, slice], Ball, int]]:
    """Squares of `points` with their enclosing ball and its reach in bins. On a very coarse grid they are smaller."""
    rows, columns = points.shape[:2]
    fixed, per_kilometre = pulses.reach(0), pulses.reach(1000) - pulses.reach(0) + 1
    pending = [(top, left, _REGION) for top in range(0, rows, _REGION) for left in range(0, columns, _REGION)]
    while pending:
        top, left, side = pending.pop()
        region = slice(top, top + side), slice(left, left + side)
        ball = bounding_ball(points[region])
        spread = int(ball.radius * per_kilometre / 1000) + 2
        if spread <= _WIDEST_REACH or side == 1:
            yield region, ball, fixed + spread
        else:
            half = side // 2
            corners = ((top + down, left + right) for down in (0, half) for right in (0, half))
            pending += [(row, column, half) for row, column in corners if row < rows and column < columns]


@kernel
def _enclose(points: Real, centre: Real) -> float:
    pixel_blocks.find_centre(points, centre)
    farthest = 0.0
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            offset = pixel_blocks.leg(points[row, column], centre)
            farthest = max(farthest, pixel_blocks.dot(offset, offset))
    return np.sqrt(farthest)


@kernel
def _sweep(mode: int, profiles: Complex, pulses: Collection, region: Region, scratch: Scratch, sums: Complex) -> None:
    """Take every pulse over one region, a group at a time."""
    ball, width, firsts = region.ball, region.width, scratch.firsts
    pitch = 8 * width if mode == PROJECT else width
    rows, columns = region.pixels.shape
    across = (columns + SIDE - 1) // SIDE
    blocks = scratch.blocks[: across * ((rows + SIDE - 1) // SIDE)]
    for b in range(len(blocks)):
        top, left = b // across * SIDE, b % across * SIDE
        square = slice(top, top + SIDE), slice(left, left + SIDE)
        pixel_blocks.load(blocks[b], region.points[square], region.pixels[square])

    for start in range(0, len(profiles), len(firsts)):
        members = min(len(firsts), len(profiles) - start)
        for m in range(members):
            pulse = pulses.records[start + m]
            distance = pixel_blocks.range_of(ball.centre, pulse) - pulse.reference_range
            firsts[m] = int(np.floor(distance * pulse.bins_per_metre)) - width // 2
            table = Table(scratch.cubics[m * pitch :], firsts[m], width)
            if pixel_blocks.is_dark(ball.centre, ball.radius, pulse, pulses.beam_null):
                firsts[m] = _DARK
            elif mode == PROJECT:
                simd.clear(table.cubics, 0, 8 * width)
            else:
                cubics.tabulate(profiles[start + m], pulse, pulses.period, table, scratch.line)

        for b in range(len(blocks)):
            for m in range(0 if blocks[b].is_blank and mode != BACKPROJECT else members):
                if firsts[m] != _DARK:
                    pulse, table = pulses.records[start + m], Table(scratch.cubics[m * pitch :], firsts[m], width)
                    sums[start + m] += lanes.apply(mode, blocks[b], pulse, pulses, table, scratch.echoes[0])

        for m in range(members if mode == PROJECT else 0):
            if firsts[m] != _DARK:
                pulse, table = pulses.records[start + m], Table(scratch.cubics[m * pitch :], firsts[m], width)
                cubics.tabulate_adjoint(profiles[start + m], pulse, pulses.period, table, scratch.line)

    for b in range(len(blocks) if mode == BACKPROJECT else 0):
        top, left = b // across * SIDE, b % across * SIDE
        pixel_blocks.unload(blocks[b], region.pixels[top : top + SIDE, left : left + SIDE])
