"""Phase errors, and scenes to put them on."""

import numpy as np
import xarray as xr

import sarflow as sf
from physics import band, half_path, line, noise, point_history

GRID = sf.Grid.cartesian((-16, 15.75), (-12, 11.75), 0.25)


def smooth_error(count, seed=0, peak=12):
    """A random polynomial and a ripple, with no constant or linear term."""
    rng, u = np.random.default_rng(seed), np.linspace(-1, 1, count)
    error = np.polynomial.legendre.legval(u, np.r_[0, 0, 1, rng.normal(size=3) / [2, 3, 4]])
    error += 0.1 * np.sin(np.pi * rng.uniform(2, 5) * u)
    error -= np.polyval(np.polyfit(u, error, 1), u)
    return peak * error / abs(error).max()


def white_error(count, seed=0):
    return np.random.default_rng(seed).uniform(-np.pi, np.pi, count)


def with_error(echoes, error):
    return echoes.assign(signal=echoes["signal"] * xr.DataArray(np.exp(1j * error), dims="pulse"))


def spotlight(look_deg=0.0, seed=0):
    """Twelve scatterers within GRID and some noise, seen from `look_deg` off the y axis. The brightest is at (3, 2)."""
    rng, angle = np.random.default_rng(seed), np.radians(look_deg)
    turn = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    track, frequency = line((-20, -900, 400), (20, -900, 400), 128) @ turn, band(9.6e9, 400e6, 128)
    reference = half_path(np.zeros(3), track)
    points = np.vstack([(3, 2, 0), rng.uniform((-7, -7, 0), (7, 7, 0), (11, 3))])
    levels = np.r_[2, rng.uniform(0.3, 1, 11)]
    signal = sum(a * point_history(x, frequency, track, None, reference) for a, x in zip(levels, points, strict=True))
    return sf.from_phase_history(signal + 0.3 * noise(signal.shape), frequency, track, None, reference)


def stripmap_image(shape=(128, 96), centroid=0.0, seed=0):
    """Points on clutter, over 80% of the azimuth band around `centroid`, and each FFT bin's place in that band."""
    rng = np.random.default_rng(seed)
    scene = noise(shape, seed).astype(complex)
    scene[rng.integers(0, shape[0], 30), rng.integers(0, shape[1], 30)] += rng.uniform(10, 40, 30)
    place = (np.fft.fftfreq(shape[0]) - centroid + 0.5) % 1 - 0.5
    return np.fft.ifft(np.fft.fft(scene, axis=0) * (abs(place) < 0.4)[:, None], axis=0), place


def with_doppler_error(image, error):
    return np.fft.ifft(np.fft.fft(image, axis=0) * np.exp(1j * error)[:, None], axis=0)


def correlation(first, second):
    """Of the magnitudes."""
    first, second = (
        abs(np.asarray(each["image"] if isinstance(each, xr.Dataset) else each)) for each in (first, second)
    )
    return np.sum(first * second) / np.sqrt(np.sum(first**2) * np.sum(second**2))
