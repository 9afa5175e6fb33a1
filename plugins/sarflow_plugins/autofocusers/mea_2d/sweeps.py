"""A scanning radar's sweeps: what a point's echo looks like in each, and their range profiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft

from sarflow.plugin import SPEED_OF_LIGHT, Band, Beam, Complex, Indices, Real

UPSAMPLING = 8


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The recorded geometry of a phase history."""

    band: Band
    beam: Beam
    positions: Real
    """`(antenna, sweep, xyz)`."""
    drifts: Real
    """The antennas' travel for each hertz of the sweep, likewise."""

    @classmethod
    def of(cls, phase_history: xr.Dataset) -> Sweeps:
        band, beam = Band.of(phase_history), Beam.of(phase_history)
        assert beam is not None
        positions = np.stack([phase_history[name].values for name in ("tx_position", "rx_position")])
        drifts = np.zeros_like(positions)
        if band.chirp_rate and "tx_velocity" in phase_history:
            drifts = np.stack([phase_history[name].values for name in ("tx_velocity", "rx_velocity")]) / band.chirp_rate
        return cls(band, beam, positions, drifts)

    @property
    def resolution(self) -> float:
        """The range resolution, in metres."""
        return SPEED_OF_LIGHT / (2 * self.band.bandwidth)

    def _ranges(self, points: Real, sweeps: Indices | slice) -> tuple[Real, Real]:
        """Each `(sweep, point)`'s range less the reference, and its change for each hertz of the sweep."""
        legs = self.positions[:, sweeps, None] - points
        lengths = np.linalg.norm(legs, axis=-1)
        range_rate = np.einsum("aspk,ask->asp", legs, self.drifts[:, sweeps]) / np.maximum(lengths, 1e-9)
        return lengths.mean(axis=0) - self.band.reference_range[sweeps, None], range_rate.mean(axis=0)

    def echoes(self, points: Real, sweep: int) -> Complex:
        """Unit scatterers' echoes `(sample, point)` in one sweep, without the beam's gain."""
        frequency = self.band.start[sweep] + self.band.step[sweep] * np.arange(self.band.count)[:, None]
        ranges, range_rate = self._ranges(points, slice(sweep, sweep + 1))
        cycles = 2 * frequency * (ranges + range_rate * (frequency - self.band.position_frequency)) / SPEED_OF_LIGHT
        return np.exp(-2j * np.pi * cycles)

    def bins(self, points: Real, sweeps: Indices | slice = slice(None)) -> Real:
        """Where each `(sweep, point)` falls in `powers`, before wrapping."""
        ranges, range_rate = self._ranges(points, sweeps)
        apparent = ranges + range_rate * (2 * self.band.center_frequency - self.band.position_frequency)
        return apparent * 2 * self.band.step[sweeps, None] * self.band.count * UPSAMPLING / SPEED_OF_LIGHT

    def powers(self, signal: Complex) -> Real:
        """Range profiles of power, `(sweep, bin)`, in which a unit echo reaches 1."""
        return np.abs(fft.ifft(signal, UPSAMPLING * self.band.count) * UPSAMPLING) ** 2

    def moved(self, signal: Complex, metres: Real) -> Complex:
        """`signal` with each sweep's envelope brought nearer by `metres`, and its carrier phase left alone."""
        offset = self.band.step[:, None] * (np.arange(self.band.count) - (self.band.count - 1) / 2)
        return (signal * np.exp(4j * np.pi * offset * metres[:, None] / SPEED_OF_LIGHT)).astype(np.complex64)


def read(profile: Real, bins: Real) -> Real:
    """A periodic `profile` at fractional `bins`."""
    low = np.floor(bins).astype(np.intp)
    return profile.take(low, mode="wrap") * (low + 1 - bins) + profile.take(low + 1, mode="wrap") * (bins - low)
