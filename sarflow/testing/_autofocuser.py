"""The checks of an autofocuser."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft

from sarflow._core.autofocus.verb import autofocus
from sarflow._core.base.errors import SarflowError
from sarflow._core.focus.verb import exact_focuser, focus
from sarflow.testing import _scenes
from sarflow.testing._conformance import VerbConformance, difference, require
from sarflow.testing._scenes import Scene

# From the middle of the aperture to its ends, in radians.
_ERROR = 6.0


class AutofocuserConformance(VerbConformance):
    """The error is quadratic, since every method can find that one.

    Estimates are applied as they are, since the check of their evidence would hide a plugin's faults.
    """

    verb = autofocus
    # Iterations magnify rounding.
    tolerance = 2e-2
    names = "schema", "laziness", "chunks", "pickling", "effect"

    def candidates(self) -> Sequence[Scene]:
        return _own_scenes() if self.data is None else [_blurred(Scene("the given data", self.data, self.grid))]

    def run(self, scene: Scene, require_evidence: bool = False) -> xr.Dataset:
        focuser = None if "image" in scene.data else exact_focuser()
        settings = {"focuser": focuser, "grid": scene.grid, "require_evidence": require_evidence, **self.given}
        return autofocus(scene.data, self.plugin.name, **settings)

    def schema(self) -> None:
        super().schema()
        try:
            self.plugin.parse({**self.plugin.in_recovery, **self.given})
        except SarflowError as error:
            raise AssertionError(f"its in_recovery are not valid options: {error}") from None

    def effect(self) -> None:
        for scene, result in self.results:
            assert scene.truth is not None
            truth = abs(scene.truth["image"])
            before, after = (difference(abs(image["image"]), truth) for image in (_image(scene), result))
            require(
                after < before / 2,
                f"on {scene.name} with a quadratic error of {_ERROR:g} rad, the image's distance from the truth goes "
                f"from {before:.2f} to {after:.2f}, and should at least halve. The phase is the error, not its "
                "correction, and must pass through aperture.without_shift so that the scene stays in place.",
            )
            # The author's own scene may hold too little evidence for any method.
            if self.data is None:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Autofocus could estimate nothing")
                    checked = difference(abs(self.run(scene, require_evidence=True)["image"]), truth)
                require(
                    checked < before / 2,
                    f"on {scene.name}, its estimate does not stand the check on held-out data: the image's distance "
                    f"from the truth goes from {before:.2f} to {checked:.2f}. It must work on a few range lines too.",
                )


@functools.cache
def _own_scenes() -> Sequence[Scene]:
    return _blurred(_scenes.spotlight()), _blurred(_scenes.stripmap_image())


def _image(scene: Scene) -> xr.Dataset:
    return scene.data if "image" in scene.data else focus(scene.data, exact_focuser(), scene.grid)


def _blurred(scene: Scene) -> Scene:
    data = scene.data.compute()
    if "image" in data:
        require("azimuth" in data.dims, "data must be echoes, or an image on (azimuth, range).")
        pixels = data["image"].transpose(..., "azimuth", "range")
        spectrum, frequency = fft.fft(pixels.values, axis=-2), fft.fftfreq(data.sizes["azimuth"])[:, None]
        power = np.abs(spectrum) ** 2
        offset = np.angle(np.exp(2j * np.pi * frequency) * np.sum(power * np.exp(-2j * np.pi * frequency)))
        # The ends of a flat band lie √3 standard deviations from its middle.
        error = _ERROR * offset**2 / (3 * np.sum(power * offset**2) / power.sum())
        blurred = data.assign(
            image=(pixels.dims, fft.ifft(spectrum * np.exp(1j * error), axis=-2).astype(np.complex64))
        )
    else:
        error = xr.DataArray(_ERROR * np.linspace(-1, 1, data.sizes["pulse"]) ** 2, dims="pulse")
        blurred = data.assign(signal=(data["signal"] * np.exp(1j * error)).astype(np.complex64))
    return Scene(scene.name, blurred, scene.grid, _image(scene).compute())
