"""A track from a navigation log, interpolated to the pulse times by cubic splines."""

import dataclasses
import posixpath
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from sarflow.plugin import Antennas, Geometry, Real
from sarflow_plugins.geometry.logs import Fixes, Logged, read_fixes
from sarflow_plugins.tables import Table

Vectors = list[tuple[float, float, float]]


class Log(Logged):
    time: list[float] | None = Field(None, min_length=2)
    """In place of a file: the time of each fix, in seconds, rising."""
    position: Vectors | None = None
    """The transmitter's x, y and z at each of those times, in metres."""
    rx_position: Vectors | None = None
    """The receiver's, if it is elsewhere."""
    beamwidth_deg: float | None = Field(None, gt=0, le=360)
    """The two-way half-power width. With none, every pulse lights everything."""
    boresight: Vectors | None = None
    """Where the beam points at each fix. By default at the origin."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        lists = {name: getattr(self, name) for name in ("time", "position", "rx_position", "boresight")}
        if self.file is not None:
            if given := [name for name, values in lists.items() if values is not None]:
                raise ValueError(f"give either a file or {given[0]}, not both")
            return self
        if self.time is None or self.position is None:
            raise ValueError("give a file, or both time and position")
        if (stalls := np.flatnonzero(np.diff(self.time) <= 0)).size:
            raise ValueError(f"time must rise, but does not at index {stalls[0] + 1}. Sort the fixes and drop repeats")
        for name, fixes in lists.items():
            if fixes is not None and len(fixes) != len(self.time):
                raise ValueError(f"{name} has {len(fixes)} fixes, but time has {len(self.time)}")
        if self.boresight is not None and self.beamwidth_deg is None:
            raise ValueError("boresight needs beamwidth_deg too")
        return self


class Measured(Geometry[Log]):
    name = "measured"
    summary = "Logged positions, interpolated to the pulse times"
    accepts = "fixes at any rate that span the collection, as lists or in a CSV file"
    options = Log

    def antennas(self, time: Real, options: Log) -> Antennas:
        if options.file is not None:
            name = posixpath.basename(options.file.partition("?")[0])
            fixes = read_fixes(Table.read(options.file, name, options.decimal), options)
        else:
            rx, boresight = (
                None if each is None else np.array(each) for each in (options.rx_position, options.boresight)
            )
            fixes = Fixes(np.array(options.time), np.array(options.position), rx, boresight)
        return dataclasses.replace(fixes.at(time, options.start), beamwidth_deg=options.beamwidth_deg)
