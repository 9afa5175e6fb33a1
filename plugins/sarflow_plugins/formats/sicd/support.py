"""Where an image's spectrum lies, how wide it is, and when each pixel was seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from sarflow import SarflowError
from sarflow.plugin import SPEED_OF_LIGHT, Beam, Real, Window
from sarflow_plugins.formats.nga.collection import Motion
from sarflow_plugins.formats.sicd.plane import Plane

_LATTICE, _MOST_PULSES, _DEGREE = 9, 4096, 3
_LIT = 0.25
"""The share of the largest weight down to which a pulse counts as part of the aperture."""


@dataclass(frozen=True, eq=False)
class Support:
    """Pairs are for rows and columns, frequencies are in cycles a metre, and polynomials take a plane's offsets."""

    centre: Real
    """The frequency that is zero in the stored pixels: KCtr."""
    drift: tuple[Real, Real]
    """Polynomials of the spectrum's middle less `centre`: DeltaKCOAPoly."""
    bandwidth: Real
    width: Real
    """Of the point response at half power, in metres."""
    time: Real
    """The polynomial of the time at the centre of the aperture."""
    is_staring: bool
    window: Window | None

    @classmethod
    def of(cls, image: xr.Dataset, plane: Plane, motion: Motion, beam: Beam | None) -> Support:
        per_metre = 2 * image.attrs["center_frequency"] / SPEED_OF_LIGHT
        lattice = np.meshgrid(*(np.linspace(axis[0], axis[-1], _LATTICE) for axis in plane.offsets))
        rows, columns = (np.append(0, each) for each in lattice)
        points, pulses = plane.points(rows, columns), slice(None, None, -(-len(motion.time) // _MOST_PULSES))
        legs = points - motion.position[:, pulses, None]
        # (pulse, point, 2): the frequency that each pulse puts at each point, the SCP first.
        waves = per_metre * np.mean(legs / np.maximum(np.linalg.norm(legs, axis=-1, keepdims=True), 1e-9), axis=0)
        waves = waves @ plane.axes.T
        gain = beam.gain(points, pulses) if beam else np.ones(waves.shape[:2])
        if not gain[:, 0].any():
            raise SarflowError("The beam misses the middle of this image, which SICD refers to. Crop it to the scene.")
        window = Window.parse(image.attrs.get("window"))
        relative_band = image.attrs["bandwidth"] / image.attrs["center_frequency"]
        # Backprojection weights each pulse by the beam once more.
        extent = _extent(waves[:, 0], gain[:, 0] if plane.strip else gain[:, 0] ** 2, relative_band, window)
        if beam and plane.strip:
            return cls(*_of_strip(plane, motion, beam, per_metre, *extent), False, window)
        weights = gain / np.maximum(gain.sum(axis=0), 1e-12)
        middles, trust = np.einsum("pn,pnk->kn", weights, waves), gain.max(axis=0)
        times, is_staring = motion.time[pulses] @ weights, bool(gain[:, 0].min() > 0.5)
        row_drift, column_drift = (_fit(rows, columns, middle - middle[0], trust) for middle in middles)
        time = times[:1, None] if is_staring else _fit(rows, columns, times, trust)
        return cls(middles[:, 0], (row_drift, column_drift), *extent, time, is_staring, window)


def _of_strip(
    plane: Plane, motion: Motion, beam: Beam, per_metre: float, bandwidth: Real, width: Real
) -> tuple[Real, tuple[Real, Real], Real, Real, Real]:
    """Range-Doppler takes off the carrier along range only, and sees every pixel at one squint."""
    sine = float(beam.ahead.mean(axis=0) @ plane.axes[1])
    cosine = np.sqrt(1 - sine**2)
    speed = (motion.position[0, -1] - motion.position[0, 0]) @ plane.axes[1] / np.ptp(motion.time)
    distance, ahead = plane.axes @ (plane.scp - motion.position[0, 0])
    time = np.array([[ahead - distance * sine / cosine, 1], [-sine / cosine, 0]]) / speed
    drift = np.array([[per_metre * (cosine - 1)]]), np.array([[per_metre * sine]])
    return np.array([per_metre, 0]), drift, bandwidth, width, time


def _extent(waves: Real, gain: Real, relative_band: float, window: Window | None) -> tuple[Real, Real]:
    """The bandwidths and the half-power widths at a point, from its pulses' frequencies `waves(pulse, 2)`."""
    across = (np.arange(32) + 0.5) / 32 - 0.5
    lit = np.flatnonzero(gain >= _LIT * gain.max())
    edges = np.multiply.outer(1 + relative_band * np.array([-0.5, 0.5]), waves[lit])
    bandwidth = np.maximum(np.ptp(edges, axis=(0, 1)), 1e-9)
    seen = np.flatnonzero(gain)
    some = seen[np.linspace(0, len(seen) - 1, min(len(seen), 64)).round().astype(int)]
    weights = np.outer(np.ones(32), gain[some])
    if window:
        weights *= np.outer(window.at(across), window.samples(len(some)))
    spectrum = np.multiply.outer(1 + relative_band * across, waves[some]) / bandwidth
    reach = np.linspace(0, 3, 151)
    widths = []
    for axis in (0, 1):
        response = np.abs(np.exp(2j * np.pi * np.outer(reach, spectrum[..., axis])) @ weights.ravel()) / weights.sum()
        widths.append(2 * np.interp(-(0.5**0.5), -np.minimum.accumulate(response), reach))
    return bandwidth, np.array(widths) / bandwidth


def _fit(rows: Real, columns: Real, values: Real, trust: Real) -> Real:
    scales = np.abs(rows).max(), np.abs(columns).max()
    terms = polynomial.polyvander2d(rows / scales[0], columns / scales[1], [_DEGREE] * 2)
    fitted = np.linalg.lstsq(terms * trust[:, None], values * trust, rcond=1e-4)[0].reshape(_DEGREE + 1, -1)
    return fitted / np.outer(*(scale ** np.arange(_DEGREE + 1) for scale in scales))
