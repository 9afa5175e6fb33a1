"""A track from a navigation log, interpolated to the pulse times by cubic splines."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from sarflow import SarflowError
from sarflow.plugin import Antennas, Geometry, Options, Real

Vectors = list[tuple[float, float, float]]


class Log(Options):
    time: list[float] = Field(min_length=2)
    """The time of each fix, in seconds, rising."""
    position: Vectors
    """The transmitter's x, y and z at each fix, in metres."""
    rx_position: Vectors | None = None
    """The receiver's, if it is elsewhere."""
    start: float | None = None
    """The time of the first pulse. By default that of the first fix."""
    beamwidth_deg: float | None = Field(None, gt=0, le=360)
    """The two-way half-power width. With none, every pulse lights everything."""
    boresight: Vectors | None = None
    """Where the beam points at each fix. By default at the origin."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (stalls := np.flatnonzero(np.diff(self.time) <= 0)).size:
            raise ValueError(f"time must rise, but does not at index {stalls[0] + 1}. Sort the fixes and drop repeats")
        for name in ("position", "rx_position", "boresight"):
            if (fixes := getattr(self, name)) is not None and len(fixes) != len(self.time):
                raise ValueError(f"{name} has {len(fixes)} fixes, but time has {len(self.time)}")
        if self.boresight is not None and self.beamwidth_deg is None:
            raise ValueError("boresight needs beamwidth_deg too")
        return self


class Measured(Geometry[Log]):
    name = "measured"
    summary = "Logged positions, interpolated to the pulse times"
    accepts = "fixes at any rate that span the collection"
    options = Log

    def antennas(self, time: Real, options: Log) -> Antennas:
        from scipy.interpolate import CubicSpline

        # Clock times such as 1.7e9 s would round the pulse times to a quarter of a microsecond.
        start = options.time[0] if options.start is None else options.start
        fixes = np.array(options.time) - start
        slack = 1e-3 * (time[1] - time[0])
        if time[0] < fixes[0] - slack or time[-1] > fixes[-1] + slack:
            raise SarflowError(
                f"The pulses run from {start + time[0]:.12g} to {start + time[-1]:.12g} s, but the measured track from "
                f"{options.time[0]:.12g} to {options.time[-1]:.12g} s. Change start, pulses or prf."
            )
        tx, rx = (CubicSpline(fixes, track) for track in (options.position, options.rx_position or options.position))
        boresight = -tx(time) if options.boresight is None else CubicSpline(fixes, options.boresight)(time)
        return Antennas(tx(time), tx(time, 1), boresight, options.beamwidth_deg, rx(time), rx(time, 1))
