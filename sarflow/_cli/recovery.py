"""The recovery option, and the call that it describes."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sarflow as sf
from sarflow._cli.arguments import focuser_option_names, keywords, require_known

if TYPE_CHECKING:
    import xarray as xr

Name = Annotated[
    str | None,
    typer.Option(
        "--recover",
        metavar="NAME",
        help="Recover compressed echoes, such as with mlrsd. --autofocus then runs in its loop: fpa, unless given.",
    ),
]


@dataclasses.dataclass(frozen=True)
class RecoveryRequest:
    """A recoverer and the autofocuser in its loop, with their options and the focuser's."""

    name: str
    autofocuser: str | None
    options: Mapping[str, Any]
    of_recoverer: Sequence[str]
    of_autofocuser: Sequence[str]
    """The names of the options that each plugin has."""

    @classmethod
    def of(
        cls,
        name: str | None,
        autofocuser: str | None,
        roi: Sequence[str] | None,
        max_pixels: int | None,
        pairs: Sequence[str] | None,
    ) -> RecoveryRequest | None:
        """None without a `name`. `pairs` are the KEY=VALUE options of all three plugins."""
        from sarflow._core.plugins.kinds import Autofocuser, Recoverer
        from sarflow._core.plugins.registry import registry

        if name is None or name.lower() == "none":
            return None
        if roi or max_pixels is not None:
            raise sf.SarflowError("--recover autofocuses the whole scene. Leave out --roi and --max-pixels.")
        if autofocuser is None:
            autofocuser = inspect.signature(sf.recover).parameters["autofocus"].default
        elif autofocuser.lower() == "none":
            autofocuser = None
        outer = list(registry().find(Recoverer, name).plugin.options.model_fields)
        inner = [] if autofocuser is None else registry().find(Autofocuser, autofocuser).plugin.options.model_fields
        return cls(name, autofocuser, keywords(pairs, sf.recover), outer, list(inner))

    def apply(
        self, data: xr.Dataset, focuser: str | None, grid: sf.Grid | None, window: str | None, device: str
    ) -> xr.Dataset:
        """The lazy image of compressed echoes. An option goes to the outermost plugin that has it."""
        require_known(self.options, [*self.of_recoverer, *self.of_autofocuser, *focuser_option_names(focuser)])
        rest = dict(self.options)
        own, inner = (
            {key: rest.pop(key) for key in known if key in rest} for known in (self.of_recoverer, self.of_autofocuser)
        )
        return sf.recover(
            data,
            self.name,
            self.autofocuser,
            focuser=focuser,
            grid=grid,
            window=window,
            device=device,
            focuser_options=rest,
            autofocus_options=inner,
            **own,
        )
