"""The phase error that best fits a few points to each range line.

Where points make up nearly all of the echoes, any measure of sharpness is biased by their sidelobes, and gains from
cancelling the weaker of two. A fit to the echoes themselves is not. With g_k a slow real envelope, for the beam and
the range walk, the model of a line is

    s[m] ≈ exp(j·phase[m]) · Σ_k g_k[m] · exp(j·θ_k + 2jπ·ν_k·m),

and each phase is the angle of `Σ_lines s[m] · conj(model[m]) / σ²`, with σ² what the model leaves of that line.
"""

import numpy as np

from sarflow.plugin import Aperture, Complex, Real
from sarflow_plugins.autofocusers.lines import peak_frequency

_LINES, _POINTS, _ROUNDS = 24, 6, 12
_ENVELOPE_DEGREE = 4
# A point has at least this share of the energy of its line's brightest, and this many times that of what is left in
# one resolution. Anything fainter may be a ghost of the error itself.
_FAINTEST, _DETECTION = 0.02, 25.0
# The fit is used only if it leaves less than this share of the lines' energy.
_UNEXPLAINED = 0.1


def fit_points(aperture: Aperture, phase: Real) -> Real | None:
    """A better `phase`, which must nearly focus the image, or None if the scene is not one of a few points."""
    lit = np.flatnonzero(aperture.lit)
    span = slice(lit[0], lit[-1] + 1)
    lines = aperture.range_lines(aperture.image(phase), _LINES)[:, span]
    if lines.shape[1] < 8 * _ENVELOPE_DEGREE:
        return None
    lines, phase = lines / np.abs(lines).max(), phase.copy()
    envelopes = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, lines.shape[1]), _ENVELOPE_DEGREE))[0]
    for done in range(_ROUNDS):
        corrected = lines * np.exp(-1j * phase[span])
        if done % 4 == 0:
            points = _detected(corrected, envelopes)
        left = corrected - points.sum(axis=0)
        for point in points:
            has = point.any(axis=1)
            left[has] += point[has]
            point[has] = _point(left[has], envelopes)
            left[has] -= point[has]
        if _energy(left).sum() > (_UNEXPLAINED if done == _ROUNDS - 1 else 3 * _UNEXPLAINED) * _energy(lines).sum():
            return None
        weight = 1 / (_energy(left) + 1e-4 * _energy(lines) + 1e-3 * _energy(lines).max() * (done < 4) + 1e-30)
        phase[span] += np.angle(weight @ (corrected * points.sum(axis=0).conj()))
    return aperture.without_shift(phase)


def _detected(lines: Complex, envelopes: Real) -> Complex:
    """The points `(point, line, part)` of `lines`, brightest first, and zeros where a line has fewer."""
    points, left = list[Complex](), lines.copy()
    for _ in range(_POINTS):
        point = _point(left, envelopes)
        least = _DETECTION * _energy(left - point) / lines.shape[1]
        point[_energy(point) <= (np.maximum(least, _FAINTEST * _energy(points[0])) if points else least)] = 0
        if not point.any():
            break
        points.append(point)
        left -= point
    return np.array(points).reshape(-1, *lines.shape)


def _point(lines: Complex, envelopes: Real) -> Complex:
    """The one point that best fits each of `lines`."""
    tone: Complex = np.exp(2j * np.pi * np.outer(peak_frequency(lines), np.arange(lines.shape[1])))
    tone *= np.exp(1j * np.angle(np.vecdot(tone, lines)))[:, None]
    tone *= (lines * tone.conj()).real @ envelopes @ envelopes.T
    return tone


def _energy(lines: Complex) -> Real:
    return np.vecdot(lines, lines).real
