"""What one pulse does to the pixels of one cell, a register's patch at a time.

Reading the profile would cost a gather for each coefficient. But the pixels of a patch nearly always fall within one
register's worth of adjacent bins, so those are loaded once and permuted. A patch that spans more is read pixel by
pixel.
"""

from typing import Any

import numpy as np

from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins._numba.sincos import cosine_sine
from sarflow_plugins.focusers.backprojection import pixel_blocks
from sarflow_plugins.focusers.backprojection.cubics import STRIDE
from sarflow_plugins.focusers.backprojection.pixel_blocks import FRACTION, GAIN, IMAG, REAL, TURN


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
def accumulate(
    storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool
) -> None:
    """Add the pulse's part to the cell's pixels."""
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
def correlation(
    storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool
) -> complex:
    """`Σ conj(pixel) · part` over the cell."""
    sum_real = sum_imag = simd.broadcast(0.0)
    for slot in range(0, slots, LANES):
        real, imag = _profile(table, width, base, index, work, slot)
        pixel_real, pixel_imag = _demodulated(storage, work, slot, has_beam)
        sum_real = sum_real + real * pixel_real + imag * pixel_imag
        sum_imag = sum_imag + imag * pixel_real - real * pixel_imag
    return complex(simd.total(sum_real), simd.total(sum_imag))


@inlined
def deposit(storage: Any, slots: int, table: Any, width: int, base: int, index: Any, work: Any, has_beam: bool) -> None:
    """The adjoint of `accumulate`, into a table laid out for `cubics.tabulate_adjoint`."""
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
def exchange(pixels: Any, storage: Any, inwards: bool) -> bool:
    """Copy a cell's pixels into its storage, or back. Slots that pad a patch hold zero. True if all are zero."""
    rows, columns = pixels.shape
    is_blank = True
    for row in range(pixel_blocks.padded(rows, pixel_blocks.PATCH_ROWS)):
        for column in range(pixel_blocks.padded(columns, pixel_blocks.PATCH_COLUMNS)):
            slot = pixel_blocks.slot_of(row, column, columns)
            if row >= rows or column >= columns:
                storage[REAL + slot] = storage[IMAG + slot] = 0
            elif inwards:
                storage[REAL + slot], storage[IMAG + slot] = pixels[row, column].real, pixels[row, column].imag
                is_blank &= pixels[row, column] == 0
            else:
                pixels[row, column] = complex(storage[REAL + slot], storage[IMAG + slot])
    return is_blank
