"""The default: FPA or MWLS to get near, minimum entropy to finish, and no change unless the image is sharper for it."""

import numpy as np

from sarflow.plugin import Aperture, Autofocuser, Estimate, Options, Real
from sarflow_plugins.autofocusers.entropy import entropy, sharpest
from sarflow_plugins.autofocusers.mea import Mea, MeaOptions

# A smaller fall in entropy is not worth a change to the data.
_LEAST_GAIN = 1e-3
_CLEAR_GAIN = 0.02
_CLEAR_RISE = 1.4


class Auto(Autofocuser[Options]):
    name = "auto"
    summary = "A coarse estimate, then minimum entropy; never leaves the image less sharp"
    accepts = "echoes or a complex image; errors of any size and roughness"

    def iterations(self, options: Options) -> int:
        return Mea().iterations(MeaOptions()) + 1

    def estimate(self, aperture: Aperture, options: Options) -> Estimate:
        found = Mea().estimate(aperture, MeaOptions())
        image = aperture.image(found.phase)
        before, after = found.cost[0], entropy(image)
        # Where pulses oversample the scene, as under a scanning beam, an error dims it rather than smears it.
        is_brighter = np.abs(image).max() > _CLEAR_RISE * np.abs(aperture.initial).max()
        if not (after < before - _LEAST_GAIN or is_brighter) or sharpest([aperture.initial, image]) == 0:
            return Estimate(np.zeros(aperture.count), [*found.cost, before])
        phase, after = _between_pixels(aperture, found.phase, after)
        return Estimate(phase, [*found.cost, after])


def _between_pixels(aperture: Aperture, phase: Real, unshifted: float) -> tuple[Real, float]:
    """`phase` with the shift of up to half a pixel that is clearly sharpest, if one is, and the entropy.

    The data does not fix the shift that finely, and a scatterer that falls between pixels loses up to 4 dB.
    """
    if aperture.parts.pixel_slope is None:
        return phase, unshifted
    pixel = aperture.parts.pixel_slope * (np.arange(aperture.count) - (aperture.count - 1) / 2)
    # The entropy repeats with each pixel of shift, so three values give its first harmonic.
    shifts = np.array([0, 1, -1]) / 3
    entropies = [unshifted, *(entropy(aperture.image(phase + shift * pixel)) for shift in shifts[1:])]
    best = phase + np.angle(-np.exp(2j * np.pi * shifts) @ entropies) / (2 * np.pi) * pixel
    shifted = entropy(aperture.image(best))
    return (best, shifted) if shifted < unshifted - _CLEAR_GAIN else (phase, unshifted)
