"""Runs an autofocuser, and makes sure that there was something for it to estimate from."""

from typing import Any

import numpy as np
from scipy import fft

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.errors import SarflowError, warn
from sarflow._core.base.options import Options
from sarflow._core.metrics.intensity import entropy
from sarflow._core.plugins.kinds import Autofocuser
from sarflow._core.radar.aperture import Aperture


def solve(plugin: Autofocuser[Any], options: Options, aperture: Aperture) -> tuple[Real, Real, Any]:
    """The phase, the cost padded with its last value to the length that was promised, and the iterations run."""
    length = plugin.iterations(options) + 1
    if aperture.lit.sum() < 3:
        cause = (
            "fewer than three pulses or Doppler bins light it" if aperture.initial.any() else "the image is all zero"
        )
        warn(f"Autofocus could estimate nothing: {cause}. The image is left as it was.")
        return np.zeros(aperture.count), np.zeros(length), np.array(0)
    estimate = plugin.estimate(aperture, options)
    phase, cost = np.asarray(estimate.phase, np.float64), np.asarray(estimate.cost, np.float64)[:length]
    if phase.shape != (aperture.count,) or not np.isfinite(phase).all() or len(cost) == 0:
        raise SarflowError(f"The autofocuser {plugin.name!r} did not give a cost and {aperture.count} finite phases.")
    if _is_only_speckle(aperture, phase):
        warn(
            "Autofocus could estimate nothing: the image cannot be told from noise or featureless speckle, so it is "
            "left as it was. Choose a grid or roi that holds distinct scatterers."
        )
        phase = np.zeros(aperture.count)
    return phase, np.pad(cost, (0, length - len(cost)), "edge"), np.array(len(cost) - 1)


def _is_only_speckle(aperture: Aperture, phase: Real) -> bool:
    """Whether the image was speckle, and gained no more than M free phases can fake.

    They can always add M parts up at one pixel, which lowers the entropy of N independent pixels by about M ln M/N.
    """
    before = aperture.initial / np.abs(aperture.initial).max()
    spectrum = np.abs(fft.fft2(before)).astype(np.float64) ** 2
    # A few strong lines, such as a picture's mean, are no sign of a narrow band.
    spectrum = np.minimum(spectrum, 20 * np.quantile(spectrum, 0.98)) + 1e-30
    pixels = min(2 * spectrum.sum() ** 2 / np.sum(spectrum**2), before.size)
    if abs(_order(before)) > min(4 / np.sqrt(pixels) + 0.003, 0.15):
        return False
    return bool(_order(aperture.image(phase)) < 2 * aperture.count * np.log(aperture.count) / pixels + 0.01)


def _order(image: Complex) -> float:
    """How far the entropy lies below that of fully developed speckle, which is ln N − (1 − γ)."""
    return float(np.log(image.size) - 1 + np.euler_gamma - entropy(image))
