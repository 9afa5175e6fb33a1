"""The steps of two-dimensional autofocus, on one channel in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sarflow import Grid
from sarflow.plugin import SPEED_OF_LIGHT, Complex, Operator, Real, warn
from sarflow_plugins.autofocusers.scan import motion, scatterers
from sarflow_plugins.autofocusers.scan.alignment import range_offsets
from sarflow_plugins.autofocusers.scan.sweeps import UPSAMPLING, Sweeps
from sarflow_plugins.autofocusers.scan.table import Table, descend, fixed_entropy, normalised_entropy

if TYPE_CHECKING:
    from sarflow_plugins.autofocusers.scan import ScanOptions

# Smaller offsets, in range cells RMS, cost less than the noise of correcting them.
_WORTH_ALIGNING = 0.12


def refocus(
    signal: Complex, operator: Operator, sweeps: Sweeps, grid: Grid, options: ScanOptions
) -> tuple[Complex, Real, Real, Real, Any]:
    """The image, the table, each sweep's range offset, the cost history, and the iterations run."""
    scale = np.abs(signal).max() or np.float32(1)
    signal = signal / scale
    phase: Real = np.zeros((len(signal), grid.shape[0]))
    offsets: Real = np.zeros(len(signal))
    spread = 0.0
    if options.align is not False and signal.any():
        measured = range_offsets(sweeps, signal, _around(grid, sweeps, UPSAMPLING).points())
        spread = float(np.sqrt(np.mean(measured[measured != 0] ** 2))) if measured.any() else 0.0
        if options.align is True or spread > _WORTH_ALIGNING * sweeps.cell:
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
        phase, basis = _tied(found, sweeps, grid, options.position_error or max(spread, 0.05 * sweeps.cell))
    cost = normalised_entropy if options.table == "published" else fixed_entropy(table.image(phase))
    phase, history = descend(table, cost, phase, basis, options.iterations)
    if options.table == "motion" and options.restore:
        others = Table(operator.parts_in_memory(aligned - found.echoes(sweeps, found.amplitudes)))
        image: Complex = others.image(phase) + operator.forward(found.echoes(sweeps, np.abs(found.amplitudes)))
    else:
        image = table.image(phase)
    padded = np.pad(history, (0, options.iterations + 1 - len(history)), "edge")
    return image * scale, phase, offsets, padded, np.array(len(history) - 1)


def _around(grid: Grid, sweeps: Sweeps, per_cell: int) -> Grid:
    """A level grid over `grid` and a little more, with `per_cell` pixels a range cell and 8 a beamwidth."""
    bearings, ranges = grid.coords.values()
    width, cell = sweeps.beam.width_deg, sweeps.cell
    margin = min(width, (360 - np.ptp(bearings)) / 2)
    coords = {
        "bearing": np.arange(bearings.min() - margin, bearings.max() + margin + width / 8, width / 8),
        "range": np.arange(max(ranges.min() - 4 * cell, 0), ranges.max() + 4 * cell, cell / per_cell),
    }
    return Grid(coords, float(np.mean(grid.height)), grid.origin)


def _tied(found: scatterers.Scatterers, sweeps: Sweeps, grid: Grid, position_error: float) -> tuple[Real, Real]:
    """The table that fits the scatterers, and the ways `(sweep, 2, bearing)` in which motion can change it."""
    bearings = grid.coords["bearing"]
    aims = bearings[sweeps.beam.gain(grid.crop(slice(None), [grid.shape[1] // 2]).points()[:, 0]).argmax(axis=1)]
    spread = np.radians(position_error) * 4 * np.pi * sweeps.band.center_frequency / SPEED_OF_LIGHT
    offset, slope = motion.fit(found, aims, sweeps.beam.width_deg, spread)
    across = bearings - aims[:, None]
    # Sweeps that light no scatterer stay as they are: free phases would build one out of their noise.
    is_free = np.abs(found.amplitudes).max(axis=1).reshape(-1, 1, 1) > 0
    basis = is_free * np.stack([np.ones_like(across), across / sweeps.beam.width_deg], axis=1)
    return offset[:, None] + slope[:, None] * across, basis
