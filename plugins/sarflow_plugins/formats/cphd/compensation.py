"""One channel of phase history as CPHD wants it: referred to a point on the ground, with its per-vector parameters."""

from __future__ import annotations

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from sarflow.plugin import SPEED_OF_LIGHT, Band, Beam, Complex, LocalFrame, Real
from sarflow_plugins.formats.cphd.vectors import BORESIGHT
from sarflow_plugins.formats.nga.collection import Motion

# The standard wants the frequency axis oversampled by 1.2, so only this share of its period is declared as swath.
_SWATH = 0.83
_LEAST_ANGLE = 1e-3


@dataclass(frozen=True, eq=False)
class Compensated:
    signal: da.Array
    """`(pulse, sample)`, at rising frequencies, with the sign −1."""
    pvps: dict[str, Real]
    """By their names in the standard, in its order."""
    is_bistatic: bool

    @classmethod
    def of(cls, phase_history: xr.Dataset, centre: Real, frame: LocalFrame) -> Compensated:
        """`centre` is the middle of the scene."""
        band, beam, motion, signal = (
            Band.of(phase_history),
            Beam.of(phase_history),
            Motion.of(phase_history),
            phase_history["signal"].data,
        )
        ends = np.sort([band.start, band.start + band.step * (band.count - 1)], axis=0)
        step, middle = np.abs(band.step), ends.mean(axis=0)
        if (falls := band.step < 0).any():
            signal = da.where(falls[:, None], signal[:, ::-1], signal)
        pace = 1 / band.chirp_rate if band.chirp_rate and "tx_velocity" in phase_history else 0.0
        # The standard's positions are those at the middle of the band.
        moved = motion.velocity * (pace * (middle - band.position_frequency))[:, None]
        motion = Motion(motion.time, motion.position + moved, motion.velocity)
        srp = _reference_points(motion, band, beam, centre)
        ranges = motion.ranges(srp)
        # The range to take off at the frequency f is shift + slope·(f − middle).
        shift, slope = ranges - band.reference_range, motion.range_rates(srp) * pace
        terms = np.stack([ends[0], step, middle, shift, slope], axis=1)
        signal = signal.rechunk({0: "auto" if signal.numblocks[1] > 1 else signal.chunks[0], 1: -1})
        signal = signal.map_blocks(
            _refer, da.from_array(terms, (signal.chunks[0], -1)), meta=signal._meta, chunks=signal.chunks
        )

        delay = ((band.near + band.far) / 2 - ranges) * 2 / SPEED_OF_LIGHT
        # Rounding must not make a fixed swath look as if it moved.
        delay = np.full_like(delay, delay.mean()) if np.ptp(delay * step) < 1e-6 else delay
        half = np.minimum(np.mean(band.far - band.near) / SPEED_OF_LIGHT, _SWATH / (2 * step))
        position, velocity, zeros = frame.to_ecef(motion.position), motion.velocity @ frame.axes, np.zeros_like(step)
        pvps = {
            "TxTime": motion.time,
            "TxPos": position[0],
            "TxVel": velocity[0],
            "RcvTime": motion.time + 2 * ranges / SPEED_OF_LIGHT,
            "RcvPos": position[1],
            "RcvVel": velocity[1],
            "SRPPos": frame.to_ecef(srp),
            "aFDOP": zeros,
            "aFRR1": 2 * pace / SPEED_OF_LIGHT * middle,
            "aFRR2": 2 * pace / SPEED_OF_LIGHT + zeros,
            "FX1": ends[0],
            "FX2": ends[1],
            "TOA1": delay - half,
            "TOA2": delay + half,
            "TDTropoSRP": zeros,
            "SC0": ends[0],
            "SCSS": step,
        }
        return cls(signal, pvps | ({BORESIGHT: beam.ahead @ frame.axes} if beam else {}), motion.is_bistatic(centre))


def _reference_points(motion: Motion, band: Band, beam: Beam | None, centre: Real) -> Real:
    """`(pulse, xyz)`: the scene's centre, or a point that moves with the antennas if their swath does."""
    track = motion.position.mean(axis=0)
    fixed = np.tile(_clear_of_track(motion, centre), (len(track), 1))
    gain = beam.gain(centre[None])[:, 0] if beam else np.ones(len(track))
    moving = fixed + (track - np.average(track, axis=0, weights=gain + 1e-9)) * [1, 1, 0]
    still, along = (np.ptp(band.near + band.far - 2 * motion.ranges(points)) / 2 for points in (fixed, moving))
    is_strip = (
        beam is not None and gain.min() < 0.5 and np.ptp(beam.ahead, axis=0).max() < np.radians(beam.width_deg) / 4
    )
    return moving if is_strip or (along < still and still > 0.05 * np.mean(band.far - band.near)) else fixed


def _clear_of_track(motion: Motion, point: Real) -> Real:
    """`point`, moved a little if it is level with the antennas or dead ahead, where the standard's angles fail."""
    least, middle = _LEAST_ANGLE * motion.ranges(point).max(), len(motion.time) // 2
    if 0 <= (clearance := motion.position[..., 2].min() - point[2]) < least:
        point = point - [0, 0, least - clearance]
    sideways = np.cross([0, 0, 1], motion.velocity[:, middle].mean(axis=0))
    sideways = sideways / max(float(np.linalg.norm(sideways)), 1e-12)
    if abs(offset := (point - motion.position[:, middle].mean(axis=0)) @ sideways) < least:
        point = point + (least - offset) * sideways
    return point


def _refer(block: Complex, terms: Real) -> Complex:
    first, step, middle, shift, slope = terms.T[..., None]
    frequency = first + step * np.arange(block.shape[1])
    cycles = 2 * frequency / SPEED_OF_LIGHT * (shift + slope * (frequency - middle))
    return block * np.exp(2j * np.pi * (cycles % 1).astype(np.float32))
