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
    """The spectrum that one tile of an image has, and the one that it should have.

    Frequencies k are `(along rows, along columns)`, in cycles a pixel, with the carrier removed.

    Attributes:
        support: `(2, 2)`. The spectrum fills `u·support[0] + v·support[1]` for |u|, |v| ≤ ½. u is the band, and v the
            pulses.
        reference: `(2, 2)`. The wanted spectrum is `1 − r²` within the ellipse `k = ½ q @ reference`, for r = |q| ≤ 1.
        baseline: Metres between the antennas, at the middle of the aperture.
        bistatic_angle_deg: The angle between them there, seen from the tile.
        squint_deg: The transmitter's squint there, positive ahead.
        device: Where to work on the tile: one of the regularizer's `devices`.
    """

    support: Real
    reference: Real
    baseline: float
    bistatic_angle_deg: float
    squint_deg: float
    device: Device = CPU

    @property
    def fit(self) -> float:
        """The largest factor on the reference's bandwidth at which its ellipse lies within the support."""
        return float(1 / np.linalg.norm(self.reference @ np.linalg.inv(self.support), axis=0).max())

    def window(self, shape: tuple[int, int]) -> Real:
        """The filter over the FFT bins of a tile that turns a unit point's response into the reference's."""
        squared = 4 * np.sum((frequencies(shape) @ np.linalg.inv(self.reference)) ** 2, axis=-1)
        gain = abs(np.linalg.det(self.support) / np.linalg.det(self.reference)) * 8 / np.pi
        return (gain * np.maximum(1 - squared, 0)).astype(np.float32)


def frequencies(shape: tuple[int, int]) -> Real:
    """k at each FFT bin, `(row, column, 2)`."""
    return np.stack(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"), axis=-1)
