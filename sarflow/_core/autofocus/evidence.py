"""The check between every autofocuser and its result.

Free phases can line any noise up into a point, so a sharper image is no evidence. Here the method is run again with
some range lines held out, and each estimate is scored by its likelihood on the lines that it did not see. The
correction keeps only as many terms as those scores support, which may be none.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError, muted, warn
from sarflow._core.base.options import Options
from sarflow._core.plugins.kinds import Autofocuser
from sarflow._core.radar.aperture import Aperture, Estimate, line_aperture, lines_of
from sarflow._core.radar.likelihood import Likelihood
from sarflow._core.radar.parts import Indices
from sarflow._core.radar.range_lines import RangeLines
from sarflow._core.runtime.threads import in_threads

_FOLDS = 3
# Lines within this many range resolutions may show one object, so they are held out together and count as one vote.
_BLOCK = 4
# A gain is believed if many blocks agree on it by so many standard errors. If it comes from a few, it must stand out
# of the others' scatter by more than the estimate could bring to lines that it had seen: 1.5 nats a phase for speckle.
_STANDARD_ERRORS, _NATS_A_TERM, _NATS = 3.0, 2.0, 15.0
# To add terms to a correction that is believed already takes only this share of the errors and the nats.
_FURTHER = 0.5
_FEW_BLOCKS = 3
_LEAST_PEAK = 0.97

ZERO = "the image is all zero"
UNLIT = "fewer than three pulses or Doppler bins light it"
SPECKLE = "the image cannot be told from noise or featureless speckle"
NO_GAIN = "no correction sharpened the range lines that it was not fitted to"


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What is to be applied, and why.

    Attributes:
        phase: The correction of each part.
        weight: How well each part's phase is known, and 0 for one that is left alone.
        cost: The method's own record.
        freedom: The number of terms that were kept.
        evidence: The log-likelihood, in nats, that the held-out lines gained.
        peaks: The summed power of their peaks before and after.
        reason: If nothing is applied, why not.
    """

    phase: Real
    weight: Real
    cost: Real
    freedom: int = 0
    evidence: float = 0.0
    peaks: tuple[float, float] = (0.0, 0.0)
    reason: str | None = None

    @classmethod
    def none(cls, count: int, reason: str, cost: Real | None = None) -> Verdict:
        return cls(np.zeros(count), np.zeros(count), np.zeros(1) if cost is None else cost, reason=reason)


def is_published(options: Options) -> bool:
    """Whether a plugin is asked to run as its paper has it."""
    return getattr(options, "published", False) is True


@dataclasses.dataclass(frozen=True)
class Method:
    """An autofocuser with its options, and whether its estimates need evidence."""

    plugin: Autofocuser[Any]
    options: Options
    is_checked: bool

    @classmethod
    def of(cls, plugin: Autofocuser[Any], options: Options, require_evidence: bool) -> Method:
        if require_evidence not in (True, False):
            raise SarflowError(f"require_evidence must be True or False, not {require_evidence!r:.60}.")
        return cls(plugin, options, bool(require_evidence) and not is_published(options))

    @property
    def is_published(self) -> bool:
        return is_published(self.options)

    def verdict(self, aperture: Aperture, trials: int = 1) -> Verdict:
        """For one of `trials` apertures, each of which is a chance to be fooled. If checked, it is of range lines."""
        if aperture.lit.sum() < 3:
            return Verdict.none(aperture.count, UNLIT if aperture.initial.any() else ZERO)
        # BLAS threads spin between their short products, and would take the cores from the FFTs.
        with threadpool_limits(1, "blas"):
            estimate = self._estimate(aperture)
            if self.is_checked:
                return self._checked(aperture, estimate, trials)
        return Verdict(estimate.phase, aperture.lit, np.asarray(estimate.cost), int(aperture.lit.sum()) - 2)

    def _estimate(self, aperture: Aperture) -> Estimate:
        found = self.plugin.estimate(aperture, self.options)
        phases = [np.asarray(phase, np.float64) for phase in (found.phase, *found.simpler.values())]
        if len(found.cost) == 0 or any(p.shape != (aperture.count,) or not np.isfinite(p).all() for p in phases):
            raise SarflowError(
                f"The autofocuser {self.plugin.name!r} did not give a cost and {aperture.count} finite phases."
            )
        cost = list(map(float, found.cost[: self.plugin.iterations(self.options) + 1]))
        return Estimate(phases[0], cost, dict(zip(found.simpler, phases[1:], strict=True)))

    def _checked(self, aperture: Aperture, estimate: Estimate, trials: int) -> Verdict:
        lines, likelihood, zero = lines_of(aperture), aperture._likelihood, np.zeros(aperture.count)
        blocks = np.unique((lines.place - lines.place.min()) // _BLOCK, return_inverse=True)[1]
        models = _models(aperture, estimate)
        before = likelihood.by_line(zero)[0]
        fitted = {terms: likelihood.by_line(phase)[0] - before for terms, phase in models.items()}
        best = None
        for scheme in (_by_block, _by_sample):
            # What an estimate has not gained on the lines that it saw, it will not gain on others.
            room = {terms: gain - (fitted[best[0]] if best else 0) for terms, gain in fitted.items()}
            if folds := list(scheme(lines, blocks, room)):
                scores = in_threads(lambda fold: self._score(aperture, *fold), folds)
                tests = np.maximum(sum(np.bincount(fold[2], minlength=len(blocks)) for fold in folds), 1)
                gains = {terms: sum(score[terms].gain for score in scores) / tests for terms in models}
                peaks = {terms: np.sum([score[terms].peaks for score in scores], axis=0) for terms in models}
                # Faint lines are many, and may be artefacts. They must not outvote the image's bright scatterers.
                harmless = [terms for terms, (was, now) in peaks.items() if now > _LEAST_PEAK * was]
                terms = supported({key: np.bincount(blocks, gains[key]) * 1.0 for key in harmless}, trials)
                if terms > (best[0] if best else 0):
                    best = terms, [score[terms] for score in scores], gains[terms]
        cost = np.asarray(estimate.cost)
        if best is None:
            return Verdict.none(aperture.count, SPECKLE if before.max() < _NATS else NO_GAIN, cost)
        terms, held_out, gain = best
        if np.bincount(lines.channel, gain).min() < -_NATS:
            warn("The channels do not share their phase error, and one was blurred. Give share_channels=False.")
        # The run on all lines may have stalled where another did not.
        phase = max([models[terms], *(score.phase for score in held_out)], key=lambda p: likelihood.by_line(p)[0].sum())
        was, now = np.sum([score.peaks for score in held_out], axis=0)
        weight = aperture.lit * (likelihood(phase)[2] + 1e-9)
        return Verdict(phase, weight, cost, terms, float(gain.sum()), (was, now))

    def _score(self, whole: Aperture, seen: Indices, fit: RangeLines, unseen: Indices, test: RangeLines) -> Any:
        """Each model's `_Score` when it is fitted to `fit`, which stands for the lines `seen`, and judged on `test`."""
        aperture = line_aperture(fit, {dim: values[:, seen] for dim, values in whole.coords.items()}, whole.azimuth)
        with muted():
            estimate = self._estimate(aperture) if aperture.lit.sum() >= 3 else Estimate(np.zeros(whole.count), [])
        likelihood, scores = Likelihood(test, whole.lit), {}
        before, peaks = likelihood.by_line(np.zeros(whole.count))
        for terms, phase in _models(whole, estimate).items():
            after, raised = likelihood.by_line(phase)
            gain = np.bincount(unseen, after - before, whole.parts.shape[1]) * 1.0
            scores[terms] = _Score(phase, gain, (peaks.sum(), raised.sum()))
        return scores


@dataclasses.dataclass(frozen=True)
class _Score:
    phase: Real
    gain: Real
    peaks: tuple[float, float]


Fold = tuple[Indices, RangeLines, Indices, RangeLines]


def supported(gains: Mapping[int, Real], trials: int = 1) -> int:
    """The number of terms, or 0, that independent held-out `gains` in nats support, given for rising numbers."""
    kept = 0
    for terms, gain in gains.items():
        if _is_believed(gain, terms, 1, trials) and (
            not kept or _is_believed(gain - gains[kept], terms - kept, _FURTHER, 1)
        ):
            kept = terms
    return kept


def _is_believed(gains: Real, terms: int, caution: float, trials: int) -> bool:
    chances = 2 * np.log(trials)
    # Were the gains as likely to be losses, the variance of their sum would be the sum of their squares.
    errors = np.sqrt((caution * _STANDARD_ERRORS) ** 2 + chances)
    by_many = max(errors * np.linalg.norm(gains), caution * _NATS / 2)
    by_few = caution * (_NATS + _NATS_A_TERM * terms) + chances + 1.5 * np.linalg.norm(np.sort(gains)[:-_FEW_BLOCKS])
    return bool(gains.sum() > min(by_many, by_few))


def _models(aperture: Aperture, estimate: Estimate) -> dict[int, Real]:
    """An estimate with ever more freedom, by its number of terms."""
    fits = aperture.smoothed(estimate.phase) | dict(estimate.simpler)
    models = {terms: fits.get(terms, np.zeros(aperture.count)) for terms in aperture.freedoms}
    return models | {int(aperture.lit.sum()) - 2: estimate.phase}


def _by_block(lines: RangeLines, blocks: Indices, room: Mapping[int, Real]) -> Iterator[Fold]:
    """Each fold holds out a few runs of neighbouring blocks."""
    count = blocks.max() + 1
    if count > 1 and max(gain.sum() for gain in room.values()) > _NATS / 2:
        folds = blocks * min(count, 4 * _FOLDS) // count % _FOLDS
        for fold in np.unique(folds):
            seen, unseen = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            yield seen, lines[seen], unseen, lines[unseen]


def _by_sample(lines: RangeLines, blocks: Indices, room: Mapping[int, Real]) -> Iterator[Fold]:
    """For a scene of so few scatterers that no others can vouch for them, two halves of each one's samples.

    The sum and the difference of its line and an empty one are what the even and the odd samples of each pulse give.
    Both hold the scatterer, and their noise is independent. The lines that are not split are held out from both.
    """
    sums = {terms: np.bincount(blocks, gain) for terms, gain in room.items()}
    margins = {
        terms: ranked[-_FEW_BLOCKS:].sum() - _NATS - _NATS_A_TERM * terms - 4 * np.linalg.norm(ranked[:-_FEW_BLOCKS])
        for terms, ranked in zip(sums, np.sort(list(sums.values())), strict=True)
    }
    if max(margins.values()) < 0:
        return
    by_block = sums[max(margins, key=margins.__getitem__)]
    is_few = by_block >= max(np.sort(by_block)[-_FEW_BLOCKS:][0], by_block.max() / 4)
    few, rest = np.flatnonzero(is_few[blocks]), np.flatnonzero(~is_few[blocks])
    empty = rest[np.argsort(np.linalg.norm(lines.signal[:, rest], axis=0))][: len(few)]
    noise = np.zeros((lines.count, len(few)), np.complex64)
    noise[:, : len(empty)] = lines.signal[:, empty]
    unseen = np.r_[few, np.setdiff1d(rest, empty)]
    for sign in (1, -1):
        fit, test = lines[few], lines[unseen]
        fit.signal += sign * noise
        test.signal[:, : len(few)] -= sign * noise
        yield few, fit, unseen, test
