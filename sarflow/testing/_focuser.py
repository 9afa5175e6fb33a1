"""The checks of a focuser."""

import functools
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.focus.conversion import as_phase_history
from sarflow._core.focus.verb import focus, operator
from sarflow._core.radar.aperture_geometry import SPEED_OF_LIGHT, is_spotlight, path_range
from sarflow._core.radar.beam import Beam
from sarflow._core.radar.channels import channels
from sarflow._core.radar.echoes import prepare
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.operators import Operator
from sarflow._core.radar.phase_history import Band
from sarflow._core.radar.windows import Window
from sarflow.testing import _scenes
from sarflow.testing._conformance import (
    VerbConformance,
    difference,
    noise,
    require,
    require_adjoint,
    require_untouched,
    uneven_chunk,
    untouchable,
)
from sarflow.testing._scenes import Scene

_CHIP = 56
# The second is so light that a focuser which takes every window for the first fails.
_WINDOWS = Window("hann"), Window("kaiser", 1.0)
_SCALE_TOLERANCE = 0.1


class FocuserConformance(VerbConformance):
    verb = focus
    names = "schema", "laziness", "chunks", "pickling", "inputs", "adjoint", "effect"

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
        for (scene, result), mapping in zip(self.results, self._operators, strict=True):
            image = channels(result)[0]
            if self.plugin.uses_grid:
                self._require_matched_filter(scene, image)
                continue
            if self.data is None:
                _require_points(scene, image["image"])
            else:
                phasors = np.exp(1j * np.angle(noise((scene.data.sizes["pulse"],), 0))).astype(np.complex64)
                scrambled = scene.data.assign(signal=scene.data["signal"] * xr.DataArray(phasors, dims="pulse"))
                blurred = channels(self.run(Scene(scene.name, scrambled)))[0]
                gain = float(abs(image["image"]).max() / abs(blurred["image"]).max())
                require(gain > 2, f"its peak is only {gain:.2g} times that of pulses with random phases: no focus.")
            self._require_unitary(scene, mapping)

    def _windowed(self, scene: Scene, window: Window) -> Operator | None:
        """None if it refuses the window, which is no silent fault."""
        try:
            return operator(channels(scene.data)[0], self.plugin.name, self._grid(scene), window, **self.given)
        except SarflowError:
            return None

    def _require_matched_filter(self, scene: Scene, image: xr.Dataset) -> None:
        """Autofocus and regularization of an image rely on its carrier, so the phase counts too."""
        channel, grid, pixels = channels(prepare(scene.data, "checks"))[0], Grid.of(image), image["image"].values
        peak = np.unravel_index(np.abs(pixels).argmax(), pixels.shape)
        corner = np.clip(np.subtract(peak, _CHIP // 2), 0, np.maximum(np.subtract(pixels.shape, _CHIP), 0))
        chip = tuple(slice(start, start + _CHIP) for start in corner)
        phase_history = as_phase_history(channel)[0]
        plain = _contributions(phase_history, grid, chip, None)
        _require_image(f"on {scene.name}", pixels[chip], plain.mean(axis=0))
        for window in _WINDOWS:
            if (mapping := self._windowed(scene, window)) is None:
                continue
            found = np.asarray(mapping.forward(channel["signal"].data))[mapping.kept][chip]
            tapered, where = _contributions(phase_history, grid, chip, window), f"on {scene.name} with {str(window)!r}"
            weights = window.samples(len(plain)) if is_spotlight(channel, grid.centre()) else None
            exact = np.average(tapered, axis=0, weights=weights)
            mistakes = {"the band": np.average(plain, axis=0, weights=weights), "the pulses": tapered.mean(axis=0)}
            for axis, mistaken in mistakes.items():
                # A mistake that hardly shows cannot be told from a fast method's own error.
                require(
                    _correlation(mistaken, exact).real > 0.95
                    or _correlation(found, exact).real > _correlation(found, mistaken).real,
                    f"{where}, it does not taper {axis}. Apply imaging.window, or refuse it with a SarflowError.",
                )
            _require_image(where, found, exact)

    def _require_unitary(self, scene: Scene, mapping: Operator) -> None:
        """The echoes of one pixel fill just the band that the map passes, so they show its gain and its window."""
        pixel = np.zeros(mapping.image_shape, np.complex64)
        pixel[mapping.kept][tuple(size // 2 for size in pixel[mapping.kept].shape)] = 1
        signal = mapping.adjoint(pixel)
        plain = mapping.forward(signal)
        gain = np.linalg.norm(plain) / (np.linalg.norm(signal) or 1)
        require(
            abs(gain - 1) < _SCALE_TOLERANCE,
            f"on {scene.name}, it scales the band that it passes by {gain:.3g}. With no grid and no window, a focuser "
            'keeps energy: use phases, and FFTs with norm="ortho".',
        )
        if (windowed := self._windowed(scene, _WINDOWS[0])) is not None:
            # Hann's taper halves the width of a flat spectrum.
            narrowing = _spectral_widths(windowed.forward(signal)) / _spectral_widths(plain)
            for dim, share in zip(mapping.coords, narrowing, strict=True):
                require(
                    share < 0.75,
                    f"on {scene.name} with 'hann', it does not taper its band in {dim}, which keeps {share:.0%} of "
                    "its width. Apply imaging.window, or refuse it with a SarflowError.",
                )


def _correlation(found: Complex, exact: Complex) -> complex:
    return complex(np.vdot(exact, found) / (np.linalg.norm(exact) * np.linalg.norm(found) or 1))


def _require_image(where: str, found: Complex, exact: Complex) -> None:
    match, peak = _correlation(found, exact), np.abs(exact).argmax()
    require(
        match.real > 0.9,
        f"{where}, its image must be a positive multiple of the sum of weight * signal * exp(+4j*pi*f*(R - "
        f"reference_range)/c), but correlates with it by {match:.2f}. Check signs, the order of axes, the carrier and "
        "the weights.",
    )
    gain = abs(found.flat[peak] / exact.flat[peak])
    require(
        abs(gain - 1) < _SCALE_TOLERANCE,
        f"{where}, its brightest point is {gain:.3g} times as high as it should be. The image is the mean over pulses "
        "and frequencies, with a window scaled to a mean of 1, so that a unit scatterer has amplitude 1.",
    )


def _contributions(phase_history: xr.Dataset, grid: Grid, chip: Sequence[slice], window: Window | None) -> Complex:
    """Each pulse's matched filter over a `chip` of `grid`, as `(pulse, row, column)`, with `window` on the band."""
    band, beam, points = Band.of(phase_history), Beam.of(phase_history), grid.crop(*chip).points()
    shape, points = points.shape[:2], points.reshape(-1, 3)
    weights = band.weights(window, float(path_range(phase_history, grid.centre()[None]).mean()))
    ranges = path_range(phase_history, points)
    delay = 2 * (ranges - band.reference_range[:, None]) / SPEED_OF_LIGHT
    step, total = np.exp(2j * np.pi * band.step[:, None] * delay), np.zeros(delay.shape, np.complex128)
    for column in (phase_history["signal"].values * weights).T[::-1]:  # Horner's rule over the frequencies.
        total = total * step + column[:, None]
    total *= np.exp(2j * np.pi * band.start[:, None] * delay) * band.holds(ranges) * (beam.gain(points) if beam else 1)
    return total.reshape(-1, *shape)


def _spectral_widths(image: Complex) -> Real:
    """The effective number of bins, `(ΣP)²/ΣP²` for the power P, that the spectrum fills along rows and columns."""
    power = np.abs(np.fft.fft2(np.asarray(image, np.complex128))) ** 2
    return np.array([np.sum(power.sum(axis) ** 2) for axis in (0, 1)]) / np.sum(power**2)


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
