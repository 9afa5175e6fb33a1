"""The loop that PGA and the WLS methods share: centre each range line's brightest scatterer, window, estimate.

A window in the image is a low-pass filter along the parts. Filtering there needs no azimuth axis in the image, so it
serves any grid and any focuser.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveInt
from scipy import fft, ndimage

from sarflow.plugin import Aperture, Estimate, Options, Real
from sarflow_plugins.autofocusers.entropy import entropy

Signals = NDArray[np.complex128]

# In resolution cells. Clutter in a narrower window looks as steady as a point does.
_NARROWEST = 16
# A beam or a taper changes little over this share of the aperture, while clutter averages out.
_SLOW = 1 / 8
# A part lights a line if it gives at least this share of the line's greatest power.
_DIM = 0.02


class LineOptions(Options):
    lines: PositiveInt = 128
    """The most range lines to use, brightest first."""


class PgaOptions(LineOptions):
    rounds: PositiveInt = 12
    """How many times to estimate and correct."""
    azimuth_window: float = Field(default=1.0, gt=0, le=1)
    """The first azimuth window, as a share of the unambiguous azimuth extent. It must hold a scatterer's smear."""
    shrink: float = Field(default=0.75, gt=0, le=1)
    """The factor on the window after each round. It stops at 16 resolution cells."""


@dataclass(frozen=True)
class Windowed:
    """Range lines after centring and windowing."""

    signal: Signals
    """`(line, part)`, with the strongest value near 1."""
    gain: Real
    """`(line, part)`: the power with which a beam or taper lights each line, from 0 to 1."""


def refine(aperture: Aperture, options: PgaOptions, estimator: Callable[[Windowed], Real]) -> Estimate:
    """Adds up the phases that `estimator` finds in ever narrower windows."""
    phase: Real = np.zeros(aperture.count)
    image = aperture.initial
    cost = [entropy(image)]
    for done in range(options.rounds):
        signal = aperture.range_lines(image, options.lines) * np.exp(-1j * phase)
        signal = signal[signal.any(axis=1)]
        if len(signal) == 0:
            break
        found = estimator(windowed(signal, options.azimuth_window * options.shrink**done))
        phase = aperture.without_shift(phase + found)
        image = aperture.image(phase)
        cost.append(entropy(image))
    return Estimate(phase, cost)


def windowed(signal: Signals, window: float) -> Windowed:
    """The Doppler band of `signal(line, part)` around zero that is `window` cycles a part wide."""
    count = signal.shape[1]
    signal = signal / np.abs(signal).max()
    power = ndimage.uniform_filter1d(np.abs(signal) ** 2, int(count * _SLOW) | 1, axis=1)
    gain = power / power.max(axis=1, keepdims=True)
    gain *= (gain > _DIM) & (signal != 0)
    lit = gain > 0
    # A line that is lit in part has wider resolution cells.
    resolution = 1 / np.maximum(lit.sum(axis=1, keepdims=True), 1)
    width = np.maximum(window, _NARROWEST * resolution)
    # The brightest pixel misses the peak by up to a cell, and a filter bends that slope at the aperture's ends.
    signal = signal * lit * np.exp(-2j * np.pi * np.outer(peak_frequency(signal, resolution), np.arange(count)))
    # Padding keeps the two ends of the aperture from mixing. Soft edges keep the filter from ringing.
    frequency = fft.fftfreq(fft.next_fast_len(2 * count))
    passband = np.where(width < 1, np.exp(-np.log(2) * (2 * frequency / width) ** 4), 1)
    filtered, support = (fft.ifft(fft.fft(rows, len(frequency)) * passband)[:, :count] for rows in (signal, 1.0 * lit))
    return Windowed(filtered * lit / np.maximum(support.real, 0.25), gain)


def peak_frequency(signal: Signals, reach: Real | float = 0.5) -> Real:
    """Where the spectrum of each row of `signal` peaks within ±`reach`, in cycles a part."""
    frequency = fft.fftfreq(fft.next_fast_len(4 * signal.shape[1]))
    spectrum = np.abs(fft.fft(signal, len(frequency)))
    peak = np.where(np.abs(frequency) <= reach, spectrum, -1).argmax(axis=1)
    below, top, above = (spectrum[np.arange(len(signal)), (peak + step) % len(frequency)] for step in (-1, 0, 1))
    bend = 2 * top - below - above
    vertex = np.divide(above - below, 2 * bend, out=np.zeros(len(bend)), where=bend > 0)
    return frequency[peak] + np.clip(vertex, -0.5, 0.5) / len(frequency)
