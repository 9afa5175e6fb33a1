"""Reads echoes at chosen points: each pulse's share of the matched filter there."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import fft

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT, half_path, look_direction
from sarflow._core.radar.phase_history import Band

# With a cubic spline, whose droop is taken out beforehand, this interpolates to −56 dB at the band's edge.
_OVERSAMPLING = 3


class RangeProfiles:
    """The compressed pulses of one channel of phase history in memory, with a weight for each of its samples."""

    def __init__(self, phase_history: xr.Dataset, weights: Real) -> None:
        self.band = band = Band.of(phase_history)
        self.period = fft.next_fast_len(_OVERSAMPLING * band.count)
        index = np.arange(band.count) - band.count // 2
        spectrum = np.zeros((len(band.start), self.period), np.complex64)
        spectrum[:, index] = phase_history["signal"].values * (weights / np.sinc(index / self.period) ** 4).astype("f4")
        self.profiles = fft.ifft(spectrum, norm="forward", overwrite_x=True)
        self.carrier = band.start + band.step * (band.count // 2)
        self.antennas = np.stack([phase_history[name].values for name in ("tx_position", "rx_position")])
        self.travel = None
        if band.chirp_rate and "tx_velocity" in phase_history:
            travel = np.stack([phase_history[name].values for name in ("tx_velocity", "rx_velocity")]) / band.chirp_rate
            self.antennas = self.antennas + travel * (self.carrier - band.position_frequency)[:, None]
            self.travel = travel * self.carrier[:, None]

    def at(self, points: Real) -> Complex:
        """`Σ_f weight·signal·exp(4jπ·f·(R − reference_range)/c)`, `(pulse, point)`, for `points(point, xyz)`."""
        tx, rx = self.antennas[:, :, None]
        ranges = half_path(points, tx, rx)
        excess = apparent = ranges - self.band.reference_range[:, None]
        if self.travel is not None:
            # Motion during a sweep moves its range profile.
            legs = (look_direction(points, antenna, antenna) for antenna in (tx, rx))
            apparent = excess - sum(map(np.vecdot, legs, self.travel[:, :, None])) / 2
        whole, after = np.divmod(apparent * (2 * self.period / SPEED_OF_LIGHT * self.band.step)[:, None], 1)
        first, after = whole.astype(np.intp) - 1, after.astype(np.float32)
        before = 1 - after
        taps = before**3, 4 - 3 * after**2 * (1 + before), 4 - 3 * before**2 * (1 + after), after**3
        values = sum(
            np.take_along_axis(self.profiles, (first + n) % self.period, 1) * tap for n, tap in enumerate(taps)
        )
        angle = (2 * np.pi * (excess * (2 / SPEED_OF_LIGHT * self.carrier)[:, None] % 1)).astype(np.float32)
        return values * (np.cos(angle) + 1j * np.sin(angle)) * (self.band.holds(ranges) / np.float32(6))
