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
    """A geometry's answer. A vector is float64 `(pulse, xyz)`, `(xyz,)` if constant, or `(channel, pulse, xyz)`.

    Attributes:
        tx_position: In metres, in a right-handed frame with z up.
        tx_velocity: In metres a second: the position's derivative.
        boresight: Where the transmitter points, of any length. It counts only along with a beamwidth.
        beamwidth_deg: The two-way half-power width in azimuth. Without one, every pulse lights everything.
        rx_position: By default the transmitter's.
        rx_velocity: By default the transmitter's.
    """

    tx_position: Real
    tx_velocity: Real
    boresight: Real | None = None
    beamwidth_deg: float | None = None
    rx_position: Real | None = None
    rx_velocity: Real | None = None


class Geometry(Plugin[Model]):
    """Says where the antennas of a simulated system are, and where they point. Write `antennas`.

    It runs at once, in the user's process, and must give the same answer every time.
    """

    kind = "geometry"

    @abstractmethod
    def antennas(self, time: Real, options: Model) -> Antennas:
        """The antennas at each `time(pulse)`: two or more, in seconds, rising from 0."""
