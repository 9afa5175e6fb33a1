"""Tiny simulated collections whose truth is known."""

import functools
from dataclasses import dataclass

import xarray as xr

from sarflow._core.focus.verb import exact_focuser, focus
from sarflow._core.radar.grid import Grid
from sarflow._core.simulation.verb import simulate

POINTS = [(2.4, 1.2, 0, 1), (-4.4, 4.8, 0, 0.7j), (5.2, -5.6, 0, -0.6), (-1.6, -2.4, 0, 0.3 - 0.4j)]
"""x, y, z and amplitude. No mirror or transpose maps them onto each other."""
GRID = Grid.cartesian((-11.2, 10.8), (-8.8, 8.4), 0.4)
_STRIP_RANGE = 2000.0

_TONES = {"name": "stepped-frequency", "start_frequency": 9.45e9, "frequency_step": 6.25e6, "samples": 48}
_TRACK = {"name": "linear", "mode": "spotlight", "speed": 100, "range": 1000, "height": 400}
_CHIRP = {"carrier": 9.6e9, "chirp_rate": 5e14, "pulse_length": 2e-7, "sample_rate": 120e6}


@dataclass(frozen=True, eq=False)
class Scene:
    name: str
    """For messages."""
    data: xr.Dataset
    grid: Grid | None = None
    truth: xr.Dataset | None = None
    """The image that the plugin should come close to."""


@functools.cache
def spotlight() -> Scene:
    """Phase history of `POINTS`, at a resolution of half a metre."""
    system = {"sensor": _TONES, "geometry": _TRACK, "prf": 200, "pulses": 64}
    return Scene("a spotlight's phase history", simulate(POINTS, system, grid=GRID, snr_db=20).compute(), GRID)


@functools.cache
def stripmap() -> Scene:
    """Raw pulses of `POINTS`, from a track in their own plane."""
    system = {
        "sensor": {"name": "pulsed", **_CHIRP, "samples": 64, "near_range": _STRIP_RANGE - 25},
        "geometry": {"name": "linear", "speed": 100, "range": _STRIP_RANGE, "beamwidth_deg": 0.7},
        "prf": 200,
        "pulses": 128,
    }
    return Scene("a stripmap's raw pulses", simulate(POINTS, system, snr_db=20).compute(), GRID)


@functools.cache
def stripmap_image() -> Scene:
    image = focus(stripmap().data).sel(range=slice(_STRIP_RANGE - 10, _STRIP_RANGE + 10))
    return Scene("a stripmap image", image.compute())


@functools.cache
def skewed_point() -> Scene:
    """The image of a unit point at the origin, whose response a squint and a baseline have stretched and turned."""
    geometry = {"name": "bistatic", "speed": 36, "range": 650, "height": 430, "squint_deg": 20, "baseline": 150}
    sensor = _TONES | {"start_frequency": 9.9e9, "frequency_step": 200e6 / 48}
    system = {"sensor": sensor, "geometry": geometry, "prf": 187.5, "pulses": 48}
    echoes = simulate([(0, 0, 0)], system, grid=Grid.cartesian((-12, 12), (-12, 12), 0.5))
    return Scene("a squinted bistatic image", focus(echoes, exact_focuser()).compute())


@functools.cache
def low_flight() -> Scene:
    """Phase history of points so near that they lie in many directions, and so show a track in three dimensions."""
    sensor = _TONES | {"start_frequency": 5.65e9, "frequency_step": 2.5e6, "samples": 120}
    geometry = {"name": "linear", "speed": 5, "range": 50, "height": 30}
    points = [(5 * n % 13 - 6, 3.5 * n - 21, 0) for n in range(13)]
    grid = Grid.cartesian((-8, 8), (-24, 24), (0.2, 0.5))
    system = {"sensor": sensor, "geometry": geometry, "prf": 200, "pulses": 192}
    return Scene("a low flight's phase history", simulate(points, system, grid=grid, snr_db=20).compute(), grid)
