"""The geometry of one pulse at one cell of 32 × 32 pixels.

With w from the antenna to the cell's centre, r = |w| in float64 and d from the centre to a pixel,

    R − r = r (sqrt(1 + ε) − 1),    ε = (2 w·d + |d|²)/r².

Only this difference is taken in float32. It is small, and has no cancellation as a series in ε or as
r ε/(sqrt(1 + ε) + 1), so it holds from a rail to an orbit. Where it is not small enough, float64 takes over.

A cell's pixels are stored patch by patch. A patch fills one register, and is nearly square so that it spans
few range bins.
"""

from typing import Any

import numpy as np

from sarflow_plugins._numba import simd
from sarflow_plugins._numba.compiler import inlined
from sarflow_plugins._numba.simd import LANES

SIDE = 32
AREA = SIDE * SIDE
PATCH_COLUMNS = 4 if LANES >= 8 else 2
PATCH_ROWS = LANES // PATCH_COLUMNS

# Where a cell's rows start in its float32 storage. The stagger keeps them out of each other's cache sets.
ROW = AREA + 16
X, Y, Z, SQUARE, REAL, IMAG = (row * ROW for row in range(6))
STORAGE = 6 * ROW
# Likewise for what one pulse makes of each pixel: the place within its bin, the carrier and the beam's gain.
FRACTION, TURN, GAIN = (row * ROW for row in range(3))

# Beyond these distances, in cell radii, four terms of the series are exact in float32, and float32 will do at all.
_SERIES_DISTANCE, _SINGLE_DISTANCE = 64.0, 3.0
# Over this many carrier turns in a cell's radius, float32 phase errors would pass −70 dB.
_SINGLE_TURNS = 1000.0


@inlined
def padded(count: int, unit: int) -> int:
    return (count + unit - 1) // unit * unit


@inlined
def slot_of(row: int, column: int, columns: int) -> Any:
    """The storage slot of a pixel, within a cell of `columns` columns. It is unsigned, which indexes faster."""
    patches = row // PATCH_ROWS * padded(columns, PATCH_COLUMNS) + column // PATCH_COLUMNS * PATCH_COLUMNS
    return np.uint32(patches * PATCH_ROWS + row % PATCH_ROWS * PATCH_COLUMNS + column % PATCH_COLUMNS)


@inlined
def slot_count(rows: int, columns: int) -> int:
    return padded(rows, PATCH_ROWS) * padded(columns, PATCH_COLUMNS)


@inlined
def lay_out(points: Any, ball: Any, storage: Any, exact: Any) -> None:
    """Store a cell's `points(row, column, xyz)` as offsets, and fill `ball` with x, y, z, radius and relief."""
    rows, columns = points.shape[:2]
    for axis in range(3):
        ball[axis] = (points[(rows - 1) // 2, (columns - 1) // 2, axis] + points[rows // 2, columns // 2, axis]) / 2
    farthest = relief = 0.0
    for row in range(padded(rows, PATCH_ROWS)):
        line = points[min(row, rows - 1)]
        for column in range(padded(columns, PATCH_COLUMNS)):
            slot, point = slot_of(row, column, columns), line[np.uint32(min(column, columns - 1))]
            x, y, z = point[0] - ball[0], point[1] - ball[1], point[2] - ball[2]
            square = x * x + y * y + z * z
            storage[X + slot] = exact[slot] = x
            storage[Y + slot] = exact[AREA + slot] = y
            storage[Z + slot] = exact[2 * AREA + slot] = z
            storage[SQUARE + slot] = square
            farthest, relief = max(farthest, square), max(relief, abs(z))
    ball[3], ball[4] = np.sqrt(farthest), relief


@inlined
def leg(ball: Any, antenna: Any) -> tuple[float, float, float, float]:
    """The vector w from an antenna to the centre of `ball`, and its length."""
    x, y, z = ball[0] - antenna[0], ball[1] - antenna[1], ball[2] - antenna[2]
    return x, y, z, np.sqrt(x * x + y * y + z * z)


@inlined
def dot(w: Any, vector: Any) -> float:
    return w[0] * vector[0] + w[1] * vector[1] + w[2] * vector[2]


@inlined
def is_dark(ball: Any, pulse: Any, null: float) -> bool:
    """Whether all of `ball` lies beyond the edge of the beam."""
    if not 0 < null < 1:
        return False
    w = leg(ball, pulse.tx)
    return abs(dot(w, pulse.aside)) * (1 - null) - dot(w, pulse.ahead) * np.sqrt(null * (2 - null)) > ball[3]


@inlined
def _project(storage: Any, slot: int, vector: Any) -> Any:
    """d·vector for one patch."""
    x, y, z = simd.load(storage, X + slot), simd.load(storage, Y + slot), simd.load(storage, Z + slot)
    return x * vector[0] + y * vector[1] + z * vector[2]


@inlined
def _excess(storage: Any, slot: int, w: Any, is_far: bool, is_level: bool) -> Any:
    """R − r for one patch."""
    r = w[3]
    inverse = 1 / (r * r)
    e = simd.load(storage, SQUARE + slot) * inverse
    e = e + simd.load(storage, X + slot) * (2 * w[0] * inverse) + simd.load(storage, Y + slot) * (2 * w[1] * inverse)
    if not is_level:
        e = e + simd.load(storage, Z + slot) * (2 * w[2] * inverse)
    if is_far:
        return e * (e * (e * (e * (-5 / 128 * r) + r / 16) - r / 8) + r / 2)
    return e * r / (simd.sqrt(e + 1.0) + 1.0)


@inlined
def _keep(index: Any, work: Any, slot: int, bin: Any, turn: Any) -> None:
    whole = simd.floor(bin)
    simd.store(index, slot, simd.integers(whole))
    simd.store(work, FRACTION + slot, bin - whole)
    simd.store(work, TURN + slot, turn - simd.rint(turn))


@inlined
def locate(ball: Any, storage: Any, exact: Any, slots: int, pulse: Any, is_simple: bool, index: Any, work: Any) -> int:
    """Find each pixel's bin and carrier phase. Returns the bin that the values in `index` count from.

    `is_simple` promises one antenna that stands still during the pulse.
    """
    tx = leg(ball, pulse.tx)
    rx = tx if is_simple else leg(ball, pulse.rx)
    per_bin, per_turn = pulse.bins_per_metre, pulse.turns_per_metre
    distance = (tx[3] + rx[3]) / 2 - pulse.reference_range
    base = np.floor(distance * per_bin)
    bin = distance * per_bin - base
    turn = distance * per_turn - np.rint(distance * per_turn)
    nearest, radius = min(tx[3], rx[3]), ball[3]
    is_far, is_level = nearest > _SERIES_DISTANCE * radius, ball[4] == 0
    tx_drift = pulse.tx_drift[0], pulse.tx_drift[1], pulse.tx_drift[2]
    rx_drift = pulse.rx_drift[0], pulse.rx_drift[1], pulse.rx_drift[2]

    if nearest <= _SINGLE_DISTANCE * radius + 1e-9 or radius * per_turn > _SINGLE_TURNS:
        xs, ys, zs = exact[:AREA], exact[AREA : 2 * AREA], exact[2 * AREA :]
        fractions, turns = work[FRACTION:], work[TURN:]
        for slot in range(slots):
            out = xs[slot] + tx[0], ys[slot] + tx[1], zs[slot] + tx[2]
            to_tx = np.sqrt(dot(out, out))
            excess = envelope = to_tx - tx[3]
            if not is_simple:
                back = xs[slot] + rx[0], ys[slot] + rx[1], zs[slot] + rx[2]
                to_rx = np.sqrt(dot(back, back))
                excess = (excess + to_rx - rx[3]) / 2
                envelope = excess - (dot(out, tx_drift) / (to_tx + 1e-12) + dot(back, rx_drift) / (to_rx + 1e-12)) / 2
            place, phase = bin + envelope * per_bin, turn + excess * per_turn
            index[slot] = np.int32(np.floor(place))
            fractions[slot], turns[slot] = place - np.floor(place), phase - np.rint(phase)
    elif is_simple and is_far and is_level:
        # The common case has a loop of its own, free of branches.
        for slot in range(0, slots, LANES):
            excesses = _excess(storage, slot, tx, True, True)
            _keep(index, work, slot, excesses * per_bin + bin, excesses * per_turn + turn)
    else:
        is_moving = dot(tx_drift, tx_drift) + dot(rx_drift, rx_drift) > 0
        for slot in range(0, slots, LANES):
            outward = _excess(storage, slot, tx, is_far, is_level)
            inward = outward if is_simple else _excess(storage, slot, rx, is_far, is_level)
            path = envelopes = outward + inward
            if is_moving:
                envelopes = envelopes - (_project(storage, slot, tx_drift) + dot(tx, tx_drift)) / (outward + tx[3])
                envelopes = envelopes - (_project(storage, slot, rx_drift) + dot(rx, rx_drift)) / (inward + rx[3])
            _keep(index, work, slot, envelopes * (per_bin / 2) + bin, path * (per_turn / 2) + turn)
    return int(base)


@inlined
def illuminate(ball: Any, storage: Any, slots: int, pulse: Any, null: float, work: Any) -> None:
    """Find each pixel's `Beam.gain`. 1 − cos θ comes from the chord, which keeps narrow beams exact in float32."""
    w = leg(ball, pulse.tx)
    ahead = pulse.ahead[0], pulse.ahead[1], pulse.ahead[2]
    aside = pulse.aside[0], pulse.aside[1], pulse.aside[2]
    for slot in range(0, slots, LANES):
        cosine = _project(storage, slot, ahead) + dot(w, ahead)
        sine = _project(storage, slot, aside) + dot(w, aside)
        scale = 1.0 / simd.sqrt(cosine * cosine + sine * sine + 1e-30)
        sine, short = sine * scale, cosine * scale - 1.0
        half = 0.5 - (sine * sine + short * short) * (0.25 / null)
        clipped = half + simd.absolute(half)
        simd.store(work, GAIN + slot, clipped * clipped)
