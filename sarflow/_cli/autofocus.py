"""The autofocus options, and the call that they describe."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sarflow as sf
from sarflow._cli.arguments import focuser_option_names, keywords, require_known

if TYPE_CHECKING:
    import xarray as xr

Name = Annotated[
    str | None,
    typer.Option("--autofocus", metavar="NAME", help="Remove the phase error with this autofocuser, such as auto."),
]
Roi = Annotated[
    list[str] | None,
    typer.Option("--roi", metavar="DIM=MIN:MAX", help="Autofocus: estimate only within these limits. Repeatable."),
]
MaxPixels = Annotated[int | None, typer.Option(metavar="COUNT", help="Autofocus: the most pixels to iterate on.")]


@dataclasses.dataclass(frozen=True)
class AutofocusRequest:
    """An autofocuser and its settings, with the options that it leaves to the focuser."""

    name: str
    roi: Mapping[str, tuple[float, float]]
    max_pixels: int | None
    options: Mapping[str, Any]
    known: Sequence[str]
    """The names of the autofocuser's options."""

    @classmethod
    def of(
        cls, name: str | None, roi: Sequence[str] | None, max_pixels: int | None, pairs: Sequence[str] | None
    ) -> AutofocusRequest | None:
        """None without a `name`. `pairs` are the KEY=VALUE options of both plugins."""
        from sarflow._core.plugins.kinds import Autofocuser
        from sarflow._core.plugins.registry import registry

        if name is None or name.lower() == "none":
            if roi or max_pixels is not None:
                raise sf.SarflowError(
                    "--roi and --max-pixels steer autofocus. Add --autofocus auto, or leave them out."
                )
            return None
        known = list(registry().find(Autofocuser, name).plugin.options.model_fields)
        return cls(name, _limits(roi or ()), max_pixels, keywords(pairs, sf.autofocus), known)

    def apply(
        self, data: xr.Dataset, focuser: str | None, grid: sf.Grid | None, window: str | None, device: str
    ) -> xr.Dataset:
        """The lazy result for echoes or an image."""
        own = {key: value for key, value in self.options.items() if key in self.known}
        others = {key: value for key, value in self.options.items() if key not in self.known}
        require_known(self.options, [*self.known, *([] if "image" in data else focuser_option_names(focuser))])
        return sf.autofocus(
            data,
            self.name,
            focuser=focuser,
            grid=grid,
            window=window,
            device=device,
            focuser_options=others,
            roi=self.roi or None,
            max_pixels=self.max_pixels,
            **own,
        )


def _limits(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    limits: dict[str, tuple[float, float]] = {}
    for text in texts:
        dim, _, span = (part.strip() for part in text.partition("="))
        try:
            low, high = map(float, span.split(":"))
        except ValueError:
            raise sf.SarflowError(f"Write --roi as DIM=MIN:MAX, such as x=-10:25, not {text!r}.") from None
        if dim in limits:
            raise sf.SarflowError(f"--roi limits {dim!r} twice. Keep one.")
        limits[dim] = low, high
    return limits
