"""Hands raw echoes to the sensor plugin that knows their waveform."""

import xarray as xr

from sarflow._core.errors import SarflowError
from sarflow._core.kinds import Sensor
from sarflow._core.phase_history import Conversion, convert
from sarflow._core.registry import registry


def as_phase_history(echoes: xr.Dataset) -> tuple[xr.Dataset, Conversion | None]:
    """One prepared channel as lazy phase history, and the conversion that this took, if any."""
    if echoes.attrs["sarflow_kind"] == "phase_history":
        return echoes, None
    if not {"sensor", "waveform"} <= set(echoes.attrs) or "fast_time" not in echoes.variables:
        raise SarflowError("Raw echoes need the attributes sensor and waveform, and the coordinate fast_time.")
    sensor = registry().find(Sensor, echoes.attrs["sensor"]).plugin
    conversion = sensor.conversion(echoes, sensor.parse(echoes.attrs["waveform"]))
    return convert(echoes, conversion), conversion
