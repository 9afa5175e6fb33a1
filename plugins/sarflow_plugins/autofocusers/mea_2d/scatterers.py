"""Finds the prominent scatterers from the power of the sweeps alone, which no phase error can hide or fake."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sarflow import Grid
from sarflow.plugin import Complex, Indices, Real
from sarflow_plugins.autofocusers.lines import vertex
from sarflow_plugins.autofocusers.mea_2d.sweeps import Sweeps, read

# In standard deviations of the noise's summed power, whose tail is long.
_DETECTION = 7.0
# What is left of the brightest scatterer once it is subtracted lies below this share of its power.
_DYNAMIC_RANGE = 1e-3
_LIT = 0.05


@dataclass(frozen=True, eq=False)
class Scatterers:
    points: Real
    """`(scatterer, xyz)`."""
    bearings: Real
    """In degrees."""
    amplitudes: Complex
    """`(sweep, scatterer)`: the echo over that of a unit scatterer on the recorded track. Zero where unlit."""

    def echoes(self, sweeps: Sweeps, amplitudes: Complex) -> Complex:
        return np.array([sweeps.echoes(self.points, s) @ row for s, row in enumerate(amplitudes)], np.complex64)


@dataclass
class _Find:
    point: Real
    bearing: float
    distance: float
    score: float
    is_lit: Any
    """For each sweep, whether its echo is there."""

    def owns(self, other: "_Find", sweeps: Sweeps) -> bool:
        """Whether `other` is only this one, seen through skirts or sidelobes that the model of the beam lacks."""
        is_beside = abs(other.bearing - self.bearing) < 2.5 * sweeps.beam.width_deg
        return (
            is_beside and abs(other.distance - self.distance) < sweeps.resolution / 2 and other.score < 0.1 * self.score
        )


def find(sweeps: Sweeps, signal: Complex, search: Grid, most: int) -> Scatterers:
    """Take the brightest scatterer on the `search` grid, subtract its echo from each sweep, and repeat."""
    points = search.points()
    bearings, ranges = search.coords.values()
    views = [_view(sweeps, points, s) for s in range(len(signal))]
    weight = np.zeros(search.shape)
    for rows, gain, _ in views:
        weight[rows] += gain**4
    is_open = weight > 0.02 * weight.max()
    left, powers = signal.astype(np.complex128), sweeps.powers(signal)
    seen = np.concatenate(
        [read(profile, bins[::4]).ravel() for profile, (_, _, bins) in zip(powers, views, strict=True)]
    )
    noise = np.median(seen) / np.log(2) if len(seen) else 0.0
    total = np.zeros(search.shape)
    for profile, (rows, gain, bins) in zip(powers, views, strict=True):
        total[rows] += gain**2 * (read(profile, bins) - noise)

    found: list[_Find] = []
    floor = _DETECTION * noise
    for _ in range(4 * most):
        score = total / np.sqrt(np.maximum(weight, 1e-12))
        row, column = divmod(int(np.argmax(score * is_open)), score.shape[1])
        if len(found) == most or not (is_open[row, column] and score[row, column] > floor):
            break
        floor = max(floor, _DYNAMIC_RANGE * score[row, column])
        bearing, distance = _summit(score[:, column], bearings, row), _summit(score[row], ranges, column)
        place = {"bearing": np.array([bearing]), "range": np.array([distance])}
        point = Grid(place, float(points[row, column, 2]), search.origin).points()[0]
        new = _Find(point[0], bearing, distance, score[row, column], sweeps.beam.gain(point)[:, 0] > _LIT)
        owner = next((old for old in found if old.owns(new, sweeps)), new)
        if owner is new:
            found.append(new)
        owner.is_lit = owner.is_lit | new.is_lit
        is_open &= ~np.outer(
            np.abs(bearings - bearing) < sweeps.beam.width_deg, np.abs(ranges - distance) < sweeps.resolution
        )
        for s in np.flatnonzero(new.is_lit).tolist():
            echo = sweeps.echoes(owner.point[None], s)[:, 0]
            left[s] -= echo * np.vdot(echo, left[s]) / len(echo)
            profile, (rows, gain, bins) = sweeps.powers(left[s]), views[s]
            total[rows] += gain**2 * read(profile - powers[s], bins)
            powers[s] = profile

    places = np.array([each.point for each in found]).reshape(-1, 3)
    amplitudes = np.zeros((len(signal), len(found)), np.complex128)
    for s, is_lit in enumerate(np.array([each.is_lit for each in found]).T):
        echoes = sweeps.echoes(places[is_lit], s)
        # The ridge keeps scatterers that share a range cell from cancelling each other with huge amplitudes.
        gram = echoes.conj().T @ echoes + 0.01 * len(echoes) * np.eye(is_lit.sum())
        amplitudes[s, is_lit] = 1.01 * np.linalg.solve(gram, echoes.conj().T @ signal[s])
    return Scatterers(places, np.array([each.bearing for each in found]), amplitudes)


def _view(sweeps: Sweeps, points: Real, s: int) -> tuple[Indices, Real, Real]:
    """The rows of `points` that one sweep lights, and their gains and bins."""
    one = slice(s, s + 1)
    coarse = points[:, :: max(points.shape[1] // 4, 1)]
    rows = np.flatnonzero(sweeps.beam.gain(coarse.reshape(-1, 3), one).reshape(len(points), -1).any(axis=1))
    lit, shape = points[rows].reshape(-1, 3), (len(rows), points.shape[1])
    return rows, sweeps.beam.gain(lit, one).reshape(shape).astype(np.float32), sweeps.bins(lit, one).reshape(shape)


def _summit(values: Real, axis: Real, index: int) -> float:
    """The place on `axis` of the top of the parabola through `values` around `index`."""
    if not 0 < index < len(values) - 1:
        return float(axis[index])
    return float(axis[index] + (axis[1] - axis[0]) * vertex(*values[index - 1 : index + 2]))
