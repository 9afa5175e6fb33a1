"""Amplitude tapers that trade resolution for lower sidelobes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError, unknown

_COSINE_SUMS = {"hann": (0.5, 0.5), "hamming": (0.54, 0.46), "blackman": (0.42, 0.5, 0.08)}
# The parameter's meaning, default and limits.
_PARAMETERS = {"kaiser": ("beta", 2.5, 0.0, 50.0), "taylor": ("sidelobe level in dB", 35.0, 14.0, 100.0)}
_NO_WINDOW = ("none", "rect", "rectangular", "boxcar", "uniform")


@dataclass(frozen=True)
class Window:
    """A taper as a continuous function, so that it fits a band or an aperture of any sampling.

    A window changes an image's sidelobes, never a scatterer's amplitude or phase. A focuser lays it over frequency with
    `Band.weights`, and over the pulses of a spotlight with `samples`, divided by their sum. Where the beam sweeps over
    the scene, the beam is the taper of the pulses.

    Attributes:
        name: One of "hann", "hamming", "blackman", "taylor" and "kaiser".
        parameter: Taylor's sidelobe level in dB, or Kaiser's beta.
    """

    name: str
    parameter: float | None = None

    @classmethod
    def parse(cls, spec: Any) -> Window | None:
        """The window that `None`, `"hann"`, `"kaiser:4"` or `("kaiser", 4)` stands for."""
        if spec is None or isinstance(spec, Window):
            return spec
        fields = spec.split(":") if isinstance(spec, str) else spec
        if not isinstance(fields, list | tuple) or len(fields) not in (1, 2) or not isinstance(fields[0], str):
            raise SarflowError(f"window must be None, a name or a name with one parameter, not {spec!r:.60}.")
        name = fields[0].strip().lower().replace("hanning", "hann")
        if name in _PARAMETERS:
            meaning, default, low, high = _PARAMETERS[name]
            try:
                parameter = abs(float(fields[1])) if len(fields) == 2 else default
            except (TypeError, ValueError):
                parameter = np.nan
            if not low <= parameter <= high:
                raise SarflowError(f"The {name} window's {meaning} must be from {low:g} to {high:g}: {spec!r}.")
            return cls(name, parameter)
        if name not in (*_COSINE_SUMS, *_NO_WINDOW):
            raise SarflowError(unknown("window", fields[0], [*_COSINE_SUMS, *_PARAMETERS, "none"]))
        if len(fields) == 2:
            raise SarflowError(f"The {name} window takes no parameter: {spec!r}.")
        return None if name in _NO_WINDOW else cls(name)

    def __str__(self) -> str:
        return self.name if self.parameter is None else f"{self.name}:{self.parameter:g}"

    def at(self, position: Real) -> Real:
        """The weight at each `position`: the support runs from −½ to ½, and the weight is 1 at 0."""
        if self.name == "kaiser":
            beta = self.parameter or 0.0
            weight = np.i0(beta * np.sqrt(np.maximum(1 - 4 * position**2, 0))) / np.i0(beta)
        else:
            terms = _COSINE_SUMS.get(self.name) or _taylor_terms(self.parameter or 0.0)
            weight = np.cos(2 * np.pi * np.multiply.outer(position, np.arange(len(terms)))) @ terms / sum(terms)
        return np.where(np.abs(position) <= 0.5, weight, 0.0)

    def samples(self, count: int) -> Real:
        """The weights at the centres of `count` equal intervals, so that no sample is lost to a zero."""
        return self.at((np.arange(count) + 0.5) / count - 0.5)


def _taylor_terms(level_db: float) -> tuple[float, ...]:
    """Cosine coefficients of Taylor's taper, with the fewest equal sidelobes that reach the level."""
    a = np.arccosh(10 ** (level_db / 20)) / np.pi
    count = max(int(np.ceil(2 * a**2 + 0.5)), 2)
    orders = np.arange(1, count)
    zeros_squared = count**2 * (a**2 + (orders - 0.5) ** 2) / (a**2 + (count - 0.5) ** 2)
    terms = [
        (-1) ** (m + 1) * np.prod(1 - m**2 / zeros_squared) / np.prod(1 - m**2 / orders[orders != m] ** 2)
        for m in orders
    ]
    return (1.0, *terms)
