"""Works out from the antennas' positions what spectrum each part of an image has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT, pair_geometry, path_range
from sarflow._core.radar.beam import Beam
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.spectral_support import View, frequencies
from sarflow._core.radar.windows import Window
from sarflow._core.runtime.devices import CPU

# A taper is undone down to this share of its peak. Beyond that the support is taken to end.
_WEAKEST = 0.15


@dataclass(frozen=True, eq=False)
class Spot:
    """One channel's spectrum at one pixel. Vectors lie in the ground plane, in cycles a metre."""

    point: Real
    steps: Real
    """`(2, xyz)`: metres from the pixel to the next row and to the next column."""
    support: Real
    """`(2, xyz)`, as in `View`."""
    carrier: Real
    """The middle of the support, `(xyz,)`."""
    middle: float
    """The fractional pulse that it comes from."""
    ends: tuple[int, int]
    """The first and the last pulse of the support."""
    taper: tuple[Real, Real]
    """v, and the spectrum's density there."""
    is_staring: bool

    @property
    def in_pixels(self) -> Real:
        return self.support @ self.steps.T


class Survey:
    """The geometry of one channel of an image, without its pixels."""

    def __init__(self, image: xr.Dataset) -> None:
        self.grid, self.beam = Grid.of(image), Beam.of(image)
        self.track = image[["tx_position", "rx_position", *(["boresight"] if self.beam else [])]].drop_vars(
            image.coords, errors="ignore"
        )
        self.per_metre = 2 * image.attrs["center_frequency"] / SPEED_OF_LIGHT
        self.relative_band = image.attrs["bandwidth"] / image.attrs["center_frequency"]
        self.window = Window.parse(image.attrs.get("window"))
        pulses = image.sizes["pulse"]
        is_staring = self.beam is None or self.beam.stares_at(self.grid.centre())
        self.weights = self.window.samples(pulses) if self.window and is_staring else np.ones(pulses)

    def spot(self, row: int, column: int) -> Spot | None:
        """None where too few pulses light the pixel."""
        around = [
            np.clip([index - 1, index, index + 1], 0, size - 1)
            for index, size in zip((row, column), self.grid.shape, strict=True)
        ]
        points = self.grid.crop(*around).points()
        steps = np.stack([points[2, 1] - points[0, 1], points[1, 2] - points[1, 0]]) / np.ptp(around, axis=1)[:, None]
        gain = self.beam.gain(points[1, 1][None])[:, 0] if self.beam else np.ones(len(self.weights))
        # A pulse's own weight is undone, so only the beam and the weakest end of a window limit the support.
        weights = self.weights * gain**2
        lit = np.flatnonzero(weights > _WEAKEST * weights.max())
        if len(lit) < 3:
            return None
        pulses = np.arange(lit[0], lit[-1] + 1)
        legs = points[1, 1] - np.stack([self.track[name].values[pulses] for name in ("tx_position", "rx_position")])
        waves = self.per_metre * np.mean(legs / np.linalg.norm(legs, axis=-1, keepdims=True), axis=0)
        across = (waves[-1] - waves[0]) * len(pulses) / (len(pulses) - 1)
        flat = across @ steps.T
        if not flat.any():
            return None
        place = (waves - (waves[0] + waves[-1]) / 2) @ steps.T @ flat / (flat @ flat)
        if not (np.diff(place) > 0).mean() > 0.75:
            raise SarflowError(
                "The look direction does not sweep steadily over the scene, so it has no one PSF to mend."
            )
        place = np.maximum.accumulate(place)
        carrier = np.array([np.interp(0, place, component) for component in waves.T])
        support = np.stack([self.relative_band * carrier, across])
        # Pulses that crowd together in angle raise the spectrum there.
        edges = np.linspace(-0.5, 0.5, min(len(pulses) // 4, 32) + 2)
        shares = np.cumsum(weights[pulses]) - weights[pulses] / 2
        bounded = np.r_[-0.5, place, 0.5], np.r_[0, shares, weights[pulses].sum()]
        density = np.diff(np.interp(edges, *bounded)) * (len(edges) - 1) / weights[pulses].sum()
        density *= weights[pulses].sum() / weights.sum()
        taper = (edges[1:] + edges[:-1]) / 2, density
        middle, ends = float(np.interp(0, place, pulses)), (int(lit[0]), int(lit[-1]))
        return Spot(points[1, 1], steps, support, carrier, middle, ends, taper, gain.min() > 0.3)

    def view(self, spot: Spot, reference: Real) -> View:
        """`reference` is as in `View`, but on x and y in cycles a metre."""
        return View(
            spot.in_pixels, reference @ spot.steps[:, :2].T, device=CPU, **pair_geometry(self.track, spot.point)
        )

    def carrier(self, spot: Spot, rows: slice, columns: slice) -> Complex:
        """The carrier over a patch: that of the exact path from the aperture's middle, if all pixels share one."""
        points = self.grid.crop(rows, columns).points()
        if spot.is_staring:
            first = min(int(spot.middle), len(self.weights) - 2)
            near, far = path_range(self.track, points.reshape(-1, 3), slice(first, first + 2))
            turns = self.per_metre * (near + (spot.middle - first) * (far - near)).reshape(points.shape[:2])
        else:
            turns = points @ spot.carrier
        return np.exp(2j * np.pi * (turns % 1)).astype(np.complex64)

    def levelling(self, spot: Spot, rows: slice, columns: slice) -> Real | float:
        """The support's area at each pixel of a patch, over that at `spot`.

        A point whose support is larger has less of its height within the reference's window.
        """
        if not spot.is_staring:
            return 1.0
        points = np.vstack([self.grid.crop(rows, columns).points().reshape(-1, 3), spot.point])
        pulses = [spot.ends[0], round(spot.middle), spot.ends[1]]
        legs = points - np.stack([self.track[name].values[pulses, None] for name in ("tx_position", "rx_position")])
        first, middle, last = np.sum(legs / np.linalg.norm(legs, axis=-1, keepdims=True), axis=0)
        area = np.abs(np.cross(middle, last - first) @ np.cross(*spot.steps))
        return np.clip(area[:-1] / area[-1], 0.25, 4).astype(np.float32).reshape(rows.stop - rows.start, -1)

    def flattened(self, spot: Spot, patch: Complex) -> Complex:
        """A baseband patch with the window, the beam and uneven sampling in angle taken out of its spectrum."""
        u, v = np.moveaxis(frequencies(patch.shape) @ np.linalg.inv(spot.in_pixels), -1, 0)
        density = np.maximum(np.interp(v, *spot.taper), _WEAKEST / 2)
        if self.window:
            density *= np.maximum(self.window.at(np.clip(u, -0.5, 0.5)), _WEAKEST / 3) / self.window.samples(64).mean()
        is_cut = self.window is not None or not spot.is_staring
        gain = (np.abs(v) <= 0.5 if is_cut else 1) / density
        return fft.ifft2(fft.fft2(patch) * gain.astype(np.float32))

    def broadside(self, spot: Spot) -> Real:
        """The support, on x and y, that the transmitter alone would give if it passed the spot at broadside."""
        moving = next(name for name in ("tx_position", "rx_position") if np.ptp(self.track[name].values, axis=0).any())
        track = self.track[moving].values
        middle = round(spot.middle)
        reach = max(len(track) // 16, 1)
        ends = max(middle - reach, 0), min(middle + reach, len(track) - 1)
        stride = (track[ends[1]] - track[ends[0]]) / (ends[1] - ends[0])
        heading = stride / np.linalg.norm(stride)
        offset = spot.point - track[middle]
        offset -= offset @ heading * heading
        gain = self.beam.gain(spot.point[None])[:, 0] if self.beam else np.ones(len(track))
        half = np.linalg.norm(stride) * np.sum(gain**2 > _WEAKEST * gain.max() ** 2) / 2
        distance = np.linalg.norm(offset)
        across = heading * 2 * half / np.hypot(half, distance)
        return self.per_metre * np.stack([self.relative_band * offset / max(distance, 1e-9), across])[:, :2]
