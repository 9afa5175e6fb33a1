"""A recipe: how to read an input, the steps to take, and the files to write."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

import xarray as xr

from sarflow._core.base.errors import Faults, SarflowError, unknown
from sarflow._core.base.provenance import KIND_NAMES
from sarflow._core.batch.steps import Step, parse_steps
from sarflow._core.io import opening
from sarflow._core.io.catalog import Catalog
from sarflow._core.io.saving import endings, require_written, writers_of
from sarflow._core.io.yaml_files import read_yaml
from sarflow._core.plugins.kinds import Format
from sarflow._core.plugins.kinds.format import can_read, can_write
from sarflow._core.plugins.registry import registry
from sarflow._core.runtime.devices import Device

_KEYS = ("summary", "read", "device", "steps", "outputs")
_PLACEHOLDER = re.compile(r"\{(stem|name|parent)\}")


@dataclass(frozen=True)
class Output:
    pattern: str
    plugin: Format[Any]
    options: Mapping[str, Any]

    def name(self, parts: Mapping[str, str]) -> str:
        """The pattern with its placeholders replaced, in one pass: what a name holds is never expanded."""
        return _PLACEHOLDER.sub(lambda match: parts[match[1]], self.pattern)


@dataclass(frozen=True)
class Recipe:
    read: Mapping[str, Any]
    """The keywords of `sf.open`."""
    device: str
    steps: list[Step]
    outputs: list[Output]

    @classmethod
    def load(cls, source: str, device: str | None = None) -> Recipe:
        """The recipe in a file or URL, or else the catalog's of that name. `device` replaces its own."""
        # A folder of results is often named after its recipe.
        if os.path.isfile(source) or re.search(r"[/\\]|\.(ya?ml|json)$", source, re.IGNORECASE):
            return cls.of(read_yaml(source), f"The recipe {re.sub(r'(?<=://).*/|[?].*', '', source)}", device)
        item = Catalog().find(source, "recipe")
        return cls.of(item.fields, f"The {item}", device)

    @classmethod
    def of(cls, fields: Mapping[str, Any], subject: str, device: str | None = None) -> Recipe:
        """The recipe, or a `SarflowError` that lists every fault of `subject`."""
        faults = Faults()
        for key in (key for key in fields if key not in _KEYS):
            faults.add("top level", unknown("key", key, _KEYS))
        read = fields.get("read") or {}
        with faults.at("read"):
            _check_reader(read)
        device = device or fields.get("device") or "cpu"
        with faults.at("device"):
            Device(device)
        entries = fields.get("steps")
        if not isinstance(entries, list):
            faults.add("steps", "Give a list, with a line such as '- focus' for each step, or [] only to convert.")
            entries = []
        steps = parse_steps(entries, faults)
        gives = steps[-1].gives if steps and len(steps) == len(entries) else None
        listed = fields.get("outputs") or []
        if not listed:
            faults.add("outputs", "Name at least one, as in: outputs: ['{stem}.zarr'].")
        outputs: list[Output] = []
        for number, entry in enumerate(listed if isinstance(listed, list) else [listed], 1):
            with faults.at(f"output {number}"):
                output = _output(entry, gives)
                if any(other.pattern == output.pattern for other in outputs):
                    raise SarflowError(f"{output.pattern} is listed twice. Give each output a name of its own.")
                outputs.append(output)
        faults.refuse(subject)
        return cls(read, device, steps, outputs)

    def result(self, location: str) -> xr.Dataset:
        """The lazy result for one input."""
        data = opening.open(location, **self.read)
        for step in self.steps:
            data = step.apply(data, self.device)
        return data


def _check_reader(read: Any) -> None:
    if not isinstance(read, dict):
        raise SarflowError(f"Give the format and its options as 'key: value', not {read!r:.60}.")
    options = {key: value for key, value in read.items() if key != "format"}
    if read.get("format") is None:
        if options:
            raise SarflowError(f"Add 'format: NAME', to say whose options these are: {', '.join(options)}.")
        return
    plugin = registry().find(Format, read["format"]).plugin
    if not can_read(plugin):
        raise SarflowError(f"The {plugin.name} format cannot be read. Name the inputs' format, or leave it out.")
    plugin.parse(options)


def _output(entry: Any, gives: str | None) -> Output:
    options = dict(entry) if isinstance(entry, dict) else {"name": entry}
    pattern, format = options.pop("name", None), options.pop("format", None)
    if not isinstance(pattern, str):
        raise SarflowError(f"Give a quoted name, such as '{{stem}}.png', alone or under 'name:', not {entry!r:.60}.")
    if re.search("[{}]", _PLACEHOLDER.sub("", pattern)):
        raise SarflowError(f"{pattern!r} may hold only the placeholders {{stem}}, {{name}} and {{parent}}.")
    path = PureWindowsPath(pattern)
    if path.anchor or not path.parts or ".." in path.parts or re.search("\0|://", pattern):
        raise SarflowError(f"{pattern!r} must be a relative path, without '..'. --out chooses the folder.")
    if format is None:
        claims = writers_of(pattern)
        if len(claims) != 1:
            raise SarflowError(f"Cannot tell the format of {pattern}. End it in one of {endings()}, or add 'format:'.")
        (format,) = claims
    plugin = registry().find(Format, format).plugin
    if not can_write(plugin):
        raise SarflowError(f"The {plugin.name} format cannot be written. Choose another.")
    plugin.parse(options)
    if gives is not None:
        kinds = [kind for kind, name in KIND_NAMES.items() if name == gives] or ["echoes", "phase_history"]
        require_written(plugin, kinds, f"the last step gives {gives}")
    return Output("/".join(path.parts), plugin, options)
