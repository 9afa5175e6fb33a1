"""What an autofocuser is given, and what it gives back."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.radar import linear_phase
from sarflow._core.radar.parts import Indices, Parts


@dataclass(frozen=True)
class Estimate:
    """An autofocuser's result.

    Attributes:
        phase: The error of each part, in radians.
        cost: The image's entropy, or the method's own cost, at the start and after each iteration.
    """

    phase: Real
    cost: Sequence[float]


@dataclass(frozen=True, eq=False)
class Aperture:
    """Data in memory whose image is `Σ_m exp(−j·phase[m]) · part[m]`, whatever focuser or image it came from.

    The parts are pulses, or Doppler bins in rising order around the centroid. The image may be a stack of patches.

    Attributes:
        parts: The parts themselves.
        coords: Each pixel's coordinates, by dimension, in the shape of the image.
        azimuth: The dimension that runs most nearly across the look direction.
        lines: Each pixel's range line, in the shape of the image. A phase error smears a scatterer along its line.
    """

    parts: Parts
    coords: Mapping[str, Real]
    azimuth: str
    lines: Indices
    _carrier: Real | None = None
    """Each pixel's range in cycles of the carrier, if the parts are pulses that all light the whole image."""

    @property
    def count(self) -> int:
        """The number of parts."""
        return self.parts.count

    @functools.cached_property
    def initial(self) -> Complex:
        """The uncorrected image."""
        return self.parts.combine(np.ones(self.count, np.complex64))

    @functools.cached_property
    def energy(self) -> Real:
        """Each part's share of the image's energy, scaled so that a typical one is 1."""
        shares = np.abs(self.correlate(self.initial / (np.abs(self.initial).max() or 1))).astype(np.float64)
        # A picture with a mean has a spike at zero Doppler, beside which all other bins would seem empty.
        return shares / (np.minimum(shares, np.quantile(shares, 0.95)).mean() or shares.mean() or 1)

    @property
    def lit(self) -> Real:
        """1 for the parts that hold enough energy to have a phase, 0 for the rest."""
        return (self.energy > self.parts._faint).astype(np.float64)

    def image(self, phase: Real) -> Complex:
        """The image with the error `phase` removed. Do not modify it."""
        return self.parts.combine(np.exp(-1j * phase).astype(np.complex64)) if phase.any() else self.initial

    def correlate(self, image: Complex) -> Complex:
        """`Σ_x conj(image[x]) · part[m][x]` of the uncorrected parts, which gives the gradient of any cost."""
        return self.parts.correlate(image)

    def range_lines(self, image: Complex, most: int) -> Complex:
        """The uncorrected parts `(line, part)` at the brightest pixel of `image` in each of its best range cells.

        Each row is a range line's slow-time signal with that pixel moved to zero Doppler. The brightest come first.
        """
        power, lines = np.abs(image).ravel(), self.lines.ravel()
        peaks = np.zeros(lines.max() + 1, power.dtype)
        np.maximum.at(peaks, lines, power)
        candidates = np.flatnonzero(power == peaks[lines])
        candidates = candidates[np.unique(lines[candidates], return_index=True)[1]]
        chosen = candidates[np.argsort(-power[candidates], kind="stable")[:most]]
        rows, columns = np.unravel_index(chosen, image.shape)
        return self.parts.sample(rows, columns)

    def without_shift(self, phase: Real) -> Real:
        """`phase`, wrapped or not, less the linear term that would move the scene. Every estimate should end here.

        A smooth phase comes back unwrapped and with no trend. Parts without energy take their neighbours' phase.
        """
        if self.lit.sum() < 3:
            return np.zeros(self.count)
        phasor = self.lit * np.exp(1j * phase)
        if (smooth := linear_phase.detrended(phasor)) is not None:
            return smooth
        if (aligned := linear_phase.aligned_with_zero(phasor)) is not None:
            phasor = aligned
        elif self._carrier is not None:
            phasor = linear_phase.without_walk(phasor, self.parts.combine, self._carrier)
        return np.angle(phasor) * self.lit
