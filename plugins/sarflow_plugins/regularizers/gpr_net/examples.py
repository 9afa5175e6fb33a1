"""The training set: one simulated point response a geometry, and the scenes that are composed from them."""

import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT, Complex, Real, baseband
from sarflow_plugins.regularizers.gpr_net.frame import DIAMETER, WIDEST, Frame, window
from sarflow_plugins.regularizers.gpr_net.recipe import Geometries, Recipe

# So slow a sweep is not shifted by the delay, which leaves the band exactly the nominal one.
_CARRIER, _SWEEP, _SPEED = 10e9, 1e-3, 2.0
# The reference's diameter in cycles a metre, which needs a sweep of about the paper's 200 MHz.
_REFERENCE = 0.9
_BLOCK = 25


def point_response(ranges: Geometries, side: int, rng: np.random.Generator) -> tuple[Complex, Real]:
    """A unit point's canonical image, `(side, side)`, in a random geometry, and that geometry's conditions."""
    baseline, angle, squint = (
        rng.uniform(*span) for span in (ranges.baseline, np.radians(ranges.bistatic_angle_deg), ranges.squint_deg)
    )
    depression, ahead = np.radians([rng.uniform(15, 50), squint])
    look = np.array([np.sin(ahead), np.cos(ahead) * np.cos(depression), -np.cos(ahead) * np.sin(depression)])
    # The law of sines in the triangle of transmitter, receiver and point.
    distance = baseline * np.sin(angle + np.arccos(look[1])) / np.sin(angle)
    legs = distance * look - np.array([[0, 0, 0], [0, baseline, 0]])
    lengths = np.linalg.norm(legs, axis=1, keepdims=True)
    units = legs / lengths
    # The support of one hertz of sweep and one metre of track.
    per_unit = np.stack([units, _CARRIER * (units * units[:, :1] - (1, 0, 0)) / lengths]).sum(axis=1) / SPEED_OF_LIGHT

    rotation, stretch = rng.uniform(0, np.pi), rng.choice([1, rng.uniform(1, 1.3)])
    axes = np.array([[np.cos(rotation), np.sin(rotation)], [-np.sin(rotation), np.cos(rotation)]])
    reference = _REFERENCE * np.diag([stretch, 1 / stretch]) @ axes
    # Narrow supports are the hard ones, so they are drawn most often.
    widths = ranges.least_fit * (WIDEST / ranges.least_fit) ** (rng.random(2) ** 2)
    bandwidth, track = widths * np.linalg.norm(reference @ np.linalg.inv(per_unit[:, :2]), axis=0)

    pulses, samples = side + side // 4, 3 * side
    raw = sf.simulate(
        [(0, 0, 0)],
        "bistatic-x-fmcw",
        sensor={
            "start_frequency": _CARRIER - bandwidth / 2,
            "chirp_rate": bandwidth / _SWEEP,
            "sample_rate": samples / _SWEEP,
            "samples": samples,
            # A delayed reference sweep brings the point to the middle of a short range window.
            "range_bias": samples * SPEED_OF_LIGHT / (4 * bandwidth) - lengths.mean(),
        },
        geometry={
            "speed": _SPEED,
            "range": distance,
            "height": -distance * look[2],
            "squint_deg": squint,
            "baseline": baseline,
        },
        prf=_SPEED * pulses / track,
        pulses=pulses,
    )
    spacing = 0.9 / np.abs(per_unit[:, :2] * [[bandwidth], [track]]).sum(axis=0)
    x, y = spacing * np.ceil(0.6 * side * DIAMETER * stretch / _REFERENCE / spacing)
    image = sf.focus(raw, grid=sf.Grid.cartesian((-x, x + 1e-6), (-y, y + 1e-6), tuple(spacing)))
    tile, view = baseband(image.compute(scheduler="synchronous"), reference)
    frame = Frame.of(view)
    response = frame.enter(tile, (side, side))
    # The carrier's phase at the point goes with the carrier.
    return response * np.exp(-1j * np.angle(response[side // 2, side // 2])), frame.conditions


def _block(recipe: Recipe, numbers: range) -> tuple[Complex, Real]:
    generators = (np.random.default_rng([recipe.seed, 0, number]) for number in numbers)
    responses, conditions = zip(
        *(point_response(recipe.geometries, recipe.network.canvas, rng) for rng in generators), strict=True
    )
    return np.array(responses, np.complex64), np.array(conditions)


def training_set(recipe: Recipe, store: Path) -> xr.Dataset:
    """`response(geometry, row, column)` and `conditions(geometry, condition)`, simulated unless `store` has them."""
    if not store.exists():
        numbers, side = range(recipe.geometries.train + recipe.geometries.validation), recipe.network.canvas
        responses, conditions = [], []
        for start in numbers[::_BLOCK]:
            some = numbers[start : start + _BLOCK]
            block = dask.delayed(_block, nout=2)(dask.delayed(recipe, traverse=False), some)
            responses.append(da.from_delayed(block[0], (len(some), side, side), np.complex64))
            conditions.append(da.from_delayed(block[1], (len(some), 6), float))
        variables = {
            "response": (("geometry", "row", "column"), da.concatenate(responses)),
            "conditions": (("geometry", "condition"), da.concatenate(conditions)),
        }
        unfinished = store.with_suffix(".part")
        shutil.rmtree(unfinished, ignore_errors=True)
        xr.Dataset(variables).to_zarr(unfinished, consolidated=False)
        unfinished.rename(store)
    return xr.open_zarr(store, consolidated=False)


def compose(responses: Complex, recipe: Recipe, rng: np.random.Generator) -> tuple[Complex, Complex]:
    """A random scene for each of `responses(scene, row, column)`, and what the reference would show of it.

    Scatterers get the reference's whole spectrum. Clutter gets only the part within the support, since the rest
    cannot be known.
    """
    scenes, side = recipe.scenes, responses.shape[-1]
    transfer = fft.fft2(fft.ifftshift(responses, axes=(1, 2)))
    points, clutter = np.zeros((2, *responses.shape), np.complex64)
    for index in range(len(responses)):
        is_noise = rng.random() < scenes.noise_alone
        if is_noise or rng.random() < scenes.cluttered:
            level = 10 ** (rng.uniform(-55, -15) / 20) * side / DIAMETER / np.sqrt(2)
            clutter[index] = level * rng.standard_normal((side, 2 * side), np.float32).view(np.complex64)
        if is_noise:
            continue
        count = int((scenes.scatterers + 1) ** rng.random())
        # Some lie beyond the crop, which then sees only their sidelobes.
        reach = min(0.7 * recipe.network.crop, side / 2) if scenes.scatterers > 1 else 0
        places = rng.uniform(-reach, reach, (2, count))
        places[:, 0] *= rng.choice([0.6, 1], p=[0.8, 0.2])
        decibels = np.r_[0, rng.uniform(-scenes.spread_db, 0, count - 1)]
        amplitudes = 10 ** (decibels / 20) * np.exp(2j * np.pi * rng.random(count))
        down, across = np.exp(-2j * np.pi * (places + side // 2)[..., None] * fft.fftfreq(side))
        points[index] = (down.T * amplitudes) @ across
    wanted = window(side) * (points / DIAMETER**2 + clutter * transfer)
    return fft.ifft2((points + clutter) * transfer), fft.ifft2(wanted)
