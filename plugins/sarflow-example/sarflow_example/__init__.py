"""Map-drift autofocus, with several looks.

Cut the aperture into looks, and form a map of the scene from each. The phase error's mean slope over a look shifts its
map by `slope / 2π` cycles a part. So the drift from one look's map to the next is the change in that slope, and n looks
fix a polynomial of order n, less the constant and linear terms that do not blur.
"""

import numpy as np
from pydantic import Field, PositiveInt
from scipy import fft

from sarflow.metrics import entropy
from sarflow.plugin import Aperture, Autofocuser, Complex, Estimate, Options, Real, hookimpl

_OVERSAMPLING = 8


class Looks(Options):
    order: int = Field(default=2, ge=2, le=8)
    """The order of the polynomial error, which is also the number of looks."""
    iterations: PositiveInt = 6
    """How many times to measure and correct. Sharper maps give a better drift."""
    lines: PositiveInt = 64
    """The most range lines to use, brightest first."""


def slope_changes(looks: list[Complex]) -> Real:
    """From each of the `looks(line, part)` to the next, the drift of the map, in radians a part."""
    size = _OVERSAMPLING * looks[0].shape[1]
    spectra = fft.rfft([np.abs(fft.fft(look, size)) ** 2 for look in looks])
    match = fft.irfft((spectra[1:] * spectra[:-1].conj()).sum(axis=1), size)
    peak = match.argmax(axis=1)
    below, top, above = (match[np.arange(len(match)), (peak + step) % size] for step in (-1, 0, 1))
    vertex = (above - below) / np.maximum(2 * (2 * top - below - above), 1e-30)
    return 2 * np.pi * (fft.fftfreq(size)[peak] + vertex / size)


class MapDrift(Autofocuser[Looks]):
    name = "map-drift"
    summary = "Map drift: a polynomial error from the shifts between the images of sub-apertures"
    accepts = "echoes or a complex image; smooth errors of low order"
    options = Looks
    interface = 1

    def iterations(self, options: Looks) -> int:
        return options.iterations

    def estimate(self, aperture: Aperture, options: Looks) -> Estimate:
        phase: Real = np.zeros(aperture.count)
        image, lit = aperture.initial, np.flatnonzero(aperture.lit)
        cost = [entropy(image)]
        looks = np.array_split(np.arange(lit[0], lit[-1] + 1), options.order)
        if len(looks[-1]) < 2:
            return Estimate(phase, cost)
        place = np.interp(np.arange(aperture.count), lit[[0, -1]], [-1, 1])
        terms = np.polynomial.legendre.legvander(place, options.order)[:, 2:]
        slopes = [np.polyfit(look, terms[look], 1)[0] for look in looks]
        for _ in range(options.iterations):
            lines = aperture.range_lines(image, options.lines) * np.exp(-1j * phase) / np.abs(image).max()
            drifts = slope_changes([lines[:, look] for look in looks])
            phase = phase + terms @ np.linalg.solve(np.diff(slopes, axis=0), drifts)
            image = aperture.image(phase)
            cost.append(entropy(image))
        return Estimate(aperture.without_shift(phase), cost)


@hookimpl
def sarflow_plugins() -> list[MapDrift]:
    return [MapDrift()]
