"""The checks that the kinds share. Each is a method, and a kind lists those that apply to it."""

from __future__ import annotations

import functools
import inspect
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options
from sarflow._core.radar.grid import Grid
from sarflow._core.runtime.fingerprints import fingerprint
from sarflow.testing._probes import chopped, difference, require, shipped, untouchable
from sarflow.testing._scenes import Scene

Result = TypeVar("Result")


@dataclass(eq=False)
class Trial(ABC):
    """A plugin, and what its author gave to try it on."""

    takes: ClassVar[tuple[str, ...]] = ("data", "grid")
    verb: ClassVar[Callable[..., Any] | None] = None
    """The function whose keywords the plugin's options are written beside."""

    plugin: Any
    given: dict[str, Any]
    data: xr.Dataset | None
    grid: Grid | None
    source: str | os.PathLike[str] | None

    @abstractmethod
    def names(self) -> Sequence[str]: ...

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


class VerbTrial(Trial):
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
