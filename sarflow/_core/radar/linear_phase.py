"""Finds the linear term of a phase estimate. No sharpness measure pins it down, and it moves the scene."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sarflow._core.base.arrays import Complex, Real

_SMOOTHING = np.ones(5)
# The half-size of the window, and the number, of the scatterers whose range walk is measured.
_REACH, _SCATTERERS = 5, 12


def detrended(phasor: Complex) -> Real | None:
    """The unwrapped phase of `phasor` less its trend, or None if it is too rough to unwrap. Zeros are gaps."""
    index = np.flatnonzero(phasor)
    span = phasor[index[0] : index[-1] + 1]
    steps = span[1:] * span[:-1].conj()
    drift = _smoothed(steps)
    # A white phase gives 0.4.
    coherence = np.abs(drift) / np.maximum(_smoothed(np.abs(steps)), 1e-9)
    if np.average(coherence, weights=np.abs(steps) + 1e-9) < 0.65:
        return None
    # Unwrapping the slope first follows errors that turn by more than π from one part to the next.
    guide = np.r_[0, np.cumsum(np.unwrap(np.angle(drift)))]
    guide += np.unwrap(np.angle(_smoothed(span * np.exp(-1j * guide))))
    unwrapped = guide + np.angle(span * np.exp(-1j * guide))
    # Where the estimate is noise, unwrapping slips by whole cycles. Only the longest sound stretch is kept.
    breaks = np.flatnonzero(np.r_[True, _smoothed(coherence) < 0.65 * _smoothed(np.ones(len(steps))), True])
    longest = np.diff(breaks).argmax()
    sound = np.arange(breaks[longest], breaks[longest + 1])
    if len(sound) < len(span) / 3:
        return None
    # Beyond it, whole cycles are chosen to carry on its curve: a trend from one side of a parabola would be a shift.
    curve = np.polynomial.Polynomial.fit(sound, unwrapped[sound], min(2, len(sound) - 1))(np.arange(len(span)))
    for end, beyond in ((sound[0], slice(sound[0])), (sound[-1], slice(sound[-1] + 1, None))):
        expected = curve[beyond] - curve[end] + unwrapped[end]
        unwrapped[beyond] = expected + np.angle(np.exp(1j * (unwrapped[beyond] - expected)))
    known = unwrapped[index - index[0]]
    return np.interp(np.arange(len(phasor)), index, known - np.polyval(np.polyfit(index, known, 1), index))


def _smoothed(values: Complex | Real) -> Any:
    return np.convolve(values, _SMOOTHING)[2:-2]


def aligned_with_zero(phasor: Complex) -> Complex | None:
    """`phasor` less the slope at which it adds up, which a rough error has unless it is wholly random."""
    spectrum = np.fft.fft(phasor, 32 * len(phasor))
    peak = np.abs(spectrum).argmax()
    if np.abs(spectrum[peak]) ** 2 < np.count_nonzero(phasor) * (np.log(len(phasor)) + 6):
        return None
    return phasor * np.exp(-2j * np.pi * peak * np.arange(len(phasor)) / len(spectrum) - 1j * np.angle(spectrum[peak]))


def without_walk(phasor: Complex, combine: Callable[[Complex], Complex], carrier: Real) -> Complex:
    """`phasor`, with the slope that stops scatterers from walking in range between the halves of the aperture.

    A linear phase moves a scatterer's carrier but not its envelope. So its range, counted in cycles of the
    `carrier`, drifts along the aperture by just the phase that is wrong.
    """
    index = np.arange(len(phasor))
    first = index < len(phasor) // 2
    for _ in range(5):
        early, late = (np.abs(combine(phasor.conj() * half)).astype(np.float64) ** 2 for half in (first, ~first))
        walk = _walk(early, late, carrier)
        phasor = phasor * np.exp(2j * np.pi * walk * index / (len(phasor) / 2))
        if abs(walk) < 0.1:
            break
    return phasor


def _walk(early: Real, late: Real, carrier: Real) -> float:
    """The weighted median, over the brightest scatterers, of the change in their mean range, in cycles."""
    remaining = np.minimum(early, late) + np.sqrt(early * late)
    walks: list[float] = []
    weights: list[float] = []
    while len(walks) < _SCATTERERS and remaining.any():
        peak = np.unravel_index(remaining.argmax(), remaining.shape)
        window = tuple(slice(max(at - _REACH, 0), at + _REACH + 1) for at in peak)
        # Squaring the power keeps the clutter in the window from pulling the mean to its middle.
        before, after = (np.average(carrier[window], weights=(p[window] / p[window].max()) ** 2) for p in (early, late))
        walks.append(float(after - before))
        weights.append(float(remaining[peak]))
        remaining[window] = 0
    return float(np.quantile(walks, 0.5, weights=weights, method="inverted_cdf")) if walks else 0.0
