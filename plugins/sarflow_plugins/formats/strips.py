"""Where on the ground the pixels of a range-Doppler image lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sarflow.plugin import Beam, Real


@dataclass(frozen=True, eq=False)
class Strip:
    """A straight track over the plane z = 0. Azimuth counts along it, and range from it at closest approach."""

    start: Real
    heading: Real
    aside: Real
    """The level unit vector towards the side that the radar sees."""

    @classmethod
    def of(cls, image: xr.Dataset) -> Strip | None:
        """For one channel. None if it has no boresight to tell the side by, or no track over the ground."""
        if (beam := Beam.of(image)) is None or not (travel := beam.apex[-1] - beam.apex[0])[:2].any():
            return None
        left = np.cross([0, 0, 1], travel) / np.linalg.norm(travel[:2])
        return cls(beam.apex[0], travel / np.linalg.norm(travel), left * np.copysign(1, beam.ahead.mean(axis=0) @ left))

    def nearest(self, azimuth: Real) -> Real:
        """The antenna's positions `(point, xyz)` at `azimuth(point)`."""
        return self.start + np.outer(azimuth - self.start @ self.heading, self.heading)

    def ground(self, azimuth: Real, range: Real) -> Real:
        """The positions `(point, xyz)` of pixels. A range that falls short of the ground ends below the track."""
        nearest, upward = self.nearest(azimuth), np.cross(self.heading, self.aside)
        drop = np.clip(nearest[:, 2] / upward[2], -range, range)
        return nearest - np.outer(drop, upward) + np.outer(np.sqrt(range**2 - drop**2), self.aside)
