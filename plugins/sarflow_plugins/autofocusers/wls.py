"""Weighted least-squares autofocus (Ye, Yeo and Bao, 1999), and its modified form (Hwang, Shin and Kim, 2017).

The estimate is the mean of the range lines' phases Φ_n, weighted by 1/σ_n². With c = mean(A) and d = mean(A²) of a
line's amplitude A, its clutter-to-signal ratio and the variance of its phase are

    R = (4(2c² − d) − 4c·sqrt(4c² − 3d))/d,    σ² = R/2 + 5R²/24.

The high-SCR variant uses that σ². The low-SCR variant adds lines in order of R, and takes σ² = mean((Φ_n − estimate)²)
against the estimate so far. R is real only for d ≤ 4c²/3, so both drop the other lines. MWLS orders all lines by
`Q = 1 − c²/d` instead, runs the low-SCR recursion, and repeats it in narrower windows.
"""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveInt

from sarflow.plugin import Aperture, Autofocuser, Estimate, Real, warn
from sarflow_plugins.autofocusers.lines import LineOptions, PgaOptions, Windowed, peak_frequency, refine

# Keeps the weight of a line without any clutter finite, in rad².
_LEAST_VARIANCE = 1e-6
# The share of a line that the estimate so far must cover, to fix the line's constant and slope.
_OVERLAP = 0.5
_UNWRAPPINGS = 10


class WlsOptions(LineOptions):
    variant: Literal["low-scr", "high-scr"] = "low-scr"
    """Whether a line's variance comes from its phase against the estimate so far, or from its amplitude."""
    azimuth_window: float = Field(default=0.25, gt=0, le=1)
    """The azimuth window, as a share of the unambiguous azimuth extent. It must hold a scatterer's smear."""


class MwlsOptions(PgaOptions):
    rounds: PositiveInt = 5
    """How many times to estimate and correct. The paper has 3, from a window of 0.512."""
    shrink: float = Field(default=0.5, gt=0, le=1)
    """The factor on the window after each round. It stops at 16 resolution cells."""


def fluctuation(lines: Windowed) -> Real:
    """Each line's Q: 0 for a lone point and 1 − π/4 for clutter. A is taken relative to the beam or taper."""
    amplitude = np.abs(lines.signal)
    mean = np.sum(amplitude * np.sqrt(lines.gain), axis=1)
    scale = np.sum(amplitude**2, axis=1) * lines.gain.sum(axis=1)
    return np.maximum(1 - np.divide(mean**2, scale, out=np.zeros(len(mean)), where=scale > 0), 0)


def clutter_variance(q: Real) -> Real:
    """σ² in rad² for Q ≤ 1/4, by R written in terms of c²/d = 1 − Q."""
    ratio = 4 * (1 - 2 * q) - 4 * np.sqrt((1 - q) * (1 - 4 * q))
    return ratio / 2 + 5 * ratio**2 / 24


def weighted_mean(lines: Windowed, order: list[int], variances: Real | None = None) -> Real:
    """The mean phase of the lines in `order`. Without `variances`, each line's comes from its residual.

    Each line is unwrapped against the estimate so far, less its own constant and slope.
    """
    parts = np.arange(lines.signal.shape[1])
    estimate, total, waiting = np.zeros(len(parts)), np.zeros(len(parts)), list(order)
    phases, weights = np.zeros((2, *lines.gain.shape))
    while waiting:
        known = total > 0
        line = next((n for n in waiting if lines.gain[n, known].sum() > _OVERLAP * lines.gain[n].sum()), waiting[0])
        waiting.remove(line)
        gain, shared = lines.gain[line], lines.gain[line] * known
        rest = lines.signal[line] * np.exp(-1j * estimate)
        if shared.any():
            rest *= np.exp(-2j * np.pi * peak_frequency((rest * known)[None])[0] * parts)
            rest *= np.exp(-1j * np.angle(rest[known].sum()))
        residual = np.angle(rest)
        if variances is not None:
            variance = variances[line]
        elif shared.any():
            variance = np.average(residual**2, weights=shared)
        else:
            # The first line has nothing to be compared with. Weak clutter disturbs phase and amplitude alike.
            variance = fluctuation(Windowed(lines.signal[[line]], gain[None]))[0]
        phases[line], weights[line] = estimate + residual, gain / max(variance, _LEAST_VARIANCE)
        total += weights[line]
        estimate += residual * weights[line] / np.where(total > 0, total, 1)
    # Where the first line fades, it leads the unwrapping of the others astray. The finished mean is a better guide.
    for _ in range(_UNWRAPPINGS):
        residuals = (phases - estimate + np.pi) % (2 * np.pi) - np.pi
        estimate += np.sum(weights * residuals, axis=0) / np.where(total > 0, total, 1)
    return estimate


class Wls(Autofocuser[WlsOptions]):
    name = "wls"
    summary = "Weighted least-squares autofocus: one pass over the range lines that hold a dominant scatterer"
    accepts = "echoes or a complex image; smooth errors whose smear fits the window"
    options = WlsOptions

    def iterations(self, options: WlsOptions) -> int:
        return 1

    def estimate(self, aperture: Aperture, options: WlsOptions) -> Estimate:
        def estimator(lines: Windowed) -> Real:
            q = fluctuation(lines)
            order = [int(line) for line in np.argsort(q, kind="stable") if q[line] <= 1 / 4]
            if not order:
                warn("WLS could estimate nothing: no range line has a dominant scatterer. Try 'mwls' or 'auto'.")
            variances = clutter_variance(np.minimum(q, 1 / 4)) if options.variant == "high-scr" else None
            return weighted_mean(lines, order, variances)

        return refine(
            aperture, PgaOptions(lines=options.lines, rounds=1, azimuth_window=options.azimuth_window), estimator
        )


class Mwls(Autofocuser[MwlsOptions]):
    name = "mwls"
    summary = "Modified weighted least squares: every range line, in ever narrower windows"
    accepts = "echoes or a complex image; smooth errors"
    options = MwlsOptions

    def iterations(self, options: MwlsOptions) -> int:
        return options.rounds

    def estimate(self, aperture: Aperture, options: MwlsOptions) -> Estimate:
        return refine(
            aperture,
            options,
            lambda lines: weighted_mean(lines, np.argsort(fluctuation(lines), kind="stable").tolist()),
        )
