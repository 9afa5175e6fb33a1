"""The steps of two-dimensional autofocus, on one channel in memory."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from sarflow import Grid
from sarflow.plugin import SPEED_OF_LIGHT, Complex, Operator, Options, Real, warn
from sarflow_plugins.autofocusers.mea_2d import scatterers
from sarflow_plugins.autofocusers.mea_2d.alignment import range_offsets
from sarflow_plugins.autofocusers.mea_2d.sweeps import UPSAMPLING, Sweeps
from sarflow_plugins.autofocusers.mea_2d.table import Table, descend, fixed_entropy, normalised_entropy

# Smaller offsets, in range cells RMS, cost less than the noise of correcting them.
_WORTH_ALIGNING = 0.12
_MOTION_ROUNDS = 4


class Mea2dOptions(Options):
    table: Literal["motion", "free", "published"] = "motion"
    """Tie the table to the motion, or leave each entry free. "published" also keeps the cost that erases targets."""
    iterations: PositiveInt = 30
    """The most steps of the entropy descent."""
    align: bool | Literal["auto"] = "auto"
    """Whether to align the range profiles first. By default only if they are measurably out of line."""
    restore: bool = True
    """With table="motion", correct each prominent scatterer by its own phases rather than by the table's."""
    scatterers: PositiveInt = 64
    """The most prominent scatterers to use."""
    position_error: PositiveFloat | None = None
    """The RMS motion in metres, which bounds the search for slopes. By default the alignment measures it."""


def refocus(
    signal: Complex, operator: Operator, sweeps: Sweeps, grid: Grid, options: Mea2dOptions
) -> tuple[Complex, Real, Real, Real, Any]:
    """The image, the table, each sweep's range offset, the costs, and the iterations run."""
    scale = np.abs(signal).max() or np.float32(1)
    signal = signal / scale
    phase: Real = np.zeros((len(signal), grid.shape[0]))
    offsets: Real = np.zeros(len(signal))
    spread = 0.0
    if options.align is not False and signal.any():
        measured = range_offsets(sweeps, signal, _around(grid, sweeps, UPSAMPLING).points())
        spread = float(np.sqrt(np.mean(measured[measured != 0] ** 2))) if measured.any() else 0.0
        if options.align is True or spread > _WORTH_ALIGNING * sweeps.resolution:
            offsets = measured
    aligned = sweeps.moved(signal, offsets)
    found = scatterers.find(sweeps, aligned, _around(grid, sweeps, 4), options.scatterers)
    table = Table(operator.parts_in_memory(aligned))
    if not len(found.points) or not table.image(phase).any():
        warn("Autofocus could estimate nothing: no scatterer stands out of the noise. The image is left as it was.")
        return operator.forward(signal) * scale, phase, 0 * offsets, np.zeros(options.iterations + 1), np.array(0)

    basis = None
    if options.table == "motion":
        # Motion across the track is taken to be as large as that along the beam, which the alignment measured.
        phase, basis = _tied(found, sweeps, grid, options.position_error or max(spread, 0.05 * sweeps.resolution))
    cost = normalised_entropy if options.table == "published" else fixed_entropy(table.image(phase))
    phase, costs = descend(table, cost, phase, basis, options.iterations)
    if options.table == "motion" and options.restore:
        others = Table(operator.parts_in_memory(aligned - found.echoes(sweeps, found.amplitudes)))
        image: Complex = others.image(phase) + operator.forward(found.echoes(sweeps, np.abs(found.amplitudes)))
    else:
        image = table.image(phase)
    padded = np.pad(costs, (0, options.iterations + 1 - len(costs)), "edge")
    return image * scale, phase, offsets, padded, np.array(len(costs) - 1)


def _around(grid: Grid, sweeps: Sweeps, oversampling: int) -> Grid:
    """A level grid over `grid` and a little more, with `oversampling` pixels a range cell and 8 a beamwidth."""
    bearings, ranges = grid.coords.values()
    width, resolution = sweeps.beam.width_deg, sweeps.resolution
    margin = min(width, (360 - np.ptp(bearings)) / 2)
    coords = {
        "bearing": np.arange(bearings.min() - margin, bearings.max() + margin + width / 8, width / 8),
        "range": np.arange(
            max(ranges.min() - 4 * resolution, 0), ranges.max() + 4 * resolution, resolution / oversampling
        ),
    }
    return Grid(coords, float(np.mean(grid.height)), grid.origin)


def _tied(found: scatterers.Scatterers, sweeps: Sweeps, grid: Grid, position_error: float) -> tuple[Real, Real]:
    """The table that fits the scatterers, and the ways `(sweep, 2, bearing)` in which motion can change it."""
    bearings = grid.coords["bearing"]
    aims = bearings[sweeps.beam.gain(grid.crop(slice(None), [grid.shape[1] // 2]).points()[:, 0]).argmax(axis=1)]
    spread = np.radians(position_error) * 4 * np.pi * sweeps.band.center_frequency / SPEED_OF_LIGHT
    offset, slope = fit_motion(found, aims, sweeps.beam.width_deg, spread)
    across = bearings - aims[:, None]
    # Sweeps that light no scatterer stay as they are: free phases would build one out of their noise.
    is_free = np.abs(found.amplitudes).max(axis=1).reshape(-1, 1, 1) > 0
    basis = is_free * np.stack([np.ones_like(across), across / sweeps.beam.width_deg], axis=1)
    return offset[:, None] + slope[:, None] * across, basis


def fit_motion(found: scatterers.Scatterers, aims: Real, beamwidth_deg: float, spread: float) -> tuple[Real, Real]:
    """Each sweep's phase at its own aim, and its slope in radians a degree, from the prominent scatterers.

    A displaced antenna adds no more than these two. The slope wraps between scatterers, so it is searched for, out
    to three times its RMS `spread`. Of slopes that fit equally, the smallest wins.
    The scatterers' own phases are unknown, and are fitted in turn with the motion.
    """
    slopes = np.linspace(-3, 3, 2 * int(12 * spread * beamwidth_deg) + 3) * spread
    preference = 1 - 0.005 * (slopes / spread) ** 2
    across = found.bearings - aims[:, None]
    echoes = found.amplitudes
    offset, slope = np.zeros(len(aims)), np.zeros(len(aims))
    strengths: Complex = np.abs(echoes).max(axis=0).astype(np.complex128)
    for _ in range(_MOTION_ROUNDS):
        for s in np.flatnonzero(echoes.any(axis=1)):
            # A fourth root of the weights gives weak scatterers a say in the slope.
            weighted = echoes[s] * strengths.conj()
            weighted /= np.maximum(np.abs(weighted), 1e-30) ** 0.75
            sums = np.exp(-1j * np.outer(slopes, across[s])) @ weighted
            best = np.argmax(np.abs(sums) * preference)
            offset[s], slope[s] = np.angle(sums[best]), slopes[best]
        strengths = np.sum(np.abs(echoes) * echoes * np.exp(-1j * (offset[:, None] + slope[:, None] * across)), axis=0)
        strengths /= np.maximum(np.abs(echoes).sum(axis=0), 1e-30)
    return offset, slope
