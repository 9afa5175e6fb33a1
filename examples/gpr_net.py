"""Reruns GPR-Net's experiment: one point under many bistatic geometries, before and after regularization.

Prints tables, and plots against baseline and bistatic angle. Without torch, only `spectral` runs.
"""

import argparse
import importlib.util
import warnings
from collections import defaultdict
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import jv

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT

METHODS = ["spectral", *(["gpr-net"] if importlib.util.find_spec("torch") else [])]
GRID = sf.Grid.cartesian((-16, 15.5), (-16, 15.5), 0.5)
GRAZING, CARRIER, BANDWIDTH, PULSES = np.radians(43.8), 10e9, 200e6, 64
# The transmitter's own resolution on the ground. The aperture is sized to match it at broadside.
CELL = SPEED_OF_LIGHT / (2 * BANDWIDTH * np.cos(GRAZING))
Figures = dict[tuple[str, str], list[float]]


def draw_geometry(rng: np.random.Generator) -> dict[str, float]:
    """A baseline, a bistatic angle and a squint in the paper's ranges, and the range that ties them."""
    baseline, angle, squint = rng.uniform((50, 5, -30), (300, 45, 30))
    sine = np.sin(np.radians(squint))
    look = np.array([sine, np.cos(GRAZING) * np.sqrt(1 - sine**2), -np.sin(GRAZING) * np.sqrt(1 - sine**2)])

    def miss(distance: float) -> float:
        inward = distance * look - [0, baseline, 0]
        return np.degrees(np.arccos(inward @ look / np.linalg.norm(inward))) - angle

    distance = brentq(miss, baseline / 2, 100 * baseline)
    aperture = distance * np.sqrt(1 - sine**2) * SPEED_OF_LIGHT / (2 * CARRIER * CELL)
    speed = aperture * 1000 / PULSES
    return {
        "baseline": baseline,
        "squint_deg": squint,
        "range": distance,
        "height": -distance * look[2],
        "speed": speed,
    }


def image_of(
    points: list[tuple[float, float, float, complex]], geometry: dict[str, float], **noise: float
) -> xr.Dataset:
    samples = 2 ** int(np.ceil(np.log2(1.5 * geometry["range"] + 60)))
    sensor = {"samples": samples, "sample_rate": samples / 40e-6}
    echoes = sf.simulate(points, "bistatic-x-fmcw", geometry=geometry, sensor=sensor, pulses=PULSES, **noise)
    return sf.focus(echoes, "backprojection", GRID, pulse_block=PULSES).compute()


def baseband(image: xr.Dataset) -> np.ndarray:
    """The pixels of a point at the origin without their carrier, and with zero phase at the point."""
    antennas = [image[name].values.mean(axis=0) for name in ("tx_position", "rx_position")]
    path = sum(np.linalg.norm(GRID.points() - antenna, axis=-1) for antenna in antennas)
    pixels = image["image"].values * np.exp(-2j * np.pi * image.attrs["center_frequency"] * path / SPEED_OF_LIGHT)
    return pixels * np.exp(-1j * np.angle(pixels[32, 32]))


def reference_response(width: float) -> np.ndarray:
    z = np.pi * 1.2697 * np.linalg.norm(GRID.points(), axis=-1) / width + 1e-9
    return 8 * jv(2, z) / z**2


def single_point(figures: Figures, geometry: dict[str, float], orientation: float | None) -> dict[str, xr.Dataset]:
    images = {"input": image_of([(0, 0, 0, 1)], geometry)}
    images |= {method: sf.regularize(images["input"], method).compute() for method in METHODS}
    x, y, _ = np.moveaxis(GRID.points(), -1, 0)
    monostatic, start = np.sinc(x / CELL) * np.sinc(y / CELL), baseband(images["input"])
    for name, image in images.items():
        shape = sf.metrics.psf_shape(image)
        figures[name, "anisotropy"].append(shape.anisotropy)
        figures[name, "half-power width, m"].append(np.sqrt(shape.major_width * shape.minor_width))
        figures[name, "L1 to the unweighted monostatic sinc, ×1000"].append(
            1e3 * abs(baseband(image) - monostatic).mean()
        )
        if name != "input":
            wanted = reference_response(float(image["resolution"]))
            figures[name, "L1 to its reference, ×1000"].append(1e3 * abs(baseband(image) - wanted).mean())
            figures[name, "the input's L1 to that reference, ×1000"].append(1e3 * abs(start - wanted).mean())
            figures[name, "resolution_loss"].append(float(image["resolution_loss"]))
    if orientation is not None:
        reference = {"width": (3.3, 2.4), "orientation_deg": orientation}
        for name in images:
            image = (
                images[name] if name == "input" else sf.regularize(images["input"], name, reference=reference).compute()
            )
            turn = sf.metrics.psf_shape(image).orientation_deg - orientation
            figures[name, "orientation error, degrees"].append(abs((turn + 90) % 180 - 90) if np.isfinite(turn) else 45)
    for key in ("baseline", "bistatic_angle_deg"):
        figures["", key].append(float(images["input"][key]))
    return images


def several_points(figures: Figures, geometry: dict[str, float], rng: np.random.Generator) -> None:
    places = 7 * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) + rng.uniform(-1.5, 1.5, (4, 2))
    amplitudes = rng.permutation([1, 0.7, 0.45, 0.25]) * np.exp(2j * np.pi * rng.random(4))
    scene = image_of([(*place, 0, a) for place, a in zip(places, amplitudes, strict=True)], geometry, snr_db=10)
    noise = image_of([(0, 0, 0, 0)], geometry, noise_power=1.0, seed=int(rng.integers(2**31)))
    for name in ["input", *METHODS]:
        image, speckle = (each if name == "input" else sf.regularize(each, name).compute() for each in (scene, noise))
        # Each is measured in its own corner: a search near a wide response would find a brighter neighbour.
        corners = [image.sel(x=slice(x - 7, x + 7), y=slice(y - 7, y + 7)) for x, y in places]
        points = [sf.metrics.point_target(corner, extent=2) for corner in corners]
        offsets = [np.hypot(p.position["x"] - x, p.position["y"] - y) for p, (x, y) in zip(points, places, strict=True)]
        levels = 20 * np.log10(np.abs([point.peak for point in points] / amplitudes))
        power = abs(speckle["image"].values) ** 2
        figures[name, "anisotropy"] += [sf.metrics.psf_shape(corner).anisotropy for corner in corners]
        figures[name, "position error, in its own widths"] += [
            offset / np.sqrt(point.width["x"] * point.width["y"]) for offset, point in zip(offsets, points, strict=True)
        ]
        figures[name, "spread of relative levels, dB"].append(np.ptp(levels))
        figures[name, "noise alone: peak over mean, dB"].append(10 * np.log10(power.max() / power.mean()))


def tabulate(title: str, figures: Figures) -> None:
    print(f"\n{title}: mean (worst)\n{'':46}" + "".join(f"{name:>18}" for name in ["input", *METHODS]))
    for measure in dict.fromkeys(measure for name, measure in figures if name):
        columns = (figures.get((name, measure)) for name in ["input", *METHODS])
        print(f"{measure:46}" + "".join(f"{f'{np.mean(v):.3f} ({max(v):.3f})' if v else '':>18}" for v in columns))


def plot(figures: Figures, example: dict[str, xr.Dataset], path: Path) -> None:
    figure = Figure(figsize=(11, 10), layout="constrained")
    pictures, curves = figure.subfigures(2, 1, height_ratios=(1, 2))
    for panel, (name, image) in zip(pictures.subplots(1, len(example)), example.items(), strict=True):
        sf.plot.image(image, ax=panel, title=name, dynamic_range_db=40)
    for row, measure in zip(curves.subplots(2, 2), ("anisotropy", "half-power width, m"), strict=True):
        for panel, (key, label) in zip(
            row, {"baseline": "baseline (m)", "bistatic_angle_deg": "bistatic angle (°)"}.items(), strict=True
        ):
            for name in example:
                panel.plot(figures["", key], figures[name, measure], ".", markersize=3, label=name)
            panel.set(xlabel=label, ylabel=measure)
    panel.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the figure")
    parser.add_argument("--geometries", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="two geometries")
    arguments = parser.parse_args()
    # The hardest geometries cannot hold the elliptical reference, and are judged on its orientation all the same.
    warnings.filterwarnings("ignore", category=sf.SarflowWarning)
    rng, count = np.random.default_rng(20_000), 2 if arguments.quick else arguments.geometries
    single: Figures = defaultdict(list)
    several: Figures = defaultdict(list)
    with dask.config.set(scheduler="synchronous"):
        for index in range(count):
            geometry = draw_geometry(rng)
            images = single_point(single, geometry, rng.uniform(0, 180) if index % 5 == 0 else None)
            if single["input", "anisotropy"][-1] == max(single["input", "anisotropy"]):
                example = images
            if index % 10 == 0:
                several_points(several, geometry, rng)
    tabulate(f"One point, {count} geometries", single)
    print("Published: anisotropy 1.37 to 1.06, orientation error 18.4° to 5.3°, L1 73.5% lower.")
    tabulate("Four scatterers, every tenth geometry", several)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    plot(single, example, arguments.folder / "gpr-net.png")


if __name__ == "__main__":
    main()
