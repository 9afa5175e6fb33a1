"""The checks that the kinds share, and what they do to a dataset or a linear map to bring out a fault.

Each check is a method, and a kind lists those that apply to it.
"""

import functools
import inspect
import json
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import cloudpickle
import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Complex
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options
from sarflow._core.radar.grid import Grid
from sarflow._core.runtime.fingerprints import fingerprint
from sarflow.testing._scenes import Scene

Result = TypeVar("Result")
Thing = TypeVar("Thing")


@dataclass(eq=False)
class Conformance(ABC):
    """A plugin, and what its author gave to try it on."""

    names: ClassVar[tuple[str, ...]]
    """Of its checks."""
    takes: ClassVar[tuple[str, ...]] = ("data", "grid")
    verb: ClassVar[Callable[..., Any] | None] = None
    """The function whose keywords the plugin's options are written beside."""

    plugin: Any
    given: dict[str, Any]
    data: xr.Dataset | None
    grid: Grid | None
    source: str | os.PathLike[str] | None

    def applies(self, name: str) -> bool:
        return True

    @abstractmethod
    def effect(self) -> None: ...

    @functools.cached_property
    def options(self) -> Options:
        try:
            return self.plugin.parse(self.given)
        except SarflowError as error:
            raise AssertionError(f"{error} Give checks() valid options, as options={{...}}.") from None

    def accepted(
        self, scenes: Callable[[], Sequence[Scene]], attempt: Callable[[Scene], Result]
    ) -> dict[Scene, Result]:
        """The result of `attempt` for each of `scenes()` that the plugin does not refuse. There must be one."""
        self.options  # noqa: B018 (bad options must not pass for a refusal of the data)
        results, refusals = {}, []
        for scene in scenes():
            try:
                results[scene] = attempt(scene)
            except SarflowError as error:
                refusals.append(f"{scene.name} ({error})")
        require(results, f"it refuses {' and '.join(refusals)}. Give checks() data that it suits, as data=.")
        return results

    def schema(self) -> None:
        plugin, model = self.plugin, self.plugin.options
        require(
            plugin.name == plugin.name.lower() and all(letter.isalnum() or letter in "-_." for letter in plugin.name),
            "its name is typed on command lines, so keep to lower-case letters, digits and hyphens.",
        )
        require("\n" not in plugin.summary + plugin.accepts, "its summary and accepts must be one line each.")
        require(model.model_config.get("extra") == "forbid", "its options let a misspelt key pass: drop `extra`.")
        require(model.model_config.get("frozen"), "its options are shared between tasks: leave them frozen.")
        verb = type(self).verb
        taken = {"name"} if verb is None else set(inspect.signature(verb).parameters) - {"options"}
        for name, field in model.model_fields.items():
            require(name not in taken, f"its option {name!r} has the name of one of sarflow's own keywords. Rename it.")
            require(
                field.description,
                f"its option {name!r} has no help. Use Field(description=...) or, in a file, a docstring under it.",
            )
        devices = getattr(plugin, "devices", ("cpu",))
        require(
            devices and set(devices) <= {"cpu", "cuda", "torch-cpu"},
            f"devices must be a tuple of 'cpu', 'cuda' and 'torch-cpu', not {devices!r}.",
        )
        options = self.options
        try:
            recorded = json.loads(json.dumps(options.model_dump(mode="json")))
            is_kept = plugin.parse(recorded) == options
        except (ValueError, SarflowError) as error:
            raise AssertionError(f"its options cannot go to JSON and back, as a history needs: {error}") from None
        require(is_kept, f"its options change on the way to JSON and back, so a history cannot repeat them: {recorded}")


class VerbConformance(Conformance):
    """For a plugin that a verb applies to a dataset."""

    tolerance: ClassVar[float] = 1e-3
    """The relative error that counts as rounding."""

    @abstractmethod
    def candidates(self) -> Sequence[Scene]:
        """The author's scene if there is one, or else the suite's own."""

    @abstractmethod
    def run(self, scene: Scene) -> xr.Dataset:
        """The verb's lazy result."""

    @functools.cached_property
    def graphs(self) -> dict[Scene, xr.Dataset]:
        """The lazy result for each candidate that the plugin accepts."""
        return self.accepted(self.candidates, self.run)

    @functools.cached_property
    def results(self) -> list[tuple[Scene, xr.Dataset]]:
        return [(scene, lazy.compute()) for scene, lazy in self.graphs.items()]

    def laziness(self) -> None:
        for scene in self.graphs:
            self.run(replace(scene, data=untouchable(scene.data)))

    def chunks(self) -> None:
        for scene, result in self.results:
            error = difference(self.run(replace(scene, data=chopped(scene.data))), result)
            require(
                error < self.tolerance,
                f"on {scene.name}, other chunks change its result by {error:.2g} of its size. A task may have taken "
                "its block for the whole, kept state from an earlier run, or drawn random numbers without a seed.",
            )

    def pickling(self) -> None:
        shipped((self.plugin, self.options), "the plugin or its options")
        for scene, result in self.results:
            lazy = self.graphs[scene]
            is_steady = fingerprint(lazy) == fingerprint(self.run(scene))
            error = difference(shipped(lazy, "its task graph"), result)
            require(
                error < self.tolerance,
                f"on {scene.name}, pickling changes its result by {error:.2g} of its size, so a cluster would give "
                "another answer. Pickle must keep all of its state, and random numbers need a seed.",
            )
            require(
                is_steady,
                "the same call gives other dask names each time, so an interrupted save could not resume. "
                "Give dask.delayed pure=True, and keep counters and clocks out of the plugin and its tasks.",
            )


def require(condition: object, complaint: str) -> None:
    """Unlike `assert`, this still works under `python -O`."""
    if not condition:
        raise AssertionError(complaint)


def shipped(thing: Thing, what: str) -> Thing:
    """`thing` as a worker would receive it."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(thing))
    except Exception as error:
        raise AssertionError(
            f"{what} cannot be pickled, so it cannot reach a cluster's workers ({type(error).__name__}: {error}). "
            "Open files, locks and the like within the task that uses them."
        ) from error


def samples(dataset: xr.Dataset) -> xr.DataArray:
    return dataset["image" if "image" in dataset else "signal"]


def difference(found: Any, expected: Any) -> float:
    """The norm of the error over that of `expected`. Infinite if the shapes differ, and NaN fails every bound."""
    found, expected = (
        np.asarray(samples(each) if isinstance(each, xr.Dataset) else each) for each in (found, expected)
    )
    if found.shape != expected.shape:
        return np.inf
    error = found.astype(np.complex128) - expected
    return float(np.linalg.norm(error) / (np.linalg.norm(expected.astype(np.complex128)) or 1))


def uneven_chunk(size: int) -> int:
    """A chunk length that cuts an axis of `size` into two unequal parts."""
    return 3 * size // 5 + 1


def chopped(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with its samples in uneven chunks along both axes."""
    whole = samples(dataset)
    return dataset.assign({whole.name: whole.chunk({dim: uneven_chunk(whole.sizes[dim]) for dim in whole.dims[-2:]})})


def untouchable(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with samples that fail the check if they are computed."""
    lazy = samples(dataset).chunk()
    wired = lazy.data.map_blocks(_trip, meta=lazy.data._meta, name=f"untouchable-{uuid.uuid4().hex}")
    return dataset.assign({lazy.name: lazy.copy(data=wired)})


def _trip(block: Complex) -> Complex:
    raise AssertionError(
        "it computes the samples while the graph is being built. Look only at shapes, positions and attributes there, "
        "and leave .values, .compute() and np.asarray of the samples to a task."
    )


def noise(shape: tuple[int, ...], seed: int) -> Complex:
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def require_adjoint(forward: Callable[[Any], Any], adjoint: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
    """The dot test, on a random input of `shape` and an output that overlaps its own, so the product is not near 0."""
    given = noise(shape, 0)
    mapped = np.asarray(forward(given.copy()), np.complex128)
    require(
        np.isfinite(mapped).all() and mapped.any(), "forward maps noise to zeros, or to values that are not finite."
    )
    # A complex factor shows up a missing conjugate of the input.
    probe = (mapped * (0.6 + 0.8j) + noise(mapped.shape, 1) * np.abs(mapped).mean()).astype(np.complex64)
    back = np.asarray(adjoint(probe.copy()), np.complex128)
    require(back.shape == shape, f"adjoint must return the shape {shape} that forward takes, not {back.shape}.")
    ratio = np.vdot(back, given) / np.vdot(probe, mapped)
    require(
        abs(ratio - 1) < 1e-3,
        f"vdot(adjoint(y), x) must equal vdot(y, forward(x)), but is {ratio:.4g} times that. The adjoint takes "
        "forward's steps in reverse order, each conjugated and transposed, and with the same scale. It is no inverse.",
    )


def require_untouched(name: str, function: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
    given = noise(shape, 0)
    function(given)
    require(
        np.array_equal(given, noise(shape, 0)),
        f"{name} modifies the array that it is given, which other tasks still need. Work on a copy.",
    )
