"""What range-Doppler needs to know about a collection, and why it may not suit one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sarflow import SarflowError
from sarflow.plugin import SPEED_OF_LIGHT, Beam
from sarflow_plugins.sensors.pulsed import PulsedOptions

BLURRING_PHASE = np.pi / 2


@dataclass(frozen=True)
class Stripmap:
    """Evenly spaced pulses along a straight track. A squint is given by its sine, positive ahead."""

    pulse: PulsedOptions
    pulses: int
    samples: int
    start: float
    """The first pulse's position along the track, in metres."""
    step: float
    """Metres between pulses."""
    prf: float
    near: float
    """The range of the first sample, in metres."""
    range_step: float
    """Metres between samples."""
    squint: float | None
    """None if the data does not state it."""
    half_beam: float | None
    """Half the beam's half-power width, in radians, if it is known."""

    @classmethod
    def of(cls, echoes: xr.Dataset, doppler_centroid: float | None = None) -> Stripmap:
        pulse, track = PulsedOptions(**echoes.attrs["waveform"]), echoes["tx_position"].values
        time, ranges = echoes["time"].values, echoes["fast_time"].values * SPEED_OF_LIGHT / 2
        travel = track[-1] - track[0]
        length, pulses = float(np.linalg.norm(travel)), len(track)
        speed, beam = length / (time[-1] - time[0]), Beam.of(echoes)
        centroid = echoes.attrs.get("doppler_centroid") if doppler_centroid is None else doppler_centroid
        squint = None if beam is None else float(np.mean(beam.ahead @ travel) / length)
        if centroid is not None:
            squint = centroid * SPEED_OF_LIGHT / pulse.carrier / (2 * speed)
            if abs(squint) >= 1:
                raise SarflowError(
                    f"A doppler_centroid of {centroid:g} Hz is impossible: at this speed and carrier no echo is "
                    f"shifted by more than {abs(centroid / squint):.6g} Hz."
                )
        return cls(
            pulse=pulse,
            pulses=pulses,
            samples=len(ranges),
            start=float(track[0] @ travel) / length,
            step=length / (pulses - 1),
            prf=(pulses - 1) / float(time[-1] - time[0]),
            near=float(ranges[0]),
            range_step=float(ranges[-1] - ranges[0]) / (len(ranges) - 1),
            squint=squint,
            half_beam=None if beam is None else float(np.radians(beam.width_deg)) / 2,
        )

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.pulse.carrier

    @property
    def ambiguity(self) -> float:
        """The change in the sine of the squint that one PRF of Doppler stands for."""
        return self.wavelength / (2 * self.step)

    @property
    def whole(self) -> int:
        """The number of range bins, from the first, whose echoes were recorded in full."""
        overhang = round(self.pulse.pulse_length * SPEED_OF_LIGHT / (2 * self.range_step))
        return self.samples if self.pulse.periodic else max(self.samples - overhang + 1, 1)

    @property
    def middle(self) -> float:
        """The range at the middle of those bins, in metres."""
        return self.near + self.range_step * self.whole / 2

    def defocus(self, squint: float) -> float:
        """The phase error, in radians, at the corner of swath and band from using one secondary compression."""
        sine = min(abs(squint) + (self.half_beam or 0), 0.99)
        coupling = sine**2 / (1 - sine**2) * (self.pulse.bandwidth / 2) ** 2 / self.pulse.carrier
        return float(np.pi * self.range_step * self.whole / SPEED_OF_LIGHT * coupling)


def refusal(echoes: xr.Dataset) -> str | None:
    """Why one channel of `echoes` is not a `Stripmap`."""
    if echoes.attrs.get("sensor") != "pulsed" or echoes.attrs["sarflow_kind"] != "echoes":
        return "it needs the raw samples of a pulsed radar"
    if "time" not in echoes.variables or echoes.sizes["pulse"] < 2:
        return "it needs at least two pulses, and their times"
    waveform, delays = echoes.attrs["waveform"], echoes["fast_time"].values
    if not waveform.get("periodic") and np.ptp(delays) + 2 * (delays[1] - delays[0]) < waveform["pulse_length"]:
        return "its samples span less than one pulse_length, so no range bin compresses in full"
    tx, rx = echoes["tx_position"].values, echoes["rx_position"].values
    wavelength = SPEED_OF_LIGHT / echoes.attrs["waveform"]["carrier"]
    if (baseline := np.linalg.norm(tx - rx, axis=1).max()) > wavelength / 8:
        return f"the geometry is bistatic, with up to {baseline:.3g} m between the antennas"
    travel = tx[-1] - tx[0]
    if not travel.any() or not (np.diff(echoes["time"].values) > 0).all():
        return "the antenna does not advance along a straight track"
    heading, stray = travel / np.linalg.norm(travel), tx - np.linspace(tx[0], tx[-1], len(tx))
    along = stray @ heading
    if (across := np.linalg.norm(stray - along[:, None] * heading, axis=1).max()) > wavelength / 16:
        return f"the track is curved, by up to {across:.3g} m from a straight line"
    if np.abs(along).max() > max(np.linalg.norm(travel) / len(tx), wavelength) / 16:
        return f"the pulses are unevenly spaced along the track, by up to {np.abs(along).max():.3g} m"
    if (beam := Beam.of(echoes)) and np.ptp(beam.ahead @ heading) > np.radians(beam.width_deg) / 10:
        return "the beam is steered, so the Doppler centroid moves"
    return None
