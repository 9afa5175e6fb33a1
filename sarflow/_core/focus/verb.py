"""The verb that forms images, and the operator behind it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options
from sarflow._core.base.provenance import stamp
from sarflow._core.compression.verb import as_echoes
from sarflow._core.focus.conversion import as_phase_history, vetted_signal
from sarflow._core.focus.default_grid import default_grid, warn_outside
from sarflow._core.plugins.kinds import Focuser, Imaging
from sarflow._core.plugins.registry import Entry, registry
from sarflow._core.radar.aperture_geometry import pair_geometry, path_range
from sarflow._core.radar.channels import channels, join_channels
from sarflow._core.radar.echoes import VECTORS, prepare
from sarflow._core.radar.grid import Grid, check_grid
from sarflow._core.radar.operators import Operator
from sarflow._core.radar.phase_history import Band, Converted
from sarflow._core.radar.windows import Window
from sarflow._core.runtime.devices import Device

_ECHO_ATTRIBUTES = ("waveform", "recording", "doppler_centroid")


def focus(
    echoes: xr.Dataset,
    method: str | None = None,
    grid: Grid | None = None,
    window: Any = None,
    *,
    device: str = "cpu",
    **options: Any,
) -> xr.Dataset:
    """The lazy image of `echoes`, one for each channel.

    Args:
        echoes: raw echoes or phase history. Compressed echoes are filled with zeros; `recover` does better.
        method: a focuser's name. By default the fastest one that suits the data, the grid and the options, with
            an error below -60 dB. The image's history names it.
        grid: where to form the image. By default all that the collection sees, finer than its resolution.
        window: None for the plain matched filter, or "hann", "hamming", "blackman", "taylor" or "kaiser".
            The last two take a parameter, as in "taylor:30" (dB) or "kaiser:4" (beta).
        device: "cpu", "cuda" or "cuda:N"; or "torch-cpu", which runs the GPU's torch code on the CPU to check it.
        **options: the focuser's own; `sarflow plugins NAME` lists them.
    """
    echoes = as_echoes(echoes, "focus")
    plan = Plan.make(echoes, method, grid, window, options, device)
    images = []
    for channel in channels(echoes):
        mapping = plan.operator(channel)
        images.append(plan.dataset(channel, mapping, mapping.forward(vetted_signal(channel))))
    return stamp(join_channels(images, echoes), "image", plan.step(), echoes)


def operator(
    echoes: xr.Dataset,
    method: str | None = None,
    grid: Grid | None = None,
    window: Any = None,
    *,
    device: str = "cpu",
    **options: Any,
) -> Operator:
    """The linear map that `focus` applies to one channel's signal, with its adjoint. The arguments are the same."""
    echoes = prepare(echoes, "operator")
    if "channel" in echoes.dims:
        raise SarflowError("An operator maps one channel. Select it first, as in echoes.isel(channel=0).")
    return Plan.make(echoes, method, grid, window, options, device).operator(echoes)


@dataclass(frozen=True)
class Plan:
    """A focuser with its settings, chosen once for all the channels of some prepared echoes."""

    entry: Entry[Focuser[Any]]
    imaging: Imaging
    options: Options

    @classmethod
    def make(
        cls,
        echoes: xr.Dataset,
        method: str | None,
        grid: Grid | None,
        window: Any,
        options: Mapping[str, Any],
        device: str = "cpu",
    ) -> Plan:
        check_grid(grid)
        taper, place = Window.parse(window), Device(device)

        @functools.cache
        def imaging(uses_grid: bool) -> Imaging:
            return Imaging((grid or default_grid(echoes)) if uses_grid else None, taper, place)

        if method is None:
            method = _fastest(echoes, _able(echoes, grid, place), imaging, options)
        entry = _named(echoes, method, grid, place)
        parsed = entry.plugin.parse(options)
        place.require()
        if grid is not None:
            warn_outside(as_phase_history(channels(echoes)[0])[0], grid)
        return cls(entry, imaging(entry.plugin.uses_grid), parsed)

    def operator(self, channel: xr.Dataset) -> Operator:
        focuser = self.entry.plugin
        data, conversion = as_phase_history(channel) if focuser.uses_grid else (channel, None)
        mapping = focuser.operator(data, self.imaging, self.options)
        whole = mapping if conversion is None else Converted(mapping, conversion, channel.sizes["sample"])
        whole.device = mapping.device = self.imaging.device
        return whole

    def dataset(self, channel: xr.Dataset, mapping: Operator, pixels: da.Array) -> xr.Dataset:
        """`pixels` with their coordinates, and the geometry that later steps need."""
        dims = tuple(mapping.coords)
        band = Band.of(as_phase_history(channel)[0])
        image = xr.Dataset(
            {"image": (dims, pixels)}
            | {name: ((), value) for name, value in mapping.parameters.items()}
            | {name: channel[name].variable for name in VECTORS if name in channel},
            coords={
                dim: (dim, axis, {"units": "degrees" if dim == "bearing" else "m"})
                for dim, axis in mapping.coords.items()
            },
            attrs={key: value for key, value in channel.attrs.items() if key not in _ECHO_ATTRIBUTES},
        )
        image.attrs.update(center_frequency=band.center_frequency, bandwidth=band.bandwidth)
        image.attrs["window"] = str(self.imaging.window or "none")
        if (grid := self.imaging.grid) is not None:
            if isinstance(grid.height, np.ndarray):
                image.coords["height"] = dims, grid.height
            image.attrs["origin"] = [*grid.origin, float(np.mean(grid.height))]
            image.attrs["center_frequency"] = band.center_at(float(path_range(channel, grid.centre()[None]).mean()))
            image = image.assign(pair_geometry(channel, grid.centre()))
        return image.isel(dict(zip(dims, mapping.kept, strict=True)))

    def step(self) -> dict[str, Any]:
        window = self.imaging.window
        return self.entry.step("focus", self.options, window=window and str(window), device=self.imaging.device.name)


def _refusal(focuser: Focuser[Any], echoes: xr.Dataset, grid: Grid | None, device: Device) -> str | None:
    if device.kind not in focuser.devices:
        return f"it runs on the device {' or '.join(map(repr, focuser.devices))}, not {device.name!r}"
    if grid is not None and not focuser.uses_grid:
        return "it forms its image on the data's own samples and takes no grid"
    reasons = (focuser.refusal(_input(focuser, channel)) for channel in channels(echoes))
    return next(filter(None, reasons), None)


def _input(focuser: Focuser[Any], channel: xr.Dataset) -> xr.Dataset:
    return as_phase_history(channel)[0] if focuser.uses_grid else channel


def _able(echoes: xr.Dataset, grid: Grid | None, device: Device) -> list[Entry[Focuser[Any]]]:
    return [entry for entry in registry().of_kind(Focuser) if _refusal(entry.plugin, echoes, grid, device) is None]


def _named(echoes: xr.Dataset, method: str, grid: Grid | None, device: Device) -> Entry[Focuser[Any]]:
    entry = registry().find(Focuser, method)
    if reason := _refusal(entry.plugin, echoes, grid, device):
        others = " or ".join(repr(other.plugin.name) for other in _able(echoes, grid, device))
        raise SarflowError(f"{method} cannot focus these echoes: {reason}.{f' Use {others}.' if others else ''}")
    return entry


def _fastest(
    echoes: xr.Dataset, able: list[Entry[Focuser[Any]]], imaging: Callable[[bool], Imaging], options: Mapping[str, Any]
) -> str:
    first, names = channels(echoes)[0], set(options) if isinstance(options, Mapping) else set()
    suited = [entry.plugin for entry in able if names <= set(entry.plugin.options.model_fields)]
    if names and len(suited) == 1:
        return suited[0].name
    # With no grid asked for, a focuser that needs none keeps the data's own geometry, and is the quickest.
    for uses_grid in (True,) if "scene_grid" in echoes.attrs else (False, True):
        candidates = [one for one in suited or [entry.plugin for entry in able] if one.uses_grid == uses_grid]
        costs = {one.name: one.cost(_input(one, first), imaging(uses_grid)) for one in candidates}
        if offers := {name: cost for name, cost in costs.items() if cost is not None}:
            return min(offers, key=offers.__getitem__)
    return "backprojection"
