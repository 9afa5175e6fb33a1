"""Finds plugins through the `sarflow` entry point group and pluggy."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata
from typing import Any, Generic, TypeVar

import pluggy

from sarflow._core.cluster import require_on_workers
from sarflow._core.errors import SarflowError, unknown
from sarflow._core.kinds import KINDS, Geometry, Plugin
from sarflow._core.options import Options

hookimpl = pluggy.HookimplMarker("sarflow")
Kind = TypeVar("Kind", bound=Plugin[Any])


class _Hooks:
    @pluggy.HookspecMarker("sarflow")
    def sarflow_plugins(self) -> Iterable[Plugin[Any]]:
        """The plugin objects that a module provides."""
        return ()


@dataclass(frozen=True)
class Entry(Generic[Kind]):
    """A plugin and the distribution that it came from."""

    plugin: Kind
    package: str
    version: str

    def step(self, verb: str, options: Options, **settings: Any) -> dict[str, Any]:
        """The record of one use of the plugin, for a dataset's history."""
        return {
            "step": verb,
            "plugin": self.plugin.name,
            "package": self.package,
            "version": self.version,
            "options": settings | options.model_dump(mode="json"),
        }


class Registry:
    """The plugins of some entry points. One that fails to load is noted in `failures`; the rest work."""

    def __init__(self, entry_points: Iterable[metadata.EntryPoint]) -> None:
        self.entries: list[Entry[Any]] = []
        self.failures: list[str] = []
        for point in entry_points:
            package, version = (point.dist.name, point.dist.version) if point.dist else (point.name, "")
            try:
                self.entries += [Entry(plugin, package, version) for plugin in _collect(point.load())]
            except Exception as error:
                self.failures.append(f"{point.value} from {package}: {type(error).__name__}: {error}")

    def of_kind(self, kind: type[Kind]) -> list[Entry[Kind]]:
        return [entry for entry in self.entries if isinstance(entry.plugin, kind)]

    def find(self, kind: type[Kind], name: str) -> Entry[Kind]:
        entries = self.of_kind(kind)
        matches = [entry for entry in entries if entry.plugin.name == name]
        if len(matches) > 1:
            packages = " and ".join(entry.package for entry in matches)
            raise SarflowError(f"The {kind.kind} {name!r} is provided by {packages}. Uninstall all but one.")
        if not matches:
            message = unknown(kind.kind, name, {entry.plugin.name for entry in entries})
            if self.failures:
                message += f" These plugins failed to load: {'; '.join(self.failures)}"
            raise SarflowError(message)
        if kind is not Geometry:  # Geometry alone runs on the client.
            require_on_workers(name, matches[0].package, matches[0].version)
        return matches[0]


def _collect(module: object) -> list[Plugin[Any]]:
    # A manager for each module keeps one hook's failure from the others.
    manager = pluggy.PluginManager("sarflow")
    manager.add_hookspecs(_Hooks)
    manager.register(module)
    manager.check_pending()
    if not manager.hook.sarflow_plugins.get_hookimpls():
        raise TypeError("it has no sarflow_plugins() function marked with @hookimpl")
    plugins = [plugin for provided in manager.hook.sarflow_plugins() for plugin in provided]
    for plugin in plugins:
        if not isinstance(plugin, KINDS):
            raise TypeError(f"{plugin!r} is not an instance of a plugin kind")
        for field in ("name", "summary", "accepts"):
            if not isinstance(getattr(plugin, field, None), str):
                raise TypeError(f"{type(plugin).__name__} does not state its {field}")
    return plugins


@functools.cache
def registry() -> Registry:
    """The installed plugins."""
    return Registry(metadata.entry_points(group="sarflow"))
