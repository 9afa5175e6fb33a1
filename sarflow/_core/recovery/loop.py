"""Runs a recoverer's rounds, with autofocus between them, until the image settles."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sarflow._core.autofocus.evidence import NO_GAIN, Method, Verdict
from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.plugins.kinds import Recoverer, Rounds
from sarflow._core.radar.aperture import Aperture, in_lines
from sarflow._core.runtime.progress import report_progress

if TYPE_CHECKING:
    from sarflow._core.recovery.models import Model

# The measurements themselves have a misfit of 1.
_DIVERGED = 3.0
# Rounds without a better prediction of the held-out measurements, after which the rest would only fit noise.
_PATIENCE = 8
# A zero-filled image is too noisy to autofocus. These rounds clean it, and then clean it again in focus.
_AUTOFOCUS_AFTER = (8, 20)


@dataclass
class _Descent:
    """A recoverer's rounds from one start, and the last of them that best predicted the held-out measurements."""

    rounds: Iterator[tuple[Complex, Complex]]
    image: Complex
    best: tuple[Complex, Complex, Real]
    least: float = np.inf
    stale: int = 0


@dataclass(frozen=True)
class Loop:
    recoverer: Recoverer[Any]
    options: Rounds
    autofocuser: Method | None

    def run(self, model: Model) -> tuple[Complex, Complex, Real, int, list[Verdict]]:
        """The background, the scatterers, each round's misfit and change, the rounds run, and autofocus's verdicts."""
        background = scatterers = np.zeros(model.operator.image_shape, np.complex64)
        trace: list[tuple[float, float]] = []
        schedule, verdicts = self._schedule(), list[Verdict]()
        descent = self._descent(model, background, scatterers)
        for stage, end in enumerate([*schedule, self.options.iterations] if model.measured.any() else []):
            if stage:
                corrected = model.refocus(background + scatterers, functools.partial(self._estimate, verdicts))
                # Until there is a correction, the rounds go on with their momentum, as if there were no autofocus.
                if model.phase.any():
                    descent = self._descent(model, corrected(background), corrected(scatterers))
            # Without evidence of an error, fitting the phase to the measurements would only fit their noise.
            may_stop, is_focused = stage >= len(schedule[:2]), any(verdict.freedom for verdict in verdicts)
            background, scatterers = self._stage(model, descent, trace, end, is_focused, may_stop)
            if len(trace) < end:
                break
        if schedule and model.phase.any():
            corrected = model.refocus(background + scatterers, lambda aperture: np.zeros(aperture.count))
            background, scatterers = corrected(background), corrected(scatterers)
        padded = np.pad(trace or [(0.0, 0.0)], ((0, self.options.iterations - max(len(trace), 1)), (0, 0)), "edge")
        return background, scatterers, padded.T, len(trace), verdicts

    def error_left(self, model: Model, image: Complex) -> Verdict:
        """The autofocuser's verdict on a finished `image`. The `model` is of no further use."""
        verdicts = list[Verdict]()
        model.refocus(image, functools.partial(self._estimate, verdicts))
        return verdicts[0]

    def _descent(self, model: Model, background: Complex, scatterers: Complex) -> _Descent:
        rounds = self.recoverer.rounds(model.residual, background, scatterers, self.options)
        return _Descent(rounds, background + scatterers, (background, scatterers, model.phase))

    def _stage(
        self,
        model: Model,
        descent: _Descent,
        trace: list[tuple[float, float]],
        end: int,
        is_focused: bool,
        may_stop: bool,
    ) -> tuple[Complex, Complex]:
        """Rounds until `trace` reaches `end`. Gives the best background and scatterers."""
        options = self.options
        while len(trace) < end:
            model.is_refining = is_focused and options.refine_phase
            with np.errstate(over="ignore", invalid="ignore"):
                background, scatterers = next(descent.rounds)
                earlier, descent.image = descent.image, background + scatterers
                change = _length(descent.image - earlier) / (_length(descent.image) or 1)
            trace.append((model.misfit, change))
            report_progress("Recovering", len(trace), options.iterations)
            if not (model.misfit < _DIVERGED and np.isfinite(change)):
                break
            descent.stale += 1
            if model.validation <= descent.least:
                descent.best = background, scatterers, model.phase
                descent.least, descent.stale = model.validation, 0
            if may_stop and (change < options.tolerance or descent.stale >= _PATIENCE):
                break
        if trace and not (trace[-1][0] <= 1.001 and np.isfinite(trace[-1][1])):
            raise SarflowError(
                f"{self.recoverer.name} diverged: after {len(trace)} rounds its misfit is {model.misfit:.3g} times "
                "that of an empty image. Lower its step."
            )
        model.is_refining, model.phase = False, descent.best[2]
        return descent.best[:2]

    def _schedule(self) -> list[int]:
        """The rounds after which to autofocus: at least one, however few rounds there are."""
        if not self.autofocuser:
            return []
        every, most = self.options.autofocus_every, self.options.iterations
        return [done for done in (range(every, most, every) if every else _AUTOFOCUS_AFTER) if done < most] or [
            most // 2
        ]

    def _estimate(self, verdicts: list[Verdict], aperture: Aperture) -> Real:
        assert self.autofocuser is not None
        verdict = self.autofocuser.verdict(in_lines(aperture) if self.autofocuser.is_checked else aperture)
        # The range lines share what recovery filled in, and can vouch for a phase that only tidies its haze.
        if verdict.peaks[1] < verdict.peaks[0]:
            verdict = Verdict.none(aperture.count, NO_GAIN)
        verdicts.append(verdict)
        phase = verdict.phase
        if phase.any() and self.autofocuser.is_checked:
            phase = aperture.without_shift(phase)
        return _without_ripple(phase) if self.options.refine_phase else phase


def _length(image: Complex) -> float:
    """np.linalg.norm takes a complex array apart, and is several times slower."""
    return float(np.sqrt(np.vdot(image, image).real))


def _without_ripple(phase: Real) -> Real:
    """A nearly smooth estimate, smoothed by local parabolas.

    Its ripple is mostly the autofocuser's wish for contrast, which no image is known to have. Fitting the phase to
    the measurements puts back what is real, but is slow to undo the rest.
    """
    from scipy.signal import savgol_filter

    smooth = savgol_filter(phase, 9, 2) if len(phase) >= 32 else phase
    return smooth if np.median(np.abs(phase - smooth)) < 0.15 else phase
