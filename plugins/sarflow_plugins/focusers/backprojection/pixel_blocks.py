"""The geometry of one pulse at one block of 32 × 32 pixels.

With w from the antenna to the block's centre, r = |w| in float64 and d from the centre to a pixel,

    R − r = r (sqrt(1 + ε) − 1),    ε = (2 w·d + |d|²)/r².

Only this difference is taken in float32. It is small, and has no cancellation as a series in ε or as
r ε/(sqrt(1 + ε) + 1), so it holds from a rail to an orbit. Where it is not small enough, float64 takes over.

A block's pixels are stored register by register. The pixels in the lanes of one register lie nearly in a square, so
that they span few range bins.
"""

from typing import Any, NamedTuple

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import Record, inlined
from sarflow_plugins._numba.simd import LANES
from sarflow_plugins.focusers.backprojection.pulses import SIDE, beyond_beam

AREA = SIDE * SIDE
_LANE_COLUMNS = 4 if LANES >= 8 else 2
_LANE_ROWS = LANES // _LANE_COLUMNS
# The stagger keeps the rows of a record out of each other's cache sets.
_ROW = AREA + 16

BLOCK = np.dtype(
    [
        # By slot: d and |d|², the pixel's value, and d again in float64.
        *((name, "f4", _ROW) for name in ("x", "y", "z", "square", "real", "imag")),
        ("exact", "f8", (3, AREA)),
        ("centre", "f8", 3),
        ("radius", "f8"),
        ("slots", "i8"),
        ("is_level", "?"),
        ("is_blank", "?"),
        ("to_cache_line", "u1", 22),
    ]
)
ECHO = np.dtype([("bin", "i4", _ROW), *((name, "f4", _ROW) for name in ("fraction", "cycles", "gain"))])
"""By slot, where one pulse finds each pixel: its bin, its place in that bin, the carrier's phase and the gain."""

# Beyond these distances, in block radii, four terms of the series are exact in float32, and float32 will do at all.
_SERIES_DISTANCE, SINGLE_DISTANCE = 64.0, 3.0
# Over this many cycles of the carrier in a block's radius, float32 phase errors would pass −70 dB.
SINGLE_CYCLES = 1000.0
_beyond_beam = inlined(beyond_beam)


class Leg(NamedTuple):
    """The vector w from an antenna to a point."""

    x: float
    y: float
    z: float
    length: float


@inlined
def leg(point: Any, antenna: Any) -> Leg:
    x, y, z = point[0] - antenna[0], point[1] - antenna[1], point[2] - antenna[2]
    return Leg(x, y, z, np.sqrt(x * x + y * y + z * z))


@inlined
def range_of(point: Real, pulse: Record) -> float:
    return (leg(point, pulse.tx).length + leg(point, pulse.rx).length) / 2


@inlined
def xyz(vector: Real) -> tuple[float, float, float]:
    """A copy in registers, which no store within a loop can change."""
    return vector[0], vector[1], vector[2]


@inlined
def dot(w: Any, vector: Any) -> float:
    return w[0] * vector[0] + w[1] * vector[1] + w[2] * vector[2]


@inlined
def padded(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@inlined
def _slot(row: int, column: int, columns: int) -> Any:
    """Where a pixel is stored, within a block of `columns` columns. It is unsigned, which indexes faster."""
    before = row // _LANE_ROWS * padded(columns, _LANE_COLUMNS) + column // _LANE_COLUMNS * _LANE_COLUMNS
    return np.uint32(before * _LANE_ROWS + row % _LANE_ROWS * _LANE_COLUMNS + column % _LANE_COLUMNS)


@inlined
def find_centre(points: Real, centre: Real) -> None:
    rows, columns = points.shape[:2]
    for axis in range(3):
        centre[axis] = (points[(rows - 1) // 2, (columns - 1) // 2, axis] + points[rows // 2, columns // 2, axis]) / 2


@inlined
def load(block: Record, points: Real, pixels: Complex) -> None:
    """Fill `block` from `points(row, column, xyz)` and their `pixels`. Slots that pad a register hold zero."""
    rows, columns = pixels.shape
    find_centre(points, block.centre)
    centre, farthest, is_level, is_blank = xyz(block.centre), 0.0, True, True
    for row in range(padded(rows, _LANE_ROWS)):
        line = points[min(row, rows - 1)]
        for column in range(padded(columns, _LANE_COLUMNS)):
            slot, (x, y, z, _) = _slot(row, column, columns), leg(line[np.uint32(min(column, columns - 1))], centre)
            block.x[slot] = block.exact[0, slot] = x
            block.y[slot] = block.exact[1, slot] = y
            block.z[slot] = block.exact[2, slot] = z
            block.square[slot] = square = x * x + y * y + z * z
            value = pixels[row, column] if row < rows and column < columns else np.complex64(0)
            block.real[slot], block.imag[slot] = value.real, value.imag
            farthest, is_level, is_blank = max(farthest, square), is_level & (z == 0), is_blank & (value == 0)
    block.radius, block.is_level, block.is_blank = np.sqrt(farthest), is_level, is_blank
    block.slots = padded(rows, _LANE_ROWS) * padded(columns, _LANE_COLUMNS)


@inlined
def unload(block: Record, pixels: Complex) -> None:
    rows, columns = pixels.shape
    for row in range(rows):
        for column in range(columns):
            slot = _slot(row, column, columns)
            pixels[row, column] = complex(block.real[slot], block.imag[slot])


@inlined
def is_dark(centre: Real, radius: float, pulse: Record, null: float) -> bool:
    """Whether all of a ball lies beyond the edge of the beam."""
    if not 0 < null < 1:
        return False
    w = leg(centre, pulse.tx)
    return _beyond_beam(dot(w, pulse.boresight), dot(w, pulse.cross_boresight), null) > radius


@inlined
def _along(block: Record, slot: int, w: Leg, vector: Any) -> Any:
    """(w + d)·vector for one register."""
    x, y, z = simd.load(block.x, slot), simd.load(block.y, slot), simd.load(block.z, slot)
    return x * vector[0] + y * vector[1] + z * vector[2] + dot(w, vector)


@inlined
def _excess(block: Record, slot: int, w: Leg, is_far: bool, is_level: bool) -> Any:
    """R − r for one register."""
    r = w.length
    inverse = 1 / (r * r)
    e = simd.load(block.square, slot) * inverse
    e = e + simd.load(block.x, slot) * (2 * w.x * inverse) + simd.load(block.y, slot) * (2 * w.y * inverse)
    if not is_level:
        e = e + simd.load(block.z, slot) * (2 * w.z * inverse)
    if is_far:
        return e * (e * (e * (e * (-5 / 128 * r) + r / 16) - r / 8) + r / 2)
    return e * r / (simd.sqrt(e + 1.0) + 1.0)


@inlined
def _keep(echo: Record, slot: int, bin: Any, cycles: Any) -> None:
    whole = simd.floor(bin)
    simd.store(echo.bin, slot, simd.integers(whole))
    simd.store(echo.fraction, slot, bin - whole)
    simd.store(echo.cycles, slot, cycles - simd.rint(cycles))


@inlined
def locate(block: Record, pulse: Record, is_simple: bool, echo: Record) -> int:
    """Find each pixel's bin and carrier phase. Returns the bin that those in `echo` count from.

    `is_simple` promises one antenna that stands still during the pulse.
    """
    tx = leg(block.centre, pulse.tx)
    rx = tx if is_simple else leg(block.centre, pulse.rx)
    bins_per_metre, cycles_per_metre = pulse.bins_per_metre, pulse.cycles_per_metre
    distance = (tx.length + rx.length) / 2 - pulse.reference_range
    base = np.floor(distance * bins_per_metre)
    bin = distance * bins_per_metre - base
    cycles = distance * cycles_per_metre - np.rint(distance * cycles_per_metre)
    nearest, radius = min(tx.length, rx.length), block.radius
    is_far, is_level = nearest > _SERIES_DISTANCE * radius, block.is_level
    tx_drift, rx_drift = xyz(pulse.tx_drift), xyz(pulse.rx_drift)

    if nearest <= SINGLE_DISTANCE * radius + 1e-9 or radius * cycles_per_metre > SINGLE_CYCLES:
        for slot in range(block.slots):
            x, y, z = block.exact[0, slot], block.exact[1, slot], block.exact[2, slot]
            out = x + tx.x, y + tx.y, z + tx.z
            to_tx = np.sqrt(dot(out, out))
            excess = envelope = to_tx - tx.length
            if not is_simple:
                back = x + rx.x, y + rx.y, z + rx.z
                to_rx = np.sqrt(dot(back, back))
                excess = (excess + to_rx - rx.length) / 2
                envelope = excess - (dot(out, tx_drift) / (to_tx + 1e-12) + dot(back, rx_drift) / (to_rx + 1e-12)) / 2
            place, phase = bin + envelope * bins_per_metre, cycles + excess * cycles_per_metre
            echo.bin[slot] = np.int32(np.floor(place))
            echo.fraction[slot], echo.cycles[slot] = place - np.floor(place), phase - np.rint(phase)
    elif is_simple and is_far and is_level:
        # The common case has a loop of its own, free of branches.
        for slot in range(0, block.slots, LANES):
            excesses = _excess(block, slot, tx, True, True)
            _keep(echo, slot, excesses * bins_per_metre + bin, excesses * cycles_per_metre + cycles)
    else:
        is_moving = dot(tx_drift, tx_drift) + dot(rx_drift, rx_drift) > 0
        for slot in range(0, block.slots, LANES):
            outward = _excess(block, slot, tx, is_far, is_level)
            inward = outward if is_simple else _excess(block, slot, rx, is_far, is_level)
            path = envelopes = outward + inward
            if is_moving:
                envelopes = envelopes - _along(block, slot, tx, tx_drift) / (outward + tx.length)
                envelopes = envelopes - _along(block, slot, rx, rx_drift) / (inward + rx.length)
            _keep(echo, slot, envelopes * (bins_per_metre / 2) + bin, path * (cycles_per_metre / 2) + cycles)
    return int(base)


@inlined
def illuminate(block: Record, pulse: Record, null: float, echo: Record) -> None:
    """Find each pixel's `Beam.gain`. 1 − cos θ comes from the chord, which keeps narrow beams exact in float32."""
    w, boresight, cross_boresight = leg(block.centre, pulse.tx), xyz(pulse.boresight), xyz(pulse.cross_boresight)
    for slot in range(0, block.slots, LANES):
        cosine, sine = _along(block, slot, w, boresight), _along(block, slot, w, cross_boresight)
        scale = 1.0 / simd.sqrt(cosine * cosine + sine * sine + 1e-30)
        sine, short = sine * scale, cosine * scale - 1.0
        half = 0.5 - (sine * sine + short * short) * (0.25 / null)
        clipped = half + simd.absolute(half)
        simd.store(echo.gain, slot, clipped * clipped)
