"""What one pulse does to the pixels of one block, a register at a time.

Reading the profile would cost a gather for each coefficient. But the pixels in a register's lanes nearly always fall
within one register's worth of adjacent bins, so those are loaded once and permuted. Pixels that span more are read one
by one.
"""

from typing import Any

import numpy as np

from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import Record, Singles, inlined
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins._numba.sincos import cosine_sine
from sarflow_plugins.focusers.backprojection import pixel_blocks
from sarflow_plugins.focusers.backprojection.cubics import STRIDE, Table
from sarflow_plugins.focusers.backprojection.pulses import Collection

BACKPROJECT, CORRELATE, PROJECT = range(3)


@inlined
def apply(mode: int, block: Record, pulse: Record, pulses: Collection, table: Table, echo: Record) -> complex:
    """Add the pulse's contribution to `block`, or return their correlation, or add the adjoint to `table`."""
    null = pulses.beam_null
    if pixel_blocks.is_dark(block.centre, block.radius, pulse, null):
        return 0j
    base = pixel_blocks.locate(block, pulse, pulses.is_simple, echo) - table.first
    if null > 0:
        pixel_blocks.illuminate(block, pulse, null, echo)
    if mode == CORRELATE:
        return _correlation(block, table, base, echo, null > 0)
    if mode == PROJECT:
        _deposit(block, table, base, echo, null > 0)
    elif null > 0:  # A constant keeps the test out of the loop.
        _accumulate(block, table, base, echo, True)
    else:
        _accumulate(block, table, base, echo, False)
    return 0j


@inlined
def _carrier(echo: Record, slot: int, has_beam: bool) -> tuple[Any, Any]:
    """gain · exp(2jπ cycles) for one register."""
    cosine, sine = cosine_sine(simd.load(echo.cycles, slot))
    if has_beam:
        gain = simd.load(echo.gain, slot)
        return cosine * gain, sine * gain
    return cosine, sine


@inlined
def _cubic(table: Singles, start: int, lanes: Any, w: Any) -> Any:
    value = simd.permute(simd.load(table, start + 3 * STRIDE), lanes)
    value = value * w + simd.permute(simd.load(table, start + 2 * STRIDE), lanes)
    value = value * w + simd.permute(simd.load(table, start + STRIDE), lanes)
    return value * w + simd.permute(simd.load(table, start), lanes)


@inlined
def _scattered_cubic(table: Singles, start: int, width: int, bins: Any, w: Any) -> Any:
    value = simd.gather(table, start + 3 * STRIDE, width, bins)
    value = value * w + simd.gather(table, start + 2 * STRIDE, width, bins)
    value = value * w + simd.gather(table, start + STRIDE, width, bins)
    return value * w + simd.gather(table, start, width, bins)


@inlined
def _profile(table: Table, base: int, echo: Record, slot: int) -> tuple[Any, Any]:
    """The real and the imaginary profile at one register's pixels. No read can leave the table."""
    lowest = (simd.item(echo.bin, slot) + simd.item(echo.bin, slot + LANES - 1) + 2 - LANES) >> 1
    lanes, w = simd.shifted(simd.load(echo.bin, slot), -lowest), simd.load(echo.fraction, slot)
    cubics, width, start = table.cubics, table.width, base + lowest
    if simd.likely(np.uint64(start) <= np.uint64(width - LANES)) and simd.likely(simd.within_register(lanes)):
        return _cubic(cubics, start, lanes, w), _cubic(cubics, start + 4 * STRIDE, lanes, w)
    bins = simd.shifted(simd.load(echo.bin, slot), base)
    return _scattered_cubic(cubics, 0, width, bins, w), _scattered_cubic(cubics, 4 * STRIDE, width, bins, w)


@inlined
def _accumulate(block: Record, table: Table, base: int, echo: Record, has_beam: bool) -> None:
    """`pixel += profile · carrier`."""
    for slot in range(0, block.slots, LANES):
        real, imag = _profile(table, base, echo, slot)
        cosine, sine = _carrier(echo, slot, has_beam)
        simd.store(block.real, slot, simd.load(block.real, slot) + real * cosine - imag * sine)
        simd.store(block.imag, slot, simd.load(block.imag, slot) + real * sine + imag * cosine)


@inlined
def _demodulated(block: Record, echo: Record, slot: int, has_beam: bool) -> tuple[Any, Any]:
    """pixel · conj(carrier) for one register."""
    cosine, sine = _carrier(echo, slot, has_beam)
    real, imag = simd.load(block.real, slot), simd.load(block.imag, slot)
    return real * cosine + imag * sine, imag * cosine - real * sine


@inlined
def _correlation(block: Record, table: Table, base: int, echo: Record, has_beam: bool) -> complex:
    """`Σ conj(pixel) · profile · carrier` over the block."""
    sum_real = sum_imag = simd.broadcast(0.0)
    for slot in range(0, block.slots, LANES):
        real, imag = _profile(table, base, echo, slot)
        pixel_real, pixel_imag = _demodulated(block, echo, slot, has_beam)
        sum_real = sum_real + real * pixel_real + imag * pixel_imag
        sum_imag = sum_imag + imag * pixel_real - real * pixel_imag
    return complex(simd.total(sum_real), simd.total(sum_imag))


@inlined
def _deposit(block: Record, table: Table, base: int, echo: Record, has_beam: bool) -> None:
    """The adjoint of `_accumulate`, into a table laid out for `cubics.tabulate_adjoint`."""
    # Each register's phase and gain are spent by the time that its values take their place.
    slots, reals, imags = block.slots, echo.cycles, echo.gain
    for slot in range(0, slots, LANES):
        real, imag = _demodulated(block, echo, slot, has_beam)
        simd.store(reals, slot, real)
        simd.store(imags, slot, imag)
    # Neighbours share a bin, and each would wait for the last one's sum. A prime stride visits them far apart.
    slot, stride = 0, 1171 % slots
    for _ in range(slots):
        bin = np.int64(min(np.uint64(base + simd.item(echo.bin, slot)), np.uint64(table.width - 1)))
        w = simd.item(echo.fraction, slot)
        simd.multiply_add_cubic(table.cubics, 8 * bin, w, simd.item(reals, slot), simd.item(imags, slot))
        slot += stride
        slot -= slots if slot >= slots else 0
