"""What a method that estimates the antenna's track is given: echoes to read at any point, along any trial track."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, ndimage

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.radar.beam import Beam
from sarflow._core.radar.grid import Grid, heights_on
from sarflow._core.radar.range_lines import summit_offset
from sarflow._core.radar.range_profiles import RangeProfiles

# The resolutions across the lit Doppler band that a look should have, and the fewest pulses for one.
_LOOK_RESOLUTIONS, _SHORTEST_LOOK = 40, 32
# Beyond this angle off broadside, little is lit by an antenna whose beam is not stated.
_WIDEST = np.radians(60)
# A scatterer has at least this power over that of the speckle at its range.
_DETECTION = 9.0
# In range resolutions.
_RANGE_STEP, _CENTRING_STEP = 2 / 3, 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class EchoReader:
    """A stretch of one channel's pulses in memory, which can be read at any point along a trial track.

    A trial track is given as an `error(pulse, xyz)` over the whole stretch, in metres: the stated position less the
    true one, of both antennas. `points` are `(point, xyz)`, and `pulses` is a slice. To check the evidence, sarflow
    hides some ranges of the scene: points there read as zero, and are not found.

    Attributes:
        wavelength: That of the carrier, in metres.
        resolution: In range, in metres.
    """

    wavelength: float
    resolution: float
    _profiles: RangeProfiles
    _beam: Beam | None
    _terrain: Grid
    _aim: Real
    _ranges: Real
    """`(pulse, 2)`: where to search."""
    _is_shown: Callable[[Real], Any] | None = None

    @property
    def count(self) -> int:
        """The number of pulses."""
        return len(self._ranges)

    @functools.cached_property
    def track(self) -> Real:
        """The stated positions `(pulse, xyz)`, midway between the antennas."""
        return self._profiles.antennas.mean(axis=1)

    @functools.cached_property
    def look(self) -> int:
        """A number of pulses that sets scatterers apart in azimuth, and is still short enough to stay in focus."""
        wanted = max(_LOOK_RESOLUTIONS / self._doppler_band(), _SHORTEST_LOOK)
        return int(min(8 * round(wanted / 8), max(self.count // 2, 2)))

    def read(self, points: Real, error: Real, pulses: slice) -> Complex:
        """Each pulse's share of the image at `points`, `(pulse, point)`. On the true track, its phase is constant.

        What is left of the error, e, adds the phase `−4π/wavelength · directions·e`.
        """
        values = self._profiles.at(points, pulses, error)
        return values if self._is_shown is None else values * self._is_shown(points)

    def directions(self, points: Real, error: Real, pulses: slice) -> Real:
        """The gradient of each pulse's range at `points`, `(pulse, point, xyz)`: the unit look direction."""
        return self._sighted(points, error, pulses)[1]

    def gain(self, points: Real, pulses: slice) -> Real:
        """The beam's two-way amplitude, `(pulse, point)`; 1 where none is stated."""
        return self._beam.gain(points, pulses) if self._beam else np.ones((len(self._ranges[pulses]), len(points)))

    def scatterers(self, error: Real, pulses: slice, most: int) -> Real:
        """The points on the terrain that stand out most in the image of a `look` of `pulses`, the best first."""
        count, middle = pulses.stop - pulses.start, (pulses.start + pulses.stop) // 2
        ranges = np.arange(self._ranges[middle, 0], self._ranges[middle, 1], _RANGE_STEP * self.resolution)
        antenna, aim, band = self.track[middle], self._aim, self._doppler_band()
        if len(ranges) < 3:
            return np.zeros((0, 3))
        ahead = (self._beam.ahead[middle] if self._beam else aim - antenna) * [1, 1, 0]
        reach = np.sqrt(np.maximum(ranges**2 - (antenna[2] - aim[2]) ** 2, (0.1 * ranges) ** 2))
        ray = np.r_[antenna[:2], aim[2]] + np.outer(reach, ahead / (np.linalg.norm(ahead) or 1))
        # An FFT along a line sees only as far as its scatterers stay within their range resolution.
        rays = int(np.ceil(band * count * self.wavelength / (3 * self.resolution)))
        size = fft.next_fast_len(2 * count)
        bins = np.arange(width := int(np.ceil(band / rays * size))) - width // 2
        centres = (
            self._seen(ray[[len(ray) // 2]], error, pulses)[0][0, 1] + (np.arange(rays) - (rays - 1) / 2) * width / size
        )
        wanted = np.stack(np.broadcast_arrays(ranges, centres[:, None]), axis=-1).reshape(-1, 2)
        points = self._placed(np.tile(ray, (rays, 1)), wanted, error, pulses, 4)
        miss = np.abs(wanted - self._seen(points, error, pulses)[0])
        is_found = (miss[:, 0] < self.resolution) & (miss[:, 1] * count < 1)
        lines = np.zeros((count, len(points)), np.complex64)
        is_found &= True if self._is_shown is None else self._is_shown(points)
        lines[:, is_found] = self.read(points[is_found], error, pulses) * np.kaiser(count, 3).astype("f4")[:, None]
        power = np.abs(fft.ifft(lines / (np.abs(lines).max() or 1), size, axis=0)[bins]) ** 2
        power = power.reshape(width, rays, -1).swapaxes(0, 1).reshape(rays * width, -1)
        level = power.sum(axis=0) / np.maximum(np.count_nonzero(power, axis=0), 1)
        level[level > 0] = ndimage.median_filter(level[level > 0], 33, mode="reflect")
        contrast = power / (level + 1e-4 * power.max() + 1e-30) * (power == ndimage.maximum_filter(power, (7, 3)))
        best = np.argsort(-contrast, axis=None)[: min(most, np.count_nonzero(contrast > _DETECTION))]
        (which, offset), distance = np.divmod(best // len(ranges), width), best % len(ranges)
        line = which * len(ranges) + distance
        return self._placed(points[line], wanted[line] + np.outer(bins[offset] / size, [0, 1]), error, pulses)

    def centred(self, points: Real, error: Real, pulses: slice, reach: float) -> tuple[Real, Real]:
        """`points` moved to the brightest peak of the image of `pulses` near each, and that peak's amplitude.

        They move by less than a resolution in range, and up to `reach` cycles a pulse in Doppler.
        """
        seen, slopes = self._seen(points, error, pulses)
        step = np.c_[_solved(slopes, np.array([_CENTRING_STEP * self.resolution, 0])), np.zeros(len(points))]
        gain = self.gain(points, pulses).astype(np.float32)
        lines = np.stack([self.read(points + side * step, error, pulses) * gain for side in (-1, 0, 1)])
        size = fft.next_fast_len(2 * lines.shape[1])
        bins = np.arange(-(last := max(int(min(reach, 0.49) * size), 2) + 1), last + 1)
        level = np.abs(fft.ifft(lines, size, axis=1, norm="forward")[:, bins]).astype(np.float64)
        line, peak = np.arange(len(points)), 1 + level[:, 1:-1].max(axis=0).argmax(axis=0)
        across = level[:, peak, line]
        row = across.argmax(axis=0)
        doppler = (bins[peak] + summit_offset(*(level[row, peak + side, line] for side in (-1, 0, 1)))) / size
        farther = np.where(row == 1, summit_offset(*across), row - 1) * _CENTRING_STEP * self.resolution
        return self._placed(points, seen + np.c_[farther, doppler], error, pulses), across.max(axis=0)

    def carried(self, points: Real, error: Real, onto: Real, pulses: slice) -> Real:
        """Where scatterers that `pulses` show at `points` with one trial `error` appear with the trial error `onto`."""
        return self._placed(points, self._seen(points, error, pulses)[0], onto, pulses, 3)

    def _doppler_band(self) -> float:
        """The share of the Doppler band that is lit."""
        step = np.linalg.norm(self.track[-1] - self.track[0]) / self.count
        half = min(0.6 * np.radians(self._beam.width_deg), _WIDEST) if self._beam else _WIDEST
        return float(np.clip(4 * step / self.wavelength * np.sin(half), 1e-3, 1))

    def _sighted(self, points: Real, error: Real, pulses: Any) -> tuple[Real, Real]:
        """The range and the look direction, from midway between the antennas, which are on one platform."""
        offset = points - (self.track[pulses] - error[pulses])[:, None]
        ranges = np.sqrt(np.einsum("pnk,pnk->pn", offset, offset)) + 1e-12
        return ranges, offset / ranges[..., None]

    def _seen(self, points: Real, error: Real, pulses: slice) -> tuple[Real, Real]:
        """The mean range and the Doppler of `points` while they are lit, `(point, 2)`, and their slopes by x and y."""
        is_short = pulses.stop - pulses.start <= 2 * self.look
        some = np.linspace(pulses.start, pulses.stop - 1, 2 if is_short else 9).round().astype(np.intp)
        weight = self._beam.gain(points, some) ** 2 + 1e-3 if self._beam and not is_short else np.ones((len(some), 1))
        weight = weight / weight.sum(axis=0)
        time = some[:, None] - some @ weight
        rate = 2 / self.wavelength * weight * time / np.maximum(np.sum(weight * time**2, axis=0), 1e-9)
        (ranges, directions), filters = self._sighted(points, error, some), np.stack([weight.T, rate.T], axis=1)
        return (filters @ ranges.T[..., None])[..., 0], filters @ directions[..., :2].swapaxes(0, 1)

    def _placed(self, points: Real, wanted: Real, error: Real, pulses: slice, steps: int = 2) -> Real:
        """From `points`, those on the terrain with the `wanted` range and Doppler, or as near as can be."""
        points = points.copy()
        for _ in range(steps + 2 * np.ndim(self._terrain.height)):
            seen, slopes = self._seen(points, error, pulses)
            move = _solved(slopes, wanted - seen)
            points[:, :2] += move / np.maximum(np.linalg.norm(move, axis=1) / (0.3 * seen[:, 0] + 1e-9), 1)[:, None]
            if np.ndim(self._terrain.height):
                points[:, 2] = heights_on(self._terrain, points)
        return points


def _solved(slopes: Real, change: Real) -> Real:
    """The moves in x and y that make each `change` in range and Doppler; none where the two cannot be told apart."""
    (a, b), (c, d) = np.moveaxis(slopes, 0, -1)
    determinant, least = a * d - b * c, 1e-4 * (a**2 + b**2) * (c**2 + d**2) + 1e-300
    move = np.stack([d * change[..., 0] - b * change[..., 1], a * change[..., 1] - c * change[..., 0]], axis=-1)
    return move * (determinant / (determinant**2 + least))[:, None]
