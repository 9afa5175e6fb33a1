"""Models of motion and phase errors, and noise. Each runs over u, from −1 at the first pulse or bin to +1."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Literal

import dask.array as da
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from sarflow._core.base.arrays import Complex, Real, labelled, real_array
from sarflow._core.base.errors import SarflowError, unknown
from sarflow._core.base.options import Options, parse_options

# Each use of the seed has a stream of its own, so adding one disturbance leaves the others as they were.
_NOISE, _PHASE, _MOTION = range(3)


class _Model(Options):
    @abstractmethod
    def draw(self, u: Real, rng: np.random.Generator) -> Real: ...


class _Polynomial(_Model):
    coefficients: list[float] = Field(min_length=1)
    """Of 1, u, u² and so on."""

    def draw(self, u: Real, rng: np.random.Generator) -> Real:
        return np.polynomial.polynomial.polyval(u, self.coefficients)


class _Sinusoidal(_Model):
    amplitude: float
    cycles: PositiveFloat
    phase_deg: float = 0.0

    def draw(self, u: Real, rng: np.random.Generator) -> Real:
        return self.amplitude * np.sin(np.pi * self.cycles * (u + 1) + np.radians(self.phase_deg))


class _Random(_Model):
    rms: NonNegativeFloat
    cycles: PositiveFloat | None = None
    """With none the values are independent. Else they are smooth, with up to this many cycles."""

    def draw(self, u: Real, rng: np.random.Generator) -> Real:
        if self.cycles is None:
            return rng.normal(scale=self.rms, size=len(u))
        # A stretch of a longer period is not tied to end where it began.
        stretch = 8
        spectrum = rng.normal(size=(min(int(np.ceil(self.cycles * stretch)), len(u) * stretch // 2) + 1, 2)) @ [1, 1j]
        curve = np.fft.irfft(spectrum, len(u) * stretch)[: len(u)]
        return self.rms * (curve - curve.mean()) / curve.std()


class _Uniform(_Model):
    limit: NonNegativeFloat

    def draw(self, u: Real, rng: np.random.Generator) -> Real:
        return rng.uniform(-self.limit, self.limit, len(u))


class _Placement(Options):
    axes: Literal["x", "y", "z", "xy", "xz", "yz", "xyz"] = "xyz"
    antenna: Literal["both", "tx", "rx"] = "both"


_MODELS: dict[str, type[_Model]] = {
    "polynomial": _Polynomial,
    "sinusoidal": _Sinusoidal,
    "random": _Random,
    "uniform": _Uniform,
}


def phase_error(given: Any, count: int, seed: int) -> Real:
    """`(count,)` radians: the array `given`, or the sum of its models."""
    if (terms := _terms(given)) is None:
        return _array("phase_error", given, (count,))
    u = np.linspace(-1, 1, count)
    draws = [_model("phase_error", term).draw(u, _stream(seed, _PHASE, index)) for index, term in enumerate(terms)]
    return np.sum(draws, axis=0)


def motion_error(given: Any, pulses: int, seed: int) -> dict[str, Real]:
    """The true position less the recorded one, `(pulse, xyz)` in metres, for "tx" and "rx"."""
    if (terms := _terms(given)) is None:
        return dict.fromkeys(("tx", "rx"), _array("motion_error", labelled(given, "pulse", "xyz"), (pulses, 3)))
    u = np.linspace(-1, 1, pulses)
    offsets: dict[str, Real] = {"tx": np.zeros((pulses, 3)), "rx": np.zeros((pulses, 3))}
    for index, term in enumerate(terms):
        where = parse_options(_Placement, {k: term.pop(k) for k in ("axes", "antenna") if k in term}, "motion_error")
        model = _model("motion_error", term)
        for axis in map("xyz".index, where.axes):
            drawn = model.draw(u, _stream(seed, _MOTION, index, axis))
            for antenna in offsets if where.antenna == "both" else [where.antenna]:
                offsets[antenna][:, axis] += drawn
    return offsets


def add_noise(signal: da.Array, power: float | da.Array, seed: int) -> da.Array:
    """`signal(channel, pulse, sample)`, whole along `sample`, plus complex white Gaussian noise of mean `power`."""
    return signal.map_blocks(_noisy, power, seed, meta=signal._meta)


def _noisy(block: Complex, power: Any, seed: int, block_info: Any = None) -> Complex:
    (first_channel, _), (first_pulse, _), _ = block_info[0]["array-location"]
    noise = np.empty(block.shape, np.complex64)
    # A stream for each pulse makes the noise the same however the pulses are chunked.
    for channel, pulse in np.ndindex(block.shape[:2]):
        rng = _stream(seed, _NOISE, first_channel + channel, first_pulse + pulse)
        rng.standard_normal(dtype=np.float32, out=noise[channel, pulse].view(np.float32))
    return block + noise * np.float32(np.sqrt(power / 2))


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _terms(given: Any) -> list[dict[str, Any]] | None:
    terms = [given] if isinstance(given, Mapping) else given
    if isinstance(terms, list | tuple) and terms and all(isinstance(term, Mapping) for term in terms):
        return [dict(term) for term in terms]
    return None


def _model(name: str, term: dict[str, Any]) -> _Model:
    kind = term.pop("model", None)
    if not isinstance(kind, str) or kind not in _MODELS:
        raise SarflowError(f"{name} needs the key 'model'. {unknown('model', kind, _MODELS)}")
    return parse_options(_MODELS[kind], term, f"{name} {kind!r}")


def _array(name: str, given: Any, shape: tuple[int, ...]) -> Real:
    if isinstance(given, str) or (values := real_array(name, given)).shape != shape:
        found = f"one of shape {np.shape(given)}" if np.ndim(given) else repr(given)
        raise SarflowError(
            f"{name} must be an array of shape {shape}, or a model such as {{'model': 'random', 'rms': 0.1}}, "
            f"not {found}."
        )
    return values
