"""Backprojection as its plain sum, in float64. The kernels compute this, and the tests hold them to it.

    image(x) = Σ_p Σ_f a[p] · b[f] · gain_p(x) · signal[p, f] · exp(4jπ f (R_p(x) − reference_range[p])/c)

R_p(x) is half the path from the transmitter by way of x to the receiver, where they are as pulse p sends f. The
weights a and b are the window, scaled so that a unit scatterer that every pulse sees has amplitude 1. A pulse adds
nothing at a range that it did not record.
"""

import numpy as np
import xarray as xr

from sarflow import Grid
from sarflow.plugin import SPEED_OF_LIGHT, Band, Beam, Complex, Real, Window, half_path, is_spotlight


def backproject(phase_history: xr.Dataset, grid: Grid, window: Window | None = None) -> Complex:
    """The image of one channel. It takes pixels × pulses × samples exponentials, so it suits small grids."""
    band, beam, points = Band.of(phase_history), Beam.of(phase_history), grid.points().reshape(-1, 3)
    a, b = weights(phase_history, grid, window)
    antennas = (phase_history[name].values[:, None] for name in ("tx_position", "rx_position"))
    gain = band.holds(half_path(points, *antennas)) * (beam.gain(points) if beam else 1.0)
    image = np.zeros(len(points), np.complex128)
    for p, signal in enumerate(phase_history["signal"].values):
        f = band.start[p] + band.step[p] * np.arange(band.count)
        time = (f[:, None] - band.position_frequency) / band.chirp_rate if band.chirp_rate else 0.0
        tx, rx = (_position(phase_history, antenna, p, time) for antenna in ("tx", "rx"))
        distance = half_path(points[:, None], tx, rx) - band.reference_range[p]
        image += a[p] * gain[p] * (np.exp(4j * np.pi * f * distance / SPEED_OF_LIGHT) @ (b * signal))
    return image.reshape(grid.shape)


def weights(phase_history: xr.Dataset, grid: Grid, window: Window | None) -> tuple[Real, Real]:
    """a over the pulses, and b over the samples, which carries the scale."""
    pulses, centre = phase_history.sizes["pulse"], grid.centre()
    # Where the beam moves over the scene it is each point's taper, and a window would darken the ends.
    a = window.samples(pulses) if window and is_spotlight(phase_history, centre) else np.ones(pulses)
    distance = half_path(centre, phase_history["tx_position"].values, phase_history["rx_position"].values).mean()
    return a, Band.of(phase_history).weights(window, float(distance)) / a.sum()


def _position(phase_history: xr.Dataset, antenna: str, pulse: int, time: Real | float) -> Real:
    velocity = phase_history[f"{antenna}_velocity"].values[pulse] if f"{antenna}_velocity" in phase_history else 0.0
    return phase_history[f"{antenna}_position"].values[pulse] + velocity * time
