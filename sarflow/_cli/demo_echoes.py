"""The demo's radar: an X-band spotlight pass, 4 km south of the scene and 3 km up."""

import numpy as np
import xarray as xr

import sarflow as sf
from sarflow._core.model import SPEED_OF_LIGHT, Real

_PULSES, _SAMPLES = 256, 256
_NOISE = 2.0


def simulate(positions: Real, amplitudes: Real) -> xr.Dataset:
    """Noisy phase history of scatterers at `positions` (scatterer, xyz), in metres."""
    frequency = np.linspace(9.35e9, 9.85e9, _SAMPLES)
    track = np.linspace((-105.0, -4000.0, 3000.0), (105.0, -4000.0, 3000.0), _PULSES)
    reference_range = np.linalg.norm(track, axis=1)
    signal = np.random.default_rng(0).normal(scale=_NOISE, size=(_PULSES, _SAMPLES, 2)) @ np.array([1, 1j])
    for position, amplitude in zip(positions, amplitudes, strict=True):
        offset = np.linalg.norm(track - position, axis=1) - reference_range
        signal += amplitude * np.exp(-4j * np.pi * np.outer(offset, frequency) / SPEED_OF_LIGHT)
    return sf.from_phase_history(signal, frequency, track, reference_range=reference_range)
