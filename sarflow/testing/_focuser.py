"""The checks of a focuser."""

import functools
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Complex
from sarflow._core.focus.conversion import as_phase_history
from sarflow._core.focus.verb import focus, operator
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT, path_range
from sarflow._core.radar.beam import Beam
from sarflow._core.radar.channels import channels
from sarflow._core.radar.echoes import prepare
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.operators import Operator
from sarflow._core.radar.phase_history import Band
from sarflow.testing import _scenes
from sarflow.testing._probes import (
    difference,
    noise,
    require,
    require_adjoint,
    require_untouched,
    uneven_chunk,
    untouchable,
)
from sarflow.testing._scenes import Scene
from sarflow.testing._trial import VerbTrial

_CHIP = 56


class FocuserTrial(VerbTrial):
    verb = focus

    def names(self) -> Sequence[str]:
        return "schema", "laziness", "chunks", "pickling", "inputs", "adjoint", "effect"

    def candidates(self) -> Sequence[Scene]:
        if self.data is not None:
            return [Scene("the given data", self.data, self.grid)]
        return [_scenes.spotlight(), _scenes.stripmap()]

    def _grid(self, scene: Scene) -> Grid | None:
        return scene.grid if self.plugin.uses_grid else None

    def run(self, scene: Scene) -> xr.Dataset:
        return focus(scene.data, self.plugin.name, self._grid(scene), **self.given)

    @functools.cached_property
    def _operators(self) -> list[Operator]:
        name = self.plugin.name
        return [operator(channels(scene.data)[0], name, self._grid(scene), **self.given) for scene in self.graphs]

    def laziness(self) -> None:
        super().laziness()
        for mapping in self._operators:
            image = untouchable(xr.Dataset({"image": (("row", "column"), noise(mapping.image_shape, 0))}))
            mapping.adjoint(image["image"].data)

    def chunks(self) -> None:
        super().chunks()
        for mapping in self._operators:
            for name, shape in (("forward", mapping.signal_shape), ("adjoint", mapping.image_shape)):
                apply, given = getattr(mapping, name), noise(shape, 0)
                lazy = apply(da.from_array(given, tuple(map(uneven_chunk, shape))))
                require(
                    difference(lazy, apply(given.copy())) < self.tolerance,
                    f"its operator's _{name}_graph does not give what _{name} gives in memory.",
                )

    def inputs(self) -> None:
        for mapping in self._operators:
            require_untouched("its operator's _forward", mapping.forward, mapping.signal_shape)
            require_untouched("its operator's _adjoint", mapping.adjoint, mapping.image_shape)

    def adjoint(self) -> None:
        for mapping in self._operators:
            require_adjoint(mapping.forward, mapping.adjoint, mapping.signal_shape)

    def effect(self) -> None:
        for scene, result in self.results:
            image = channels(result)[0]
            if self.plugin.uses_grid:
                _require_matched_filter(scene, image)
            elif self.data is None:
                _require_points(scene, image["image"])
            else:
                turns = np.exp(1j * np.angle(noise((scene.data.sizes["pulse"],), 0))).astype(np.complex64)
                scrambled = scene.data.assign(signal=scene.data["signal"] * xr.DataArray(turns, dims="pulse"))
                blurred = channels(self.run(Scene(scene.name, scrambled)))[0]
                gain = float(abs(image["image"]).max() / abs(blurred["image"]).max())
                require(gain > 2, f"its peak is only {gain:.2g} times that of pulses with random phases: no focus.")


def _require_matched_filter(scene: Scene, image: xr.Dataset) -> None:
    """Autofocus and regularization of an image rely on its carrier, so the phase counts too."""
    pixels = image["image"].values
    corner = np.clip(np.subtract(np.unravel_index(np.abs(pixels).argmax(), pixels.shape), _CHIP // 2), 0, None)
    chip = tuple(
        slice(start, start + _CHIP) for start in np.minimum(corner, np.maximum(np.subtract(pixels.shape, _CHIP), 0))
    )
    found, exact = pixels[chip], _matched_filter(scene.data, Grid.of(image).crop(*chip))
    match = np.vdot(exact, found) / (np.linalg.norm(exact) * np.linalg.norm(found) or 1)
    require(
        match.real > 0.9,
        f"on {scene.name}, its image must be a positive multiple of the sum of signal * exp(+4j*pi*f*(R - "
        f"reference_range)/c), but correlates with it by {match:.2f}. Check signs, the order of axes and the carrier.",
    )


def _matched_filter(echoes: xr.Dataset, grid: Grid) -> Complex:
    history = as_phase_history(channels(prepare(echoes, "checks"))[0])[0]
    band, beam, points = Band.of(history), Beam.of(history), grid.points().reshape(-1, 3)
    turns = 2 * (path_range(history, points) - band.reference_range[:, None]) / SPEED_OF_LIGHT
    step, total = np.exp(2j * np.pi * band.step[:, None] * turns), np.zeros(turns.shape, np.complex128)
    for column in history["signal"].values.T[::-1]:  # Horner's rule over the frequencies.
        total = total * step + column[:, None]
    total *= np.exp(2j * np.pi * band.start[:, None] * turns) * (beam.gain(points) if beam else 1)
    return total.sum(axis=0).reshape(grid.shape)


def _require_points(scene: Scene, image: xr.DataArray) -> None:
    require(image.dims == ("azimuth", "range"), f"with no grid, its image lies on (azimuth, range), not {image.dims}.")
    power, near = abs(image) ** 2, xr.zeros_like(image, bool)
    track = scene.data["tx_position"].values
    for x, y, z, _ in np.real(_scenes.POINTS):
        closest = np.hypot(y - track[0, 1], z - track[0, 2])
        here = (abs(image["azimuth"] - x) <= 2) & (abs(image["range"] - closest) <= 2)
        require(
            float(power.where(here, 0).max()) > 0.05 * float(power.max()),
            f"on {scene.name}, it shows no point at azimuth {x:g} m, range {closest:.1f} m: the position along the "
            "track and the range at closest approach.",
        )
        near |= here
    share = float(power.where(near, 0).sum() / power.sum())
    require(share > 0.8, f"on {scene.name}, only {share:.0%} of the energy lies within 2 m of the points: no focus.")
