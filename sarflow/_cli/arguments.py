"""The arguments that several commands share."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sarflow as sf
from sarflow._core.base.errors import unknown

if TYPE_CHECKING:
    import xarray as xr

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
InputFormat = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help="The input's format, if it is not detected.")
]
ReadOptions = Annotated[
    list[str] | None,
    typer.Option("--read-option", "-r", metavar="KEY=VALUE", help="An option of that format. Repeatable."),
]
WriteOptions = Annotated[
    list[str] | None,
    typer.Option("--write-option", "-w", metavar="KEY=VALUE", help="An option of the output's format. Repeatable."),
]


def keywords(pairs: Sequence[str] | None, verb: Callable[..., Any]) -> dict[str, Any]:
    """KEY=VALUE `pairs` as the plugin options of `verb`. The plugin's model validates them."""
    parameters = inspect.signature(verb).parameters
    reserved = {name for name, parameter in parameters.items() if parameter.kind != parameter.VAR_KEYWORD}
    options: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        key = key.strip().replace("-", "_")
        if not key or not equals:
            raise sf.SarflowError(f"Write a plugin option as KEY=VALUE, not {pair!r}.")
        if key in reserved:
            raise sf.SarflowError(f"{key!r} is not a plugin option. See --help for the command's own options.")
        if key in options:
            raise sf.SarflowError(f"The option {key!r} is given twice. Keep one.")
        options[key] = _value(text.strip())
    return options


def require_known(options: Mapping[str, Any], known: Sequence[str]) -> None:
    """Refuse an option that none of several plugins has. One alone could not suggest another's that was meant."""
    for key in options:
        if key not in known:
            raise sf.SarflowError(unknown("option", key, set(known)))


def focuser_option_names(name: str | None) -> list[str]:
    """The option names of one focuser, or of all if the data is yet to choose."""
    from sarflow._core.plugins.kinds import Focuser
    from sarflow._core.plugins.registry import registry

    entries = registry().of_kind(Focuser) if name is None else [registry().find(Focuser, name)]
    return [key for entry in entries for key in entry.plugin.options.model_fields]


def _value(text: str) -> Any:
    if text.lower() == "none":
        return None
    try:
        return json.loads(text)
    except ValueError:
        return text


def open_input(paths: Sequence[str], input_format: str | None, read_options: Sequence[str] | None) -> xr.Dataset:
    """One dataset from a file, folder, pattern or URL, or from the files that a shell expanded."""
    return sf.open(paths, input_format, **keywords(read_options, sf.open))
