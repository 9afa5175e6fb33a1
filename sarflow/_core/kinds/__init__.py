"""The seven kinds of plugin. A plugin subclasses one of them."""

from sarflow._core.kinds.autofocuser import Autofocuser
from sarflow._core.kinds.base import Plugin
from sarflow._core.kinds.focuser import Focuser, Imaging
from sarflow._core.kinds.format import Format
from sarflow._core.kinds.geometry import Antennas, Geometry
from sarflow._core.kinds.recoverer import Recoverer, Rounds
from sarflow._core.kinds.regularizer import Regularizer
from sarflow._core.kinds.sensor import Sensor
from sarflow._core.kinds.source import Source

__all__ = [
    "KINDS",
    "Antennas",
    "Autofocuser",
    "Focuser",
    "Format",
    "Geometry",
    "Imaging",
    "Plugin",
    "Recoverer",
    "Regularizer",
    "Rounds",
    "Sensor",
    "Source",
]

KINDS = (Geometry, Sensor, Focuser, Autofocuser, Recoverer, Regularizer, Format)
