"""The seven kinds of plugin. A plugin subclasses one of them."""

from sarflow._core.plugins.kinds.autofocuser import Autofocuser
from sarflow._core.plugins.kinds.base import Plugin
from sarflow._core.plugins.kinds.focuser import Focuser, Imaging
from sarflow._core.plugins.kinds.format import Format, Source
from sarflow._core.plugins.kinds.geometry import Antennas, Geometry
from sarflow._core.plugins.kinds.recoverer import Recoverer, Rounds
from sarflow._core.plugins.kinds.regularizer import Regularizer
from sarflow._core.plugins.kinds.sensor import Sensor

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
