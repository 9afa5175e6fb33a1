"""The spectrum that one pair gives one part of an image, and the spectrum that it should have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sarflow._core.base.arrays import Real
from sarflow._core.runtime.devices import CPU, Device

REFERENCE_WIDTH = 1.2697
"""The half-power width of the response of the window 1 − r², for r = 1 at half a cycle a unit."""


@dataclass(frozen=True, eq=False)
class View:
    """Frequencies k are `(along rows, along columns)`, in cycles a pixel, with the carrier removed."""

    support: Real
    """`(2, 2)`: the spectrum fills `u·support[0] + v·support[1]` for |u|, |v| ≤ ½. u is the band, v the pulses."""
    reference: Real
    """`(2, 2)`: the wanted spectrum is `1 − r²` within the ellipse `k = ½ q @ reference`, where r = |q| ≤ 1."""
    baseline: float
    """In metres."""
    bistatic_angle_deg: float
    squint_deg: float
    device: Device = CPU
    """Where to work on the patch: one of the regularizer's `devices`."""

    @property
    def fit(self) -> float:
        """The largest factor on the reference's bandwidth at which its ellipse lies within the support."""
        return float(1 / np.linalg.norm(self.reference @ np.linalg.inv(self.support), axis=0).max())

    def window(self, shape: tuple[int, int]) -> Real:
        """The filter over the FFT bins of a patch that turns a unit point's response into the reference's."""
        squared = 4 * np.sum((frequencies(shape) @ np.linalg.inv(self.reference)) ** 2, axis=-1)
        gain = abs(np.linalg.det(self.support) / np.linalg.det(self.reference)) * 8 / np.pi
        return (gain * np.maximum(1 - squared, 0)).astype(np.float32)


def frequencies(shape: tuple[int, int]) -> Real:
    """k at each FFT bin, `(row, column, 2)`."""
    return np.stack(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"), axis=-1)
