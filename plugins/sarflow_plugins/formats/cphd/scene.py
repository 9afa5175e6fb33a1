"""The part of a CPHD's image area that its vectors can image, and the beam that a moving SRP implies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sarkit.cphd

from sarflow.plugin import SPEED_OF_LIGHT, Indices, LocalFrame, Real, half_path
from sarflow_plugins.formats.cphd.vectors import Vectors
from sarflow_plugins.formats.nga import xml

_PULSES = 65
# An area that reaches the limits of ambiguity to within rounding is kept whole.
_TOLERANCE = 1.02


def area_corners(root: xml.Element, channel: str, frame: LocalFrame) -> Real:
    """The corners `(4, xyz)` of the channel's image area, or else of the file's."""
    own = [each for each in xml.find_all(root, "Channel/Parameters") if xml.text(each, "Identifier") == channel]
    areas = [area for each in own for area in xml.find_all(each, "ImageArea")]
    area = areas[0] if areas else xml.find(root, "SceneCoordinates/ImageArea")
    (x1, y1), (x2, y2) = (xml.vector(area, corner, "XY") for corner in ("X1Y1", "X2Y2"))
    return frame.from_ecef(sarkit.cphd.iac_to_ecf(root.getroottree(), [[x1, y1], [x1, y2], [x2, y2], [x2, y1]]))


@dataclass(frozen=True, eq=False)
class Reach:
    """What one channel sees without ambiguity, judged from a sample of its pulses."""

    vectors: Vectors
    window: tuple[float, float]
    """The nearest and the farthest range held, less the SRP's."""

    def beam_width(self, corners: Real) -> float | None:
        """In degrees, for a beam that follows the SRP and ends where Doppler aliases. None if none is needed.

        Without it, the pulses from one end of a strip would put ghosts of what they saw at the other end.
        """
        if len(self.vectors.srp) < 2 or np.abs(self._doppler(corners[:, None])).max() <= 0.5:
            return None
        srp, apex = self.vectors.srp[self._pulses], self.vectors.motion.position[0, self._pulses]
        # A milliradian to one side of each SRP.
        sideways = 1e-3 * np.cross([0, 0, 1], srp - apex)
        if not (cycles := float(np.median(np.abs(self._doppler((srp + sideways)[None]))))):
            return None
        half_angle = 1e-3 * 0.5 / cycles
        travel = np.linalg.norm(np.ptp(srp, axis=0)) / np.median(np.linalg.norm(srp - apex, axis=1))
        return min(float(np.degrees(half_angle)), 120.0) if travel > half_angle / 2 else None

    def area(self, corners: Real, has_beam: bool) -> Real | None:
        """The x and y limits `(2, 2)` of the box around `corners`, cut down around the SRPs until it is unambiguous."""
        srp = self.vectors.srp

        def clipped(margin: float) -> Real:
            return np.clip(corners, srp.min(axis=0) - margin, srp.max(axis=0) + margin)

        low = high = 2 * max(np.abs(corners - end).max() for end in srp[[0, -1]])
        # The swath may lie to one side of the SRP, so the margin is halved from above before it is refined.
        least = 1e-6 * high
        while not self._holds(clipped(low)[:, None], has_beam):
            low, high = low / 2, low
            if low <= least:
                return None
        while high > 1.01 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if self._holds(clipped(middle)[:, None], has_beam) else (low, middle)
        limits = np.stack([clipped(low).min(axis=0), clipped(low).max(axis=0)], axis=1)[:2]
        return limits if np.ptp(limits, axis=1).all() else None

    def _holds(self, points: Real, has_beam: bool) -> bool:
        ranges = self._ranges(points, self._pulses) - self._ranges(self.vectors.srp[None, self._pulses], self._pulses)
        excess = np.abs(ranges - np.mean(self.window)) / (np.ptp(self.window) / 2)
        if has_beam or len(self.vectors.srp) < 2:
            return bool(excess.min(axis=1).max() <= _TOLERANCE)
        return bool(np.median([excess, 2 * np.abs(self._doppler(points))], axis=2).max() <= _TOLERANCE)

    @property
    def _pulses(self) -> Indices:
        """Each has a successor, unless there is only one."""
        return np.linspace(0, max(len(self.vectors.srp) - 2, 0), _PULSES).round().astype(int)

    def _ranges(self, points: Real, pulses: Indices) -> Real:
        """`(point, pulse)`, for `points(point, pulse or 1, xyz)`."""
        return half_path(points, *self.vectors.motion.position[:, None, pulses])

    def _doppler(self, points: Real) -> Real:
        """Cycles from one pulse to the next, less those of the pulse's own SRP, as `(point, pulse)`."""
        pulses = self._pulses
        mine, its = (
            self._ranges(each, pulses + 1) - self._ranges(each, pulses)
            for each in (points, self.vectors.srp[None, pulses])
        )
        return (mine - its) * 2 * self.vectors.center_frequency[pulses] / SPEED_OF_LIGHT
