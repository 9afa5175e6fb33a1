"""The checks of the two halves of a radar system: a geometry and a sensor."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options
from sarflow._core.focus.conversion import as_phase_history, phase_histories
from sarflow._core.focus.verb import exact_focuser, focus
from sarflow._core.plugins.kinds import Antennas
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT, path_range
from sarflow._core.radar.channels import channels
from sarflow._core.radar.echoes import prepare
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.phase_history import Band, Conversion
from sarflow._core.simulation.verb import simulate
from sarflow.testing._conformance import (
    Conformance,
    VerbConformance,
    difference,
    noise,
    require,
    require_adjoint,
    require_untouched,
    shipped,
    untouchable,
)
from sarflow.testing._scenes import Scene

_TIMES = 1001
_PULSES = 12


class GeometryConformance(Conformance):
    """It is tried over one second."""

    takes = ()
    names = "schema", "pickling", "effect"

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
            error = difference(mean, travel * (_TIMES - 1))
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
    return np.linspace(0, 1, _TIMES)


def _vector(antennas: Antennas, name: str) -> Real:
    given = getattr(antennas, name)
    value = np.asarray(getattr(antennas, name.replace("rx_", "tx_")) if given is None else given)
    require(
        value.shape == (3,) or (value.ndim in (2, 3) and value.shape[-2:] in ((_TIMES, 3), (1, 3))),
        f"for {_TIMES} pulses, {name} must be (pulse, xyz), (xyz,) or (channel, pulse, xyz), not {value.shape}.",
    )
    require(np.isfinite(value).all(), f"its {name} is not finite.")
    require(
        "position" not in name or value.dtype != np.float32,
        f"its {name} is float32, which rounds away a fair part of a wavelength. Use float64.",
    )
    return np.broadcast_to(value, (*value.shape[:-2], _TIMES, 3))


class SensorConformance(VerbConformance):
    """Its own scene is a unit point, off the middle of the ranges that the waveform holds."""

    names = "schema", "laziness", "chunks", "pickling", "inputs", "adjoint", "effect"

    @functools.cached_property
    def options(self) -> Options:
        if self.data is not None and not self.given:
            self.given = self.data.attrs.get("waveform", {})
        return super().options

    def candidates(self) -> Sequence[Scene]:
        return [self.scene]

    @functools.cached_property
    def scene(self) -> Scene:
        if self.data is not None:
            return Scene("the given data", self.data, self.grid or Grid.cartesian((-2, 2), (-2, 2), 1))
        try:
            self.plugin.sample_axis(self.options)
        except SarflowError as error:
            raise AssertionError(f"{error} Give checks() the raw echoes of one point, as data=.") from None
        empty = self._simulate([], 1e6)
        band = Band.of(as_phase_history(empty)[0])
        near, span = float(band.near[0]), float(band.far[0] - band.near[0])
        distance = span if empty.attrs["sarflow_kind"] == "phase_history" else near + span / 2
        offset, resolution = -0.137 * span, SPEED_OF_LIGHT / (2 * band.bandwidth)
        grid = Grid.cartesian((0, 0), (offset - 2 * resolution, offset + 2 * resolution), resolution)
        return Scene("its own simulated echoes", self._simulate([(0, offset, 0)], distance).compute(), grid)

    def _simulate(self, points: list[tuple[float, float, float]], distance: float) -> xr.Dataset:
        axis, values = self.plugin.sample_axis(self.options)
        prf = 1.0 if axis == "frequency" else 0.5 / float(np.ptp(values))
        geometry = {"name": "linear", "speed": 1e-3 * prf, "range": distance}
        sensor = {"name": self.plugin.name, **self.given}
        return simulate(points, {"sensor": sensor, "geometry": geometry, "prf": prf, "pulses": _PULSES})

    def run(self, scene: Scene) -> xr.Dataset:
        return focus(scene.data, exact_focuser(), scene.grid)

    def _conversion(self, data: xr.Dataset) -> Conversion:
        return self.plugin.conversion(channels(prepare(data, "checks"))[0], self.options)

    def _shapes(self) -> tuple[Conversion, tuple[int, int], tuple[int, int]]:
        conversion = self._conversion(self.scene.data)
        return conversion, (_PULSES, self.scene.data.sizes["sample"]), (_PULSES, len(conversion.frequency))

    def laziness(self) -> None:
        self._conversion(untouchable(self.scene.data))
        super().laziness()

    def chunks(self) -> None:
        conversion, raw, phase_history = self._shapes()
        for name, shape in (("forward", raw), ("adjoint", phase_history), ("inverse", phase_history)):
            apply, block = getattr(conversion, name), noise(shape, 0)
            pieces = np.concatenate([apply(block[:5].copy()), apply(block[5:].copy())])
            require(
                difference(pieces, apply(block)) < self.tolerance,
                f"its conversion's {name} gives another result for two blocks of pulses than for one. "
                "It must treat every pulse alike, and on its own.",
            )
        super().chunks()

    def inputs(self) -> None:
        conversion, raw, phase_history = self._shapes()
        for name, shape in (("forward", raw), ("adjoint", phase_history), ("inverse", phase_history)):
            require_untouched(f"its conversion's {name}", getattr(conversion, name), shape)

    def adjoint(self) -> None:
        conversion, raw, _ = self._shapes()
        require_adjoint(conversion.forward, conversion.adjoint, raw)

    def effect(self) -> None:
        assert self.scene.grid is not None
        phase_history = phase_histories(self.scene.data)[0]
        band, signal = Band.of(phase_history), phase_history["signal"].values
        frequency = band.start[:, None] + band.step[:, None] * np.arange(band.count)
        excess = path_range(phase_history, self.scene.grid.centre()[None]) - band.reference_range[:, None]
        match = np.mean(signal * np.exp(4j * np.pi * frequency * excess / SPEED_OF_LIGHT))
        # Up to half of the samples may be a sweep's empty lead.
        coherence = abs(match) / (np.sqrt(np.mean(np.abs(signal) ** 2)) or 1)
        require(
            coherence > 0.6,
            "a point's phase history must be exp(-4j*pi*f*(R - reference_range)/c), but it correlates with that by "
            f"only {coherence:.2f}. Check the sign, and the conversion's frequency and reference_range.",
        )
        require(
            self.data is not None or abs(match - 1) < 0.2,
            f"a unit point must focus to 1, with phase 0, but gives {match:.3g}. Scale and rotate the conversion.",
        )
