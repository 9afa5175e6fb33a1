"""The experiment of Hwang, Shin and Kim's MWLS paper, on a simulation of their squinted spotlight radar.

    python examples/mwls.py FOLDER [--quick] [--data ECHOES]

Prints a Markdown table, and writes FOLDER/mwls.png. docs/results/mwls.md discusses the figures.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import sarflow as sf

# The paper's windows are 512, 256 and 128 of 1000 samples, and it uses every range line.
HALVING = {"azimuth_window": 0.512, "shrink": 0.5, "rounds": 3}
PLAIN = {"lines": 1000, "max_pixels": 500_000, "require_evidence": False}
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "WLS, high SCR": ("wls", {"variant": "high-scr", "azimuth_window": 0.256, **PLAIN}),
    "WLS, low SCR": ("wls", {"variant": "low-scr", "azimuth_window": 0.256, **PLAIN}),
    "MWLS, 1 round": ("mwls", {"azimuth_window": 0.256, "rounds": 1, **PLAIN}),
    "MWLS, 3 rounds": ("mwls", {"lines": 1000, "published": True}),
    "PGA, 3 rounds": ("pga", {**HALVING, **PLAIN}),
    "MWLS, defaults": ("mwls", {}),
    "PGA, defaults": ("pga", {}),
}


def simulated(size: int) -> tuple[xr.Dataset, sf.Grid]:
    """Speckle and faint points, on `size` × `size` pixels."""
    rng, half = np.random.default_rng(0), 0.2 * (size - 1)
    scene = (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / np.sqrt(2)
    scene[tuple(rng.integers(size, size=(2, size // 2)))] += 16 * rng.lognormal(-1.2, 0.5, size // 2)
    grid = sf.Grid.cartesian((-half, half), (-half, half), 0.4)
    # The band and the track are the catalog's, sampled just finely enough for this scene.
    sampling = {"pulses": size, "prf": size / 5, "sensor": {"samples": size, "frequency_step": 300e6 / size}}
    return sf.simulate(scene, "airborne-spotlight", grid=grid, **sampling), grid


def smooth_error(count: int, seed: int, peak: float) -> np.ndarray:
    """A random polynomial and a ripple, with no constant or linear term."""
    rng, u = np.random.default_rng(seed), np.linspace(-1, 1, count)
    error = np.polynomial.legendre.legval(u, np.r_[0, 0, rng.normal(size=4) / [1, 1.5, 2, 3]])
    error += 0.15 * np.sin(np.pi * rng.uniform(2, 5) * u)
    error -= np.polyval(np.polyfit(u, error, 1), u)
    return peak * error / abs(error).max()


def trial(echoes: xr.Dataset, grid: sf.Grid, error: np.ndarray) -> dict[str, xr.Dataset]:
    blurred = echoes.assign(signal=echoes["signal"] * xr.DataArray(np.exp(1j * error), dims="pulse"))
    images = {"None": sf.focus(blurred, grid=grid, window=None).assign(phase_error=("pulse", 0 * error))}
    for name, (method, options) in RUNS.items():
        images[name] = sf.autofocus(blurred, method, grid=grid, window=None, **options)
    return {name: image.compute() for name, image in images.items()}


def draw(images: dict[str, xr.Dataset], sharp: xr.Dataset, error: np.ndarray) -> Figure:
    figure = Figure(figsize=(12, 12), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1, 4])
    phases, peak = top.subplots(), float(abs(sharp["image"]).max())
    phases.plot(error, "k", linewidth=3, label="Injected")
    for name in RUNS:
        phases.plot(images[name]["phase_error"], linewidth=1, label=name)
    phases.set(xlabel="Pulse", ylabel="Phase error (rad)")
    phases.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for axes, (name, image) in zip(bottom.subplots(3, 3).flat, {"No error": sharp, **images}.items(), strict=True):
        level = 20 * np.log10(abs(image["image"].values) / peak + 1e-6)
        axes.imshow(level, vmin=-30, vmax=0, cmap="gray", origin="lower")
        axes.set(title="No autofocus" if name == "None" else name, xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where to write the figure")
    parser.add_argument("--quick", action="store_true", help="one error, on a small scene")
    parser.add_argument("--data", help="measured echoes of a scene around the origin, such as gotcha")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)

    if arguments.data:
        half = 24 if arguments.quick else 48
        echoes, grid = sf.open(arguments.data), sf.Grid.cartesian((-half, half), (-half, half), 0.25)
    else:
        echoes, grid = simulated(128 if arguments.quick else 256)
    echoes = echoes.compute()
    count, sharp = echoes.sizes["pulse"], sf.focus(echoes, grid=grid, window=None).compute()
    # The smear keeps its share of the window, whatever the number of pulses.
    errors = [smooth_error(count, seed, count / 20) for seed in range(1 if arguments.quick else 3)]
    trials = [trial(echoes, grid, error) for error in errors]

    print(f"Errors peak at {count / 20:.1f} rad. Without one, the entropy is {sf.metrics.entropy(sharp):.2f}.\n")
    print("| Autofocus | Residual of each error, rad RMS | Mean entropy |\n|---|---|---|")
    for name in trials[0]:
        images = [each[name] for each in trials]
        residuals = ", ".join(f"{sf.metrics.phase_residual(*pair):.2f}" for pair in zip(images, errors, strict=True))
        print(f"| {name} | {residuals} | {np.mean([sf.metrics.entropy(image) for image in images]):.2f} |")
    draw(trials[0], sharp, errors[0]).savefig(path := arguments.folder / "mwls.png")
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
