"""How far from round a point's main lobe is, and which way it leans."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from sarflow._core.base.arrays import Real, number
from sarflow._core.base.errors import SarflowError
from sarflow._core.metrics.pixels import Image
from sarflow._core.metrics.plane import Near, Plane
from sarflow._core.metrics.response import HALF_POWER, Response, fall

_HALF = 24
"""The lobe is sampled at this many places on either side of its peak."""
_ROUND = 1.01
_NEIGHBOURS = np.ones((3, 3), bool)


@dataclass(frozen=True)
class PsfShape:
    """The shape of a main lobe on the ground: in metres, or in pixels where the image has no coordinates."""

    anisotropy: float
    """√(λ₁/λ₂) of the second-moment matrix: 1 for a round lobe."""
    orientation_deg: float
    """The long axis, from 0 up to 180: from +x towards +y, or from range towards azimuth. NaN if the lobe is round."""
    major_width: float
    """The half-power width along the long axis."""
    minor_width: float
    """The half-power width along the short axis."""


def psf_shape(image: Image, near: Near = None, threshold_db: float = -10.0) -> PsfShape:
    """The second moments of the intensity over the interpolated main lobe, about its centroid.

    The main lobe is what is connected to the peak above `threshold_db`, relative to the peak. It counts as round
    below an anisotropy of 1.01. `image` and `near` are as for `point_target`.
    """
    threshold_db = number("threshold_db", threshold_db)
    if not -60 <= threshold_db <= -3:
        raise SarflowError(f"threshold_db is relative to the peak, from -60 to -3, and cannot be {threshold_db:g}.")
    response = Response(Plane.of(image, "psf_shape"), near)
    plane, level = response.plane, 10 ** (threshold_db / 20)
    (rows, columns), magnitude, lobe = _lobe(response, level)

    # Samples on the outline count by the share of them that is inside, or the moments would jump with the grid.
    slope = np.hypot(*np.gradient(magnitude))
    inside = np.clip(0.5 + (magnitude - level) / (slope + 1e-12), 0, 1)
    weights = magnitude**2 * inside * scipy.ndimage.binary_dilation(lobe, _NEIGHBOURS)
    if plane.is_polar:
        weights *= np.abs(plane.start[1] + plane.step[1] * columns)
    points = np.array(np.broadcast_arrays(*plane.metres(rows[:, None], columns)))[:, weights > 0]
    moments, axes = np.linalg.eigh(np.cov(points, aweights=weights[weights > 0], bias=True))
    anisotropy = float(np.sqrt(moments[1] / moments[0]))
    angle = np.arctan2(*axes[:, 1])

    bearing = np.radians(plane.coordinates(response.place)[0]) if plane.is_polar else 0.0
    spacing = plane.pitch(response.place) * (rows[1] - rows[0], columns[1] - columns[0])
    spline = scipy.ndimage.spline_filter(magnitude)
    major, minor = (_width(spline, spacing, angle - bearing + quarter) for quarter in (0, np.pi / 2))
    response.warn()
    orientation = round(float(np.degrees(angle)), 6) % 180 if anisotropy >= _ROUND else np.nan
    return PsfShape(anisotropy, orientation, major, minor)


def _lobe(response: Response, level: float) -> tuple[Real, Real, Real]:
    """The rows and columns of a grid that holds the lobe, the magnitude over the peak's on it, and the lobe."""
    radius = 1.1 * response.widths
    while True:
        response.cover(radius)
        places = response.place[:, None] + np.outer(radius, np.linspace(-1, 1, 2 * _HALF + 1))
        magnitude = np.abs(response.chip.grid(*places))
        magnitude /= magnitude[_HALF, _HALF]
        labels, _ = scipy.ndimage.label(magnitude >= min(level, HALF_POWER), _NEIGHBOURS)
        lobe = labels == labels[_HALF, _HALF]
        spans = np.array([lobe.any(axis=1), lobe.any(axis=0)])
        if (spans & ((places < 0) | (places > response.plane.last[:, None]))).any():
            raise response.cut_off()
        touches = spans[:, 0] | spans[:, -1]
        if not touches.any():
            if magnitude[lobe].max() > 1.01:
                response.notes.append(f"The lobe at {response} merges with a brighter one. Raise threshold_db.")
            return places, magnitude, lobe
        radius = np.where(touches, 1.5 * radius, radius)


def _width(spline: Real, spacing: Real, angle: float) -> float:
    """The half-power width in metres through the middle of a cubic spline with that `spacing`."""
    direction = np.array([np.sin(angle), np.cos(angle)]) / spacing
    step = 0.25 / np.abs(direction).max()
    places = _HALF + np.outer(direction * step, np.arange(-4 * _HALF, 4 * _HALF + 1))
    line = scipy.ndimage.map_coordinates(spline, places, mode="mirror", prefilter=False)
    return float(step * (fall(line[4 * _HALF :], HALF_POWER) + fall(line[4 * _HALF :: -1], HALF_POWER)))
