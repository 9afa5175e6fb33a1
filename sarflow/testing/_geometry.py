"""The checks of a geometry."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sarflow._core.base.arrays import Real
from sarflow._core.plugins.kinds import Antennas
from sarflow.testing._probes import difference, require, shipped
from sarflow.testing._trial import Trial

_PULSES = 1001


class GeometryTrial(Trial):
    """It is tried over one second."""

    takes = ()

    def names(self) -> Sequence[str]:
        return "schema", "pickling", "effect"

    def pickling(self) -> None:
        plugin, options = shipped((self.plugin, self.options), "the plugin or its options")
        ours, theirs = self.plugin.antennas(_time(), self.options), plugin.antennas(_time(), options)
        for field in dataclasses.fields(Antennas):
            require(
                np.array_equal(getattr(ours, field.name), getattr(theirs, field.name)),
                f"a pickled copy gives another {field.name}. Pickle must keep its state; random numbers need a seed.",
            )

    def effect(self) -> None:
        antennas = self.plugin.antennas(_time(), self.options)
        require(isinstance(antennas, Antennas), f"antennas() must return Antennas, not {type(antennas).__name__}.")
        for end in ("tx", "rx"):
            position, velocity = (_vector(antennas, f"{end}_{what}") for what in ("position", "velocity"))
            travel, mean = np.broadcast_arrays(
                np.diff(position, axis=-2), (velocity[..., 1:, :] + velocity[..., :-1, :]) / 2
            )
            error = difference(mean, travel * (_PULSES - 1))
            require(
                error < 0.01,
                f"{end}_velocity is off the rate of change of {end}_position by {error:.2g} of the speed. "
                "It is in metres a second, and an FMCW echo depends on it.",
            )
        if antennas.beamwidth_deg is not None:
            require(0 < antennas.beamwidth_deg <= 360, "beamwidth_deg must be above 0 and at most 360.")
            require(antennas.boresight is not None, "it gives a beamwidth_deg, which is lost without a boresight.")
            require(_vector(antennas, "boresight").any(axis=-1).all(), "its boresight is zero at some pulse.")


def _time() -> Real:
    return np.linspace(0, 1, _PULSES)


def _vector(antennas: Antennas, name: str) -> Real:
    given = getattr(antennas, name)
    value = np.asarray(getattr(antennas, name.replace("rx_", "tx_")) if given is None else given)
    require(
        value.shape == (3,) or (value.ndim in (2, 3) and value.shape[-2:] in ((_PULSES, 3), (1, 3))),
        f"for {_PULSES} pulses, {name} must be (pulse, xyz), (xyz,) or (channel, pulse, xyz), not {value.shape}.",
    )
    require(np.isfinite(value).all(), f"its {name} is not finite.")
    require(
        "position" not in name or value.dtype != np.float32,
        f"its {name} is float32, which rounds away a fair part of a wavelength. Use float64.",
    )
    return np.broadcast_to(value, (*value.shape[:-2], _PULSES, 3))
