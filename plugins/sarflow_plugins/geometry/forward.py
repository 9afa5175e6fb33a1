"""A radar that moves along +x and scans the ground ahead. It is over the origin at the middle pulse."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from sarflow.plugin import Antennas, Geometry, Options, Real


class ForwardScanOptions(Options):
    speed: NonNegativeFloat
    """In metres a second."""
    height: float = 0.0
    """In metres."""
    bearing_deg: tuple[float, float]
    """The beam's bearing at the first and the last step of a scan, counter-clockwise from straight ahead."""
    steps: int = Field(ge=1)
    """Beam positions in a scan. Each takes one pulse, and then the scan starts again."""
    beamwidth_deg: float = Field(gt=0, le=360)
    """The two-way half-power width."""


class ForwardScan(Geometry[ForwardScanOptions]):
    name = "forward-scan"
    summary = "A beam that steps across the bearings ahead of a moving radar"
    accepts = "one antenna"
    options = ForwardScanOptions

    def antennas(self, time: Real, options: ForwardScanOptions) -> Antennas:
        velocity = np.array([options.speed, 0.0, 0.0])
        position = np.outer(time - time[len(time) // 2], velocity) + np.array([0.0, 0.0, options.height])
        first, last = np.radians(options.bearing_deg)
        bearing = first + (last - first) * (np.arange(len(time)) % options.steps) / max(options.steps - 1, 1)
        boresight = np.column_stack([np.cos(bearing), np.sin(bearing), np.zeros_like(bearing)])
        return Antennas(position, velocity, boresight, options.beamwidth_deg)
