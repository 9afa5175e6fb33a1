"""Backprojection as one fused GPU kernel. A program holds a block of pixels in registers and runs over pulses.

The range to each cell's centre is taken in float64 by torch, and the kernel adds each pixel's difference in
float32. Cells too coarse or too near an antenna for that run through the same kernel compiled for float64.
"""

import threading

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from sarflow.plugin import Device, Real
from sarflow_plugins.focusers.backprojection.pixel_blocks import AREA, SIDE
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.backprojection.torch_kernel import batches
from sarflow_plugins.focusers.backprojection.torch_tables import Tables

OPTIONS = {"num_warps": 8, "enable_fp_fusion": True}
# As in `pixel_blocks.py`, but with half the turns: a GPU's float32 root and quotient are not correctly rounded.
_SINGLE_DISTANCE, _SINGLE_TURNS = 3.0, 500.0
# The first launch compiles, and dask's threads would all do so at once.
_launching = threading.Lock()


def backproject(profiles: Tensor, pulses: Pulses, points: Real, device: Device) -> Tensor:
    """The sum of every pulse's part at `points(row, column, xyz)`."""
    (rows, columns), records = points.shape[:2], pulses.records
    centres, offsets = _cells(device.tensor(points))
    radii, sums = offsets.norm(dim=1).amax(dim=1), profiles.new_zeros((len(centres), AREA))
    is_moving = records["tx_drift"].any() or records["rx_drift"].any()
    features = {"IS_SIMPLE": bool(np.array_equal(records["tx"], records["rx"]) and not is_moving), "AREA": AREA}
    for some, tables in batches(pulses, points, len(centres), device):
        table, (legs, bases) = torch.view_as_real(tables.tabulate(profiles[some])), _legs(centres, tables)
        names = "bins_per_metre", "turns_per_metre", "tx_drift", "rx_drift", "ahead", "aside"
        constants = torch.column_stack([tables.fields[name] for name in names])
        is_single = legs[..., [3, 7]].amin(dim=(1, 2)) > _SINGLE_DISTANCE * radii + 1e-9
        is_single &= radii * tables.fields["turns_per_metre"].max() <= _SINGLE_TURNS
        for chosen, precision in ((is_single, torch.float32), (~is_single, torch.float64)):
            if len(cells := chosen.nonzero().flatten()):
                geometry = (part.to(precision).contiguous() for part in (offsets, legs, constants))
                arguments = torch.view_as_real(sums), cells, *geometry, bases, table, len(table), tables.width
                with _launching, torch.cuda.device_of(table):
                    sweep[(len(cells),)](
                        *arguments,
                        tables.beam_null,
                        HAS_BEAM=bool(tables.beam_null > 0),
                        WRAPS=tables.wraps,
                        **features,
                        **OPTIONS,
                    )
    down = -(-rows // SIDE)
    return sums.view(down, -1, SIDE, SIDE).transpose(1, 2).reshape(down * SIDE, -1)[:rows, :columns]


def _cells(points: Tensor) -> tuple[Tensor, Tensor]:
    """Centres `(cell, xyz)` and offsets `(cell, xyz, pixel)`. Cells at the edges repeat their last pixels."""
    rows, columns = (
        torch.arange(size + -size % SIDE, device=points.device).clamp(max=size - 1).view(-1, SIDE)
        for size in points.shape[:2]
    )
    cells = points[rows[:, None, :, None], columns[None, :, None, :]].reshape(-1, AREA, 3)
    centres = (cells.amin(dim=1) + cells.amax(dim=1)) / 2
    return centres, (cells - centres[:, None]).transpose(1, 2)


def _legs(centres: Tensor, tables: Tables) -> tuple[Tensor, Tensor]:
    """Over `(cell, pulse)`: w and r for each antenna, then the centre's place in its bin and its turn; and its bin."""
    outward, inward = (centres[:, None] - tables.fields[antenna] for antenna in ("tx", "rx"))
    to_tx, to_rx = outward.norm(dim=2), inward.norm(dim=2)
    distance = (to_tx + to_rx) / 2 - tables.fields["reference_range"]
    place, turn = distance * tables.fields["bins_per_metre"], distance * tables.fields["turns_per_metre"]
    legs = torch.dstack([outward, to_tx, inward, to_rx, place - place.floor(), turn - turn.round()])
    bases = place.floor().long() - tables.first
    return legs, (bases % tables.period if tables.wraps else bases.clamp(-(2**30), 2**30)).int().contiguous()


@triton.jit
def _dot(x, y, z, vector):  # type: ignore[no-untyped-def]
    return x * tl.load(vector) + y * tl.load(vector + 1) + z * tl.load(vector + 2)


@triton.jit
def _excess(x, y, z, square, leg):  # type: ignore[no-untyped-def]
    """R − r, without cancellation."""
    r, gap = tl.load(leg + 3), 2 * _dot(x, y, z, leg) + square
    return gap / (tl.sqrt(tl.maximum(r * r + gap, 0.0)) + r + 1e-12)


@triton.jit
def _along(x, y, z, leg, vector):  # type: ignore[no-untyped-def]
    """(w + d)·vector."""
    return _dot(x + tl.load(leg), y + tl.load(leg + 1), z + tl.load(leg + 2), vector)


@triton.jit
def _cubic(entry, w, is_held):  # type: ignore[no-untyped-def]
    value = tl.load(entry + 6, is_held, 0.0) * w + tl.load(entry + 4, is_held, 0.0)
    return (value * w + tl.load(entry + 2, is_held, 0.0)) * w + tl.load(entry, is_held, 0.0)


@triton.jit(do_not_specialize=["count", "width"])
def sweep(  # type: ignore[no-untyped-def]
    sums,
    cells,
    offsets,
    legs,
    constants,
    bases,
    table,
    count,
    width,
    null,
    IS_SIMPLE: tl.constexpr,
    HAS_BEAM: tl.constexpr,
    WRAPS: tl.constexpr,
    AREA: tl.constexpr,
):
    """Add `count` pulses to the `sums(cell, pixel, part)` of some `cells`. No read can leave the table."""
    cell, pixel = tl.load(cells + tl.program_id(0)), tl.arange(0, AREA)
    own, out = offsets + cell * 3 * AREA + pixel, sums + 2 * (cell * AREA + pixel)
    x, y, z = tl.load(own), tl.load(own + AREA), tl.load(own + 2 * AREA)
    square, real, imag = x * x + y * y + z * z, tl.load(out), tl.load(out + 1)
    for pulse in range(count):
        leg, record = legs + 10 * (cell * count + pulse), constants + 14 * pulse
        excess = _excess(x, y, z, square, leg)
        envelope = excess
        if not IS_SIMPLE:
            inward = _excess(x, y, z, square, leg + 4)
            drift = _along(x, y, z, leg, record + 2) / (tl.abs(excess + tl.load(leg + 3)) + 1e-12)
            drift += _along(x, y, z, leg + 4, record + 5) / (tl.abs(inward + tl.load(leg + 7)) + 1e-12)
            excess = (excess + inward) * 0.5
            envelope = excess - drift * 0.5
        place, turn = envelope * tl.load(record) + tl.load(leg + 8), excess * tl.load(record + 1) + tl.load(leg + 9)
        whole = tl.floor(place)
        index, w = whole.to(tl.int32) + tl.load(bases + cell * count + pulse), (place - whole).to(tl.float32)
        if WRAPS:
            index = (index % width + width) % width
        angle = (turn - tl.floor(turn + 0.5)).to(tl.float32) * 6.283185307179586
        cosine, sine = tl.cos(angle), tl.sin(angle)
        if HAS_BEAM:
            ahead, aside = _along(x, y, z, leg, record + 8), _along(x, y, z, leg, record + 11)
            scale = 1.0 / tl.sqrt(ahead * ahead + aside * aside + 1e-30)
            short, aside = ahead * scale - 1.0, aside * scale
            root = tl.maximum(1.0 - (short * short + aside * aside) * 0.5 / null, 0.0).to(tl.float32)
            cosine, sine = cosine * root * root, sine * root * root
        entry, is_held = table + 8 * (pulse * (width + 1) + index), (index >= 0) & (index < width)
        value_real, value_imag = _cubic(entry, w, is_held), _cubic(entry + 1, w, is_held)
        real += value_real * cosine - value_imag * sine
        imag += value_real * sine + value_imag * cosine
    tl.store(out, real)
    tl.store(out + 1, imag)
