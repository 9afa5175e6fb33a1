"""Backprojection as one fused GPU kernel. A program holds a block of pixels in registers and runs over pulses.

The range to each block's centre is taken in float64 by torch, and the kernel adds each pixel's difference in
float32. Blocks too coarse or too near an antenna for that run through the same kernel compiled for float64.
"""

import threading

import torch
import triton
import triton.language as tl
from torch import Tensor

from sarflow.plugin import Device, Real
from sarflow_plugins.focusers.backprojection.pixel_blocks import AREA, SINGLE_CYCLES, SINGLE_DISTANCE
from sarflow_plugins.focusers.backprojection.pulses import SIDE, Pulses
from sarflow_plugins.focusers.backprojection.torch_kernel import Tables, batches

OPTIONS = {"num_warps": 8, "enable_fp_fusion": True}
# Triton has no records, so these say where each field starts. A row of `legs` holds w and r for each antenna, and the
# centre's place in its bin and its phase. A row of `constants` holds these fields of a pulse.
_TX, _RX, _FRACTION, _CYCLES, _LEG_SIZE, _LENGTH = map(tl.constexpr, (0, 4, 8, 9, 10, 3))
_FIELDS = "bins_per_metre", "cycles_per_metre", "tx_drift", "rx_drift", "boresight", "cross_boresight"
_BINS_PER_METRE, _CYCLES_PER_METRE, _TX_DRIFT, _RX_DRIFT = map(tl.constexpr, (0, 1, 2, 5))
_BORESIGHT, _CROSS_BORESIGHT, _RECORD_SIZE = map(tl.constexpr, (8, 11, 14))
# The first launch compiles, and dask's threads would all do so at once.
_launching = threading.Lock()


def backproject(profiles: Tensor, pulses: Pulses, points: Real, device: Device) -> Tensor:
    """The sum of every pulse's contribution at `points(row, column, xyz)`."""
    rows, columns = points.shape[:2]
    centres, offsets = _blocks(device.tensor(points))
    radii, sums = offsets.norm(dim=1).amax(dim=1), profiles.new_zeros((len(centres), AREA))
    for some, tables in batches(pulses, points, len(centres), device):
        table, (legs, bases, nearest) = torch.view_as_real(tables.tabulate(profiles[some])), _legs(centres, tables)
        constants = torch.column_stack([tables.fields[name] for name in _FIELDS])
        features = {"IS_SIMPLE": pulses.is_simple, "HAS_BEAM": bool(pulses.beam_null > 0), "WRAPS": tables.wraps}
        # Half the CPU's cycles: a GPU's float32 root and quotient are not correctly rounded.
        is_single = radii * tables.fields["cycles_per_metre"].max() <= SINGLE_CYCLES / 2
        is_single &= nearest > SINGLE_DISTANCE * radii + 1e-9
        for chosen, precision in ((is_single, torch.float32), (~is_single, torch.float64)):
            if len(blocks := chosen.nonzero().flatten()):
                geometry = (array.to(precision).contiguous() for array in (offsets, legs, constants))
                arguments = torch.view_as_real(sums), blocks, *geometry, bases, table, len(table), tables.width
                with _launching, torch.cuda.device_of(table):
                    sweep[(len(blocks),)](*arguments, pulses.beam_null, AREA=AREA, **features, **OPTIONS)
    down = -(-rows // SIDE)
    return sums.view(down, -1, SIDE, SIDE).transpose(1, 2).reshape(down * SIDE, -1)[:rows, :columns]


def _blocks(points: Tensor) -> tuple[Tensor, Tensor]:
    """Centres `(block, xyz)` and offsets `(block, xyz, pixel)`. Blocks at the edges repeat their last pixels."""
    rows, columns = (
        torch.arange(size + -size % SIDE, device=points.device).clamp(max=size - 1).view(-1, SIDE)
        for size in points.shape[:2]
    )
    blocks = points[rows[:, None, :, None], columns[None, :, None, :]].reshape(-1, AREA, 3)
    centres = (blocks.amin(dim=1) + blocks.amax(dim=1)) / 2
    return centres, (blocks - centres[:, None]).transpose(1, 2)


def _legs(centres: Tensor, tables: Tables) -> tuple[Tensor, Tensor, Tensor]:
    """The legs and the centre's bin, over `(block, pulse)`, and each block's least distance from an antenna."""
    paths = tables.paths(centres)
    place, cycles = (paths.distance * tables.fields[name][:, None] for name in ("bins_per_metre", "cycles_per_metre"))
    legs = paths.outward, paths.to_tx, paths.inward, paths.to_rx, place - place.floor(), cycles - cycles.round()
    bases = place.T.floor().long() - tables.first
    bases = (bases % tables.period if tables.wraps else bases.clamp(-(2**30), 2**30)).int().contiguous()
    return torch.dstack(legs).transpose(0, 1), bases, paths.to_tx.minimum(paths.to_rx).amin(dim=0)


@triton.jit
def _dot(x, y, z, vector):  # type: ignore[no-untyped-def]
    return x * tl.load(vector) + y * tl.load(vector + 1) + z * tl.load(vector + 2)


@triton.jit
def _excess(x, y, z, square, leg):  # type: ignore[no-untyped-def]
    """R − r, without cancellation."""
    r, gap = tl.load(leg + _LENGTH), 2 * _dot(x, y, z, leg) + square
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
    blocks,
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
    """Add `count` pulses to the `sums(block, pixel, 2)` of some `blocks`. No read can leave the table."""
    block, pixel = tl.load(blocks + tl.program_id(0)), tl.arange(0, AREA)
    own, out = offsets + block * 3 * AREA + pixel, sums + 2 * (block * AREA + pixel)
    x, y, z = tl.load(own), tl.load(own + AREA), tl.load(own + 2 * AREA)
    square, real, imag = x * x + y * y + z * z, tl.load(out), tl.load(out + 1)
    for pulse in range(count):
        leg, record = legs + (block * count + pulse) * _LEG_SIZE, constants + pulse * _RECORD_SIZE
        tx, rx = leg + _TX, leg + _RX
        excess = _excess(x, y, z, square, tx)
        envelope = excess
        if not IS_SIMPLE:
            inward = _excess(x, y, z, square, rx)
            drift = _along(x, y, z, tx, record + _TX_DRIFT) / (tl.abs(excess + tl.load(tx + _LENGTH)) + 1e-12)
            drift += _along(x, y, z, rx, record + _RX_DRIFT) / (tl.abs(inward + tl.load(rx + _LENGTH)) + 1e-12)
            excess = (excess + inward) * 0.5
            envelope = excess - drift * 0.5
        place = envelope * tl.load(record + _BINS_PER_METRE) + tl.load(leg + _FRACTION)
        cycles = excess * tl.load(record + _CYCLES_PER_METRE) + tl.load(leg + _CYCLES)
        whole = tl.floor(place)
        index, w = whole.to(tl.int32) + tl.load(bases + block * count + pulse), (place - whole).to(tl.float32)
        if WRAPS:
            index = (index % width + width) % width
        angle = (cycles - tl.floor(cycles + 0.5)).to(tl.float32) * 6.283185307179586
        cosine, sine = tl.cos(angle), tl.sin(angle)
        if HAS_BEAM:
            ahead, across = _along(x, y, z, tx, record + _BORESIGHT), _along(x, y, z, tx, record + _CROSS_BORESIGHT)
            scale = 1.0 / tl.sqrt(ahead * ahead + across * across + 1e-30)
            short, across = ahead * scale - 1.0, across * scale
            root = tl.maximum(1.0 - (short * short + across * across) * 0.5 / null, 0.0).to(tl.float32)
            cosine, sine = cosine * root * root, sine * root * root
        entry, is_held = table + 8 * (pulse * (width + 1) + index), (index >= 0) & (index < width)
        value_real, value_imag = _cubic(entry, w, is_held), _cubic(entry + 1, w, is_held)
        real += value_real * cosine - value_imag * sine
        imag += value_real * sine + value_imag * cosine
    tl.store(out, real)
    tl.store(out + 1, imag)
