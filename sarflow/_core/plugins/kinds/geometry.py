"""A geometry says where the antennas are."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sarflow._core.base.options import Model
from sarflow._core.plugins.kinds.base import Plugin

if TYPE_CHECKING:
    from sarflow._core.base.arrays import Real


@dataclass(frozen=True, eq=False)
class Antennas:
    """A geometry's answer. A vector is `(pulse, xyz)`, `(xyz,)` if constant, or `(channel, pulse, xyz)`."""

    tx_position: Real
    """In metres."""
    tx_velocity: Real
    """In metres a second."""
    boresight: Real | None = None
    """Of any length. It counts only along with a beamwidth."""
    beamwidth_deg: float | None = None
    rx_position: Real | None = None
    """By default the transmitter's."""
    rx_velocity: Real | None = None
    """By default the transmitter's."""


class Geometry(Plugin[Model]):
    """Says where the antennas are and where they point."""

    kind = "geometry"

    @abstractmethod
    def antennas(self, time: Real, options: Model) -> Antennas:
        """The antennas at each `time(pulse)`: two or more, in seconds, rising from 0."""
