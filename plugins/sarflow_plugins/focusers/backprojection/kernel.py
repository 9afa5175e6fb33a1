"""The backprojection kernel, its correlation with an image, and its adjoint.

A pulse's part of the image is `gain(x) · profile(bin(x)) · exp(2jπ turn(x))`. Reading the profile would cost a
gather for each coefficient. But the pixels of a patch nearly always fall within one register's worth of
adjacent bins, so those are loaded once and permuted. A patch that spans more is read pixel by pixel.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins import simd
from sarflow_plugins.compiler import inlined, kernel
from sarflow_plugins.focusers.backprojection import cells, cubics
from sarflow_plugins.focusers.backprojection.cells import (
    AREA,
    FRACTION,
    GAIN,
    IMAG,
    REAL,
    SIDE,
    STORAGE,
    TURN,
)
from sarflow_plugins.focusers.backprojection.cubics import STRIDE
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.simd import LANES
from sarflow_plugins.turns import cosine_sine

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
    is_simple = bool(
        (records["tx"] == records["rx"]).all() and not records["tx_drift"].any() and not records["rx_drift"].any()
    )
    # numba compiles again for a read-only array, which is what arrives from another process.
    profiles = np.require(profiles, np.complex64, ("C", "W"))
    sums = np.zeros(len(pulses), np.complex128)
    most = (_REGION // SIDE) ** 2
    balls, storage, exact = np.empty((most, 5)), _aligned(most * STORAGE), np.empty(most * 3 * AREA)
    index, work = _aligned(AREA).view(np.int32), _aligned(3 * cells.ROW)
    for region, ball, reach in _regions(points, pulses):
        width = -(-2 * reach // LANES) * LANES
        group = max(STRIDE // width, 1)
        pixels = np.array(image[region], np.complex64, order="C")
        if mode != _BACKPROJECT and not pixels.any():
            continue
        geometry = np.array(points[region], order="C"), ball, balls, storage, exact
        tables = (
            _aligned(8 * max(STRIDE, width)),
            np.empty(group, np.int64),
            _aligned(cubics.line_length(width)),
        )
        collection = profiles, records, pulses.period, pulses.beam_null, is_simple
        _sweep(mode, collection, geometry, (width, *tables), (index, work, np.empty(most, bool)), pixels, sums)
        if mode == _BACKPROJECT:
            image[region] = pixels
    return sums


def _aligned(count: int) -> Any:
    """Uninitialised float32 that starts on a cache line."""
    spare = np.empty(count + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + count]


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


@inlined
def _carrier(work: Any, slot: int, has_beam: bool) -> tuple[Any, Any]:
    """gain · exp(2jπ turn) for one patch."""
    cosine, sine = cosine_sine(simd.load(work, TURN + slot))
    if has_beam:
        gain = simd.load(work, GAIN + slot)
        return cosine * gain, sine * gain
    return cosine, sine


@inlined
def _cubic(table: Any, start: int, lanes: Any, w: Any) -> Any:
    value = simd.permute(simd.load(table, start + 3 * STRIDE), lanes)
    value = value * w + simd.permute(simd.load(table, start + 2 * STRIDE), lanes)
    value = value * w + simd.permute(simd.load(table, start + STRIDE), lanes)
    return value * w + simd.permute(simd.load(table, start), lanes)


@inlined
def _scattered_cubic(table: Any, start: int, width: int, bins: Any, w: Any) -> Any:
    value = simd.gather(table, start + 3 * STRIDE, width, bins)
    value = value * w + simd.gather(table, start + 2 * STRIDE, width, bins)
    value = value * w + simd.gather(table, start + STRIDE, width, bins)
    return value * w + simd.gather(table, start, width, bins)


@inlined
def _profile(table: Any, width: int, base: int, index: Any, work: Any, slot: int) -> tuple[Any, Any]:
    """The real and imaginary parts of the profile at one patch. No read can leave the table."""
    lowest = (simd.item(index, slot) + simd.item(index, slot + LANES - 1) + 2 - LANES) >> 1
    lanes, w = simd.shifted(simd.load(index, slot), -lowest), simd.load(work, FRACTION + slot)
    start = base + lowest
    if simd.likely(np.uint64(start) <= np.uint64(width - LANES)) and simd.likely(simd.within_register(lanes)):
        return _cubic(table, start, lanes, w), _cubic(table, start + 4 * STRIDE, lanes, w)
    bins = simd.shifted(simd.load(index, slot), base)
    return _scattered_cubic(table, 0, width, bins, w), _scattered_cubic(table, 4 * STRIDE, width, bins, w)


@inlined
def _accumulate(
    storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool
) -> None:
    for slot in range(0, slots, LANES):
        real, imag = _profile(table, width, base, index, work, slot)
        cosine, sine = _carrier(work, slot, has_beam)
        simd.store(storage, REAL + slot, simd.load(storage, REAL + slot) + real * cosine - imag * sine)
        simd.store(storage, IMAG + slot, simd.load(storage, IMAG + slot) + real * sine + imag * cosine)


@inlined
def _demodulated(storage: Any, work: Any, slot: int, has_beam: bool) -> tuple[Any, Any]:
    """pixel · gain · exp(−2jπ turn) for one patch."""
    cosine, sine = _carrier(work, slot, has_beam)
    real, imag = simd.load(storage, REAL + slot), simd.load(storage, IMAG + slot)
    return real * cosine + imag * sine, imag * cosine - real * sine


@inlined
def _correlation(
    storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool
) -> complex:
    sum_real = sum_imag = simd.broadcast(0.0)
    for slot in range(0, slots, LANES):
        real, imag = _profile(table, width, base, index, work, slot)
        pixel_real, pixel_imag = _demodulated(storage, work, slot, has_beam)
        sum_real = sum_real + real * pixel_real + imag * pixel_imag
        sum_imag = sum_imag + imag * pixel_real - real * pixel_imag
    return complex(simd.total(sum_real), simd.total(sum_imag))


@inlined
def _deposit(
    storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool
) -> None:
    for slot in range(0, slots, LANES):
        real, imag = _demodulated(storage, work, slot, has_beam)
        simd.store(work, TURN + slot, real)
        simd.store(work, GAIN + slot, imag)
    # Neighbours share a bin, and each would wait for the last one's sum. A prime stride visits them far apart.
    slot, stride = 0, 1171 % slots
    for _ in range(slots):
        bin = np.int64(min(np.uint64(base + simd.item(index, slot)), np.uint64(width - 1)))
        w, real_part, imag_part = (
            simd.item(work, FRACTION + slot),
            simd.item(work, TURN + slot),
            simd.item(work, GAIN + slot),
        )
        simd.multiply_add_cubic(table, 8 * bin, w, real_part, imag_part)
        slot += stride
        slot -= slots if slot >= slots else 0


@inlined
def _exchange(pixels: Any, storage: Any, inwards: bool) -> bool:
    """Copy a cell's pixels into its storage, or back. Slots that pad a patch hold zero. True if all are zero."""
    rows, columns = pixels.shape
    is_blank = True
    for slot in range(cells.slot_count(rows, columns)):
        row, column = cells.pixel_of(slot, columns)
        if row >= rows or column >= columns:
            storage[REAL + slot] = storage[IMAG + slot] = 0
        elif inwards:
            storage[REAL + slot], storage[IMAG + slot] = pixels[row, column].real, pixels[row, column].imag
            is_blank &= pixels[row, column] == 0
        else:
            pixels[row, column] = complex(storage[REAL + slot], storage[IMAG + slot])
    return is_blank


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
        cells.lay_out(points[top : top + SIDE, left : left + SIDE], balls[cell], storage, exacts[cell * 3 * AREA :])
        is_idle[cell] = _exchange(pixels[top : top + SIDE, left : left + SIDE], storage, True) and mode != _BACKPROJECT

    for start in range(0, len(pulses), len(firsts)):
        members = min(len(firsts), len(pulses) - start)
        for member in range(members):
            pulse, table = pulses[start + member], tables[member * pitch :]
            distance = (cells.leg(region_ball, pulse.tx)[3] + cells.leg(region_ball, pulse.rx)[3]) / 2
            firsts[member] = int(np.floor((distance - pulse.reference_range) * pulse.bins_per_metre)) - width // 2
            if cells.is_dark(region_ball, pulse, null):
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
            slots = cells.slot_count(min(rows - cell // across * SIDE, SIDE), min(columns - cell % across * SIDE, SIDE))
            for member in range(members):
                pulse, table = pulses[start + member], tables[member * pitch :]
                if firsts[member] == _DARK or cells.is_dark(ball, pulse, null):
                    continue
                base = cells.locate(ball, storage, exact, slots, pulse, is_simple, index, work) - firsts[member]
                if null > 0:
                    cells.illuminate(ball, storage, slots, pulse, null, work)
                if mode == _BACKPROJECT and null > 0:
                    _accumulate(storage, slots, table, width, base, index, work, True)
                elif mode == _BACKPROJECT:
                    _accumulate(storage, slots, table, width, base, index, work, False)
                elif mode == _CORRELATE:
                    sums[start + member] += _correlation(storage, slots, table, width, base, index, work, null > 0)
                else:
                    _deposit(storage, slots, table, width, base, index, work, null > 0)

        if mode == _PROJECT:
            for member in range(members):
                pulse, table = pulses[start + member], tables[member * pitch :]
                if firsts[member] != _DARK:
                    cubics.tabulate_adjoint(profiles[start + member], pulse, period, firsts[member], width, line, table)

    if mode == _BACKPROJECT:
        for cell in range(cell_count):
            top, left = cell // across * SIDE, cell % across * SIDE
            _exchange(pixels[top : top + SIDE, left : left + SIDE], storages[cell * STORAGE :], False)
