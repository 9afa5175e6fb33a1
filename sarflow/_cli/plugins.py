"""`sarflow plugins`: what is installed, and each plugin's options."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sarflow._cli.terminal import say, table, warn
from sarflow._core.errors import SarflowError, unknown

if TYPE_CHECKING:
    from sarflow._core.registry import Entry

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}
_TYPE_NAMES = {"null": "none", "string": "text", "array": "list", "object": "mapping"}


def plugins(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="A plugin to describe.")] = None,
) -> None:
    """List the plugins, or show one's options."""
    from sarflow._core.kinds import KINDS
    from sarflow._core.registry import registry

    installed = registry()
    order = [kind.kind for kind in KINDS]
    entries = sorted(installed.entries, key=lambda entry: (order.index(entry.plugin.kind), entry.plugin.name))
    for failure in installed.failures:
        warn(f"A plugin failed to load: {failure}")
    _report_clashes(entries)

    if name is None:
        rows = [(e.plugin.kind, e.plugin.name, e.package, e.plugin.summary) for e in entries]
        table([("KIND", "NAME", "PACKAGE", "SUMMARY"), *rows])
        return
    matches = [entry for entry in entries if entry.plugin.name == name]
    if not matches:
        raise SarflowError(unknown("plugin", name, {entry.plugin.name for entry in entries}))
    for index, entry in enumerate(matches):
        if index:
            say()
        _describe(entry)


def _report_clashes(entries: Sequence[Entry[Any]]) -> None:
    providers = defaultdict(list)
    for entry in entries:
        providers[entry.plugin.kind, entry.plugin.name].append(entry.package)
    for (kind, name), packages in providers.items():
        if len(packages) > 1:
            warn(f"The {kind} {name!r} is provided by {' and '.join(packages)}. Uninstall all but one.")


def _describe(entry: Entry[Any]) -> None:
    plugin = entry.plugin
    say(f"{plugin.name} ({plugin.kind}, from {entry.package} {entry.version})")
    say(plugin.summary)
    say(f"Accepts: {plugin.accepts}")
    say()
    rows = [
        (key, _type_of(field), _default_of(field), " ".join((field.description or "").split()))
        for key, field in plugin.options.model_fields.items()
    ]
    if rows:
        table([("OPTION", "TYPE", "DEFAULT", "HELP"), *rows])
    else:
        say("It has no options.")


def _default_of(field: Any) -> str:
    from pydantic_core import to_jsonable_python

    if field.is_required():
        return "required"
    if field.default_factory is not None:
        return "computed"
    return _as_typed(to_jsonable_python(field.default, fallback=str))


def _as_typed(value: Any) -> str:
    """`value` as one writes it after KEY=."""
    if value is None:
        return "none"
    return value if isinstance(value, str) and value else json.dumps(value)


def _type_of(field: Any) -> str:
    import pydantic

    try:
        schema = pydantic.TypeAdapter(field.rebuild_annotation()).json_schema()
    except pydantic.PydanticUserError:
        # An arbitrary class has no schema.
        return getattr(field.annotation, "__name__", str(field.annotation))
    return _schema_type(schema)


def _schema_type(schema: Mapping[str, Any]) -> str:
    if "anyOf" in schema:
        return " | ".join(map(_schema_type, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return " | ".join(map(_as_typed, schema.get("enum", [schema.get("const")])))
    if "$ref" in schema:
        return schema["$ref"].rpartition("/")[2]
    if "prefixItems" in schema:
        return f"[{', '.join(map(_schema_type, schema['prefixItems']))}]"
    name = schema.get("type", "any")
    bounds = ", ".join(f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema)
    return f"{_TYPE_NAMES.get(name, name)} {bounds}".rstrip()
