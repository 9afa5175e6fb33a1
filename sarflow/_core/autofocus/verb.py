"""`sf.autofocus`: builds the graph that estimates a phase error and forms the corrected image."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.autofocus import doppler, regions
from sarflow._core.autofocus.solve import solve
from sarflow._core.base.arrays import Complex, Real, number
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options
from sarflow._core.base.provenance import require_kind, stamp
from sarflow._core.focus.conversion import as_phase_history, vetted_signal
from sarflow._core.focus.verb import Plan
from sarflow._core.plugins.kinds import Autofocuser
from sarflow._core.plugins.registry import Entry, registry
from sarflow._core.radar.aperture import Aperture
from sarflow._core.radar.channels import channels, join_channels
from sarflow._core.radar.echoes import prepare
from sarflow._core.radar.grid import Grid
from sarflow._core.radar.images import has_geometry, image_coords, prepare_image
from sarflow._core.radar.parts import Parts, Patch, stacked_pixels
from sarflow._core.runtime.devices import CPU, Device

# An iteration costs pixels × pulses on echoes, but only an FFT on an image.
_ECHO_PIXELS, IMAGE_PIXELS = 160_000, 2**21
_RESULTS = ("phase_error", "cost", "iterations")


def autofocus(
    data: xr.Dataset,
    method: str = "auto",
    *,
    focuser: str | None = None,
    grid: Grid | None = None,
    window: Any = None,
    focuser_options: Mapping[str, Any] | None = None,
    roi: Mapping[str, tuple[float, float]] | None = None,
    max_pixels: int | None = None,
    device: str = "cpu",
    **options: Any,
) -> xr.Dataset:
    """The lazy image of echoes, or a sharper version of an image, with its phase error removed.

    The result also holds `phase_error` in radians, over `pulse` or `doppler`, the `cost` at each iteration, and
    the number of `iterations` run. Each channel has its own estimate.

    Args:
        data: echoes, or a complex image.
        method: an autofocuser's name.
        focuser: for echoes, as `method` of `focus`.
        grid: for echoes, as in `focus`.
        window: for echoes, as in `focus`.
        focuser_options: for echoes, the focuser's own options.
        roi: limits by dimension, such as `{"x": (0, 20)}`. The estimate uses only these pixels, but corrects all.
        max_pixels: the most pixels to iterate on. In a larger scene, the best patches stand in for it.
        device: as in `focus`. The focuser and the iterations' FFTs run there, and the optimiser on the CPU.
        **options: the autofocuser's own; `sarflow plugins NAME` lists them.
    """
    kind = require_kind(data, "autofocus", "echoes", "phase_history", "image")
    entry = find_autofocuser(method, data)
    most = None if max_pixels is None else max(int(number("max_pixels", max_pixels, positive=True)), 16)
    job = Job(entry.plugin, entry.plugin.parse(options), roi, most, Device(device))
    if kind == "image":
        if focuser_options or any(given is not None for given in (focuser, grid, window)):
            raise SarflowError("focuser, grid and window apply to echoes, but this Dataset is an image already.")
        job.device.require()
        source = prepare_image(data, "autofocus").drop_vars(_RESULTS, errors="ignore")
        source = source.drop_dims(["doppler", "iteration"], errors="ignore")
        results = [job.on_image(channel) for channel in channels(source)]
    else:
        source = prepare(data, "autofocus")
        plan = Plan.make(source, focuser, grid, window, focuser_options or {}, device)
        results = [job.on_echoes(channel, plan) for channel in channels(source)]
        source = stamp(source, kind, plan.step())
    limits = {dim: [float(axis.min()), float(axis.max())] for dim, axis in _selected(results[0], roi).items()}
    step = entry.step("autofocus", job.options, roi=limits if roi else None, max_pixels=most, device=device)
    return stamp(join_channels(results, source), "image", step, source)


def find_autofocuser(name: str, data: xr.Dataset) -> Entry[Autofocuser[Any]]:
    entry = registry().find(Autofocuser, name)
    if reason := entry.plugin.refusal(data):
        raise SarflowError(f"{name} cannot autofocus this data: {reason}.")
    return entry


def _selected(image: xr.Dataset, roi: Any) -> dict[str, Real]:
    coords = image_coords(image)
    return {dim: coords[dim][index] for dim, index in zip(coords, regions.region_of_interest(coords, roi), strict=True)}


@dataclass(frozen=True)
class Job:
    """An autofocuser with its settings, to run on one channel at a time."""

    plugin: Autofocuser[Any]
    options: Options
    roi: Any
    most: int | None
    device: Device

    def on_echoes(self, channel: xr.Dataset, plan: Plan) -> xr.Dataset:
        operator, signal = plan.operator(channel), vetted_signal(channel)
        blurred = plan.dataset(channel, operator, operator.forward(signal))
        if type(self.plugin).refocus is not Autofocuser.refocus:
            data = as_phase_history(channel)[0] if plan.imaging.grid else channel
            if variables := self.plugin.refocus(data, plan.operator(data), plan.imaging.grid, self.options):
                if self.roi or self.most:
                    raise SarflowError(
                        f"{self.plugin.name} estimates over the whole grid: it takes no roi or max_pixels."
                    )
                return blurred.assign(variables)
        if operator.error_in_doppler:
            return self.on_image(blurred)
        region = regions.region_of_interest(image_coords(blurred), self.roi)
        rows, columns = (np.arange(size)[part] for size, part in zip(operator.image_shape, operator.kept, strict=True))
        region = rows[region[0]], columns[region[1]]
        chosen = dask.delayed(regions.of_echoes(channel, plan, region, self.most or _ECHO_PIXELS), pure=True)
        look = doppler.Look.of(blurred) if has_geometry(blurred) else None
        aperture = dask.delayed(pulse_aperture, pure=True)(
            operator.parts(signal, chosen), chosen, operator.coords, look
        )
        phase, record = self._results(aperture, len(signal))
        corrected = signal * da.exp(-1j * phase).astype(np.complex64)[:, None]
        return plan.dataset(channel, operator, operator.forward(corrected)).assign(
            phase_error=("pulse", phase), **record
        )

    def on_image(self, image: xr.Dataset) -> xr.Dataset:
        pixels, coords = image["image"].data, image_coords(image)
        region, most = regions.region_of_interest(coords, self.roi), self.most or IMAGE_PIXELS
        if has_geometry(image):
            look = doppler.Look.of(image)
            baseband = doppler.to_baseband(pixels, look)
            patch, shape = regions.of_image(pixels, region, most)
            aperture = dask.delayed(_wedge_aperture, pure=True)(regions.take(baseband, patch), patch, look, self.device)
            axis = look.doppler(shape)
            phase, record = self._results(aperture, len(axis))
            corrected = doppler.correct_wedges(baseband, phase, look, shape)
        else:
            pixels = doppler.deskew(pixels, image)
            patch = regions.of_range_lines(pixels, region, most)
            lines = regions.take(pixels, (np.arange(len(pixels)), patch[1]))
            aperture = dask.delayed(azimuth_aperture, pure=True)(lines, patch, coords, self.device)
            axis = doppler.doppler_axis(len(pixels))
            phase, record = self._results(aperture, len(axis))
            corrected = doppler.deskew(doppler.correct_azimuth(pixels, phase), image, +1)
        image = image.assign(image=(image["image"].dims, corrected), phase_error=("doppler", phase), **record)
        return image.assign_coords(doppler=("doppler", axis, {"units": "cycles a pixel"}))

    def _results(self, aperture: Any, count: int) -> tuple[da.Array, dict[str, Any]]:
        task = dask.delayed(self.device.task(_solve), pure=True, nout=3)
        phase, cost, iterations = task(self.plugin, self.options, aperture)
        record = {
            "cost": ("iteration", da.from_delayed(cost, (self.plugin.iterations(self.options) + 1,), float)),
            "iterations": ((), da.from_delayed(iterations, (), int)),
        }
        return da.from_delayed(phase, (count,), float), record


def _solve(plugin: Autofocuser[Any], options: Options, aperture: Aperture) -> tuple[Real, Real, Any]:
    phase, cost, iterations = solve(plugin, options, aperture)
    parts = aperture.parts
    return parts.on_axis(phase) if isinstance(parts, doppler.AzimuthBins) else phase, cost, iterations


def pulse_aperture(
    parts: Parts, chosen: Sequence[Patch], coords: Mapping[str, Real], look: doppler.Look | None
) -> Aperture:
    """The pulses of an operator over some patches. Without a `look`, rows are taken to run along azimuth."""
    lines = []
    for which, (rows, columns) in enumerate(chosen):
        cells = look.lines(rows, columns) if look else np.tile(columns, (len(rows), 1))
        lines.append((cells - cells.min()) * len(chosen) + which)
    azimuth = look.azimuth if look else next(iter(coords))
    carrier = np.concatenate([look.cycles(*patch) for patch in chosen]) if look and look.is_staring else None
    return Aperture(parts, _pixel_coords(coords, chosen), azimuth, np.concatenate(lines), carrier)


def azimuth_aperture(lines: Complex, patch: Patch, coords: Mapping[str, Real], device: Device = CPU) -> Aperture:
    """The Doppler bins of whole range `lines`, the columns of `patch`, judged on the rows of `patch`."""
    return pulse_aperture(doppler.AzimuthBins(lines, patch[0], device), [patch], coords, None)


def _wedge_aperture(pixels: Complex, patch: Patch, look: doppler.Look, device: Device) -> Aperture:
    lines = look.lines(*patch)
    coords = _pixel_coords(look.grid.coords, [patch])
    return Aperture(doppler.Wedges(pixels, look, device), coords, look.azimuth, lines - lines.min())


def _pixel_coords(coords: Mapping[str, Real], chosen: Sequence[Patch]) -> dict[str, Real]:
    return {dim: axis[index] for (dim, axis), index in zip(coords.items(), stacked_pixels(chosen), strict=True)}
