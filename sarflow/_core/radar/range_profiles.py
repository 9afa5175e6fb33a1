"""Reads echoes at chosen points: each pulse's share of the matched filter there."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT
from sarflow._core.radar.phase_history import Band

# With a cubic spline, whose droop is taken out beforehand, this interpolates to −56 dB at the band's edge.
_OVERSAMPLING = 3


@dataclasses.dataclass(frozen=True, eq=False)
class RangeProfiles:
    """The compressed pulses of one channel, in memory. Every array runs over pulses first.

    Attributes:
        profiles: `(pulse, bin)`, which repeat beyond their ends.
        start: The range of bin 0, in metres.
        bins_per_metre: Negative if the frequencies fall.
        reference_range, cycles_per_metre: Those of the carrier's phase.
        limits: `(pulse, 2)`: the ranges between which a pulse holds echoes.
        antennas: `(pulse, 2, xyz)`: transmitter and receiver as the carrier is sent.
        travel: Likewise: motion during a sweep moves its profile as if the antennas stood this much farther on.
    """

    profiles: Complex
    start: Real
    bins_per_metre: Real
    reference_range: Real
    cycles_per_metre: Real
    limits: Real
    antennas: Real
    travel: Real

    @classmethod
    def of(cls, phase_history: xr.Dataset, weights: Real) -> RangeProfiles:
        """With one of `weights` for each sample."""
        band = Band.of(phase_history)
        period, index = fft.next_fast_len(_OVERSAMPLING * band.count), np.arange(band.count) - band.count // 2
        spectrum = np.zeros((len(band.start), period), np.complex64)
        spectrum[:, index] = phase_history["signal"].values * (weights / np.sinc(index / period) ** 4).astype("f4")
        carrier = (band.start + band.step * (band.count // 2))[:, None, None]
        antennas = np.stack([phase_history[name].values for name in ("tx_position", "rx_position")], axis=1)
        per_hertz = np.zeros_like(antennas)
        if band.chirp_rate and "tx_velocity" in phase_history:
            per_hertz = (
                np.stack([phase_history[f"{name}_velocity"].values for name in ("tx", "rx")], 1) / band.chirp_rate
            )
        return cls(
            fft.ifft(spectrum, norm="forward", overwrite_x=True),
            band.reference_range,
            2 * period * band.step / SPEED_OF_LIGHT,
            band.reference_range,
            2 * carrier[:, 0, 0] / SPEED_OF_LIGHT,
            band.range_limits.T,
            antennas + per_hertz * (carrier - band.position_frequency),
            per_hertz * carrier,
        )

    @classmethod
    def joined(cls, blocks: Sequence[RangeProfiles]) -> RangeProfiles:
        return cls(
            *(np.concatenate([getattr(block, field.name) for block in blocks]) for field in dataclasses.fields(cls))
        )

    def around(self, ranges: Real, samples: int) -> RangeProfiles:
        """Only as many bins as so many `samples` make, around each pulse's entry of `ranges`."""
        width, period = _OVERSAMPLING * samples, self.profiles.shape[1]
        if width >= period:
            return self
        first = np.rint((ranges - self.start) * self.bins_per_metre).astype(np.intp) - width // 2
        reach = (width // 2 - 4) / np.abs(self.bins_per_metre)
        return dataclasses.replace(
            self,
            profiles=np.take_along_axis(self.profiles, (first[:, None] + np.arange(width)) % period, 1),
            start=self.start + first / self.bins_per_metre,
            limits=np.c_[np.maximum(self.limits[:, 0], ranges - reach), np.minimum(self.limits[:, 1], ranges + reach)],
        )

    def at(self, points: Real, pulses: Any = slice(None), error: Real | None = None) -> Complex:
        """`Σ_f weight·signal·exp(4jπ·f·(R − reference_range)/c)`, `(pulse, point)`, for `points(point, xyz)`.

        R is taken from the antennas less `error(pulse, xyz)`, which runs over all pulses.
        """
        antennas, travel = self.antennas[pulses] - (0 if error is None else error[pulses, None]), self.travel[pulses]
        legs = 1 if np.array_equal(antennas[:, 0], antennas[:, 1]) else 2
        ranges = drift = np.zeros(())
        for leg in range(legs):
            offsets = [points[:, axis] - antennas[:, leg, axis, None] for axis in range(3)]
            length = np.sqrt(offsets[0] ** 2 + offsets[1] ** 2 + offsets[2] ** 2)
            ranges = ranges + length / legs
            if travel.any():
                along = sum(offset * travel[:, leg, axis, None] for axis, offset in enumerate(offsets))
                drift = drift + along / np.maximum(legs * length, 1e-12)
        place = (ranges - drift - self.start[pulses, None]) * self.bins_per_metre[pulses, None]
        whole, period = np.floor(place), self.profiles.shape[1]
        after = (place - whole).astype(np.float32)
        before, first = 1 - after, (whole.astype(np.intp) - 1) % period
        taps = before**2 * before, 4 - 3 * after**2 * (1 + before), 4 - 3 * before**2 * (1 + after), after**2 * after
        rows, values = period * np.arange(len(self.profiles))[pulses, None], np.zeros(first.shape, np.complex64)
        for tap in taps:
            values += self.profiles.ravel()[rows + first] * tap
            first += 1
            first[first == period] = 0
        cycles = (ranges - self.reference_range[pulses, None]) * self.cycles_per_metre[pulses, None]
        angle, phasor = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi), np.empty_like(values)
        phasor.real, phasor.imag = np.cos(angle), np.sin(angle)
        values *= phasor
        values *= ((ranges >= self.limits[pulses, :1]) & (ranges <= self.limits[pulses, 1:])) / np.float32(6)
        return values
