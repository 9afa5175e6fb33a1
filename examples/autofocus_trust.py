"""How often `auto` harms an image and how often it mends one, over seeded scenes with and without a phase error.

    python examples/autofocus_trust.py FOLDER [--quick] [--first-seed N]

Prints a Markdown table, and writes FOLDER/autofocus_trust.png. docs/autofocus.md discusses the figures.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import fft, ndimage

import sarflow as sf

SIZE = 128
SCENES = ("points", "clutter", "edges", "noise")
ERRORS = ("none", "smooth", "none", "sine", "none", "white")
# In dB of a point's peak: the further loss that is harm, and the loss that is left in an image that counts as mended.
HARM, MENDED = 0.5, 1.0
GRID = sf.Grid.cartesian((-22.4, 22.05), (-22.4, 22.05), 0.35)


def speckle(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(SIZE, SIZE, 2)) @ [1, 1j] / np.sqrt(2)


def reflectivity(kind: str, rng: np.random.Generator) -> np.ndarray:
    """A scene whose receiver noise has a power of 1."""
    if kind == "points":
        scene, count = np.zeros((SIZE, SIZE), complex), int(np.exp(rng.uniform(0, np.log(40))))
        level_db = rng.uniform(20, 40) - rng.uniform(0, 8, count)
        scene[*rng.integers(8, SIZE - 8, (2, count))] = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random(count))
        return scene
    if kind == "clutter":
        # Speckle under a log-normal texture, from even sea to a spiky town.
        texture = ndimage.gaussian_filter(rng.normal(size=(SIZE, SIZE)), rng.uniform(0.3, 2), mode="wrap")
        return 5 * speckle(rng) * 10 ** (rng.uniform(0, 7) * texture / texture.std() / 20)
    if kind == "edges":
        # Fields and water, up to 25 dB apart.
        rows, columns = np.indices((SIZE, SIZE))
        centres = rng.uniform(0, SIZE, (rng.integers(3, 30), 2, 1, 1))
        field = np.hypot(rows - centres[:, 0], columns - centres[:, 1]).argmin(axis=0)
        return speckle(rng) * 10 ** (rng.uniform(0, 25, len(centres))[field] / 20)
    return np.zeros((SIZE, SIZE), complex)


def phase_error(kind: str, rng: np.random.Generator) -> np.ndarray:
    u = np.linspace(-1, 1, SIZE)
    if kind == "white":
        return rng.uniform(-np.pi, np.pi, SIZE)
    error = {
        "none": 0 * u,
        "smooth": np.polynomial.legendre.legval(u, rng.uniform(4, 16) * np.r_[0, 0, 1, rng.normal(size=2) / 4]),
        "sine": rng.uniform(1, 2) * np.sin(np.pi * rng.uniform(2, 6) * u + rng.uniform(0, 2 * np.pi)),
    }[kind]
    return error - np.polyval(np.polyfit(u, error, 1), u)


def blurred(scene: np.ndarray, error: np.ndarray, as_echoes: bool, rng: np.random.Generator) -> xr.Dataset:
    """The echoes of an X-band spotlight, or a complex image with its points between the pixels."""
    if not as_echoes:
        shift = np.exp(2j * np.pi * np.add.outer(*(rng.random() * fft.fftfreq(SIZE) for _ in "ar")))
        spectrum = fft.fft2(scene) * shift * fft.ifftshift(np.exp(1j * error))[:, None]
        return sf.from_image(fft.ifft2(spectrum) + speckle(rng))
    track = np.linspace((-42, -2000, 0), (42, -2000, 0), SIZE)
    settings = 9.6e9 + (np.arange(SIZE) - SIZE // 2) * 400e6 / SIZE, track, None, np.linalg.norm(track, axis=1)
    empty = sf.from_phase_history(np.zeros((SIZE, SIZE), complex), *settings)
    signal = sf.operator(empty, grid=GRID).adjoint(scene) * SIZE**2
    return sf.from_phase_history(signal * np.exp(1j * error)[:, None] + SIZE * speckle(rng), *settings)


def peak_loss(residual: np.ndarray) -> float:
    """In dB, what a phase that is left costs any point, wherever it ends up."""
    return float(-20 * np.log10(np.abs(fft.fft(np.exp(1j * residual), 32 * SIZE)).max() / SIZE))


def trial(scene: str, seed: int) -> tuple[float, float, float]:
    """The loss before autofocus, after it, and after it without the check of evidence."""
    rng = np.random.default_rng([SCENES.index(scene), seed])
    error, as_echoes = phase_error(ERRORS[seed % len(ERRORS)], rng), seed // len(ERRORS) % 2 == 1
    data = blurred(reflectivity(scene, rng), error, as_echoes, rng)
    with warnings.catch_warnings(action="ignore", category=sf.SarflowWarning):
        results = [
            sf.autofocus(data, grid=GRID if as_echoes else None, require_evidence=check) for check in (True, False)
        ]
        checked, plain = (peak_loss(result["phase_error"].values - error) for result in results)
    return peak_loss(error), checked, plain


def row(name: str, losses: np.ndarray) -> str:
    """For `losses(trial, 3)`."""
    before, is_blurred = losses[:, 0], losses[:, 0] > MENDED
    counts = [f"{np.sum(after > before + HARM)} | {np.sum(is_blurred & (after < MENDED))}" for after in losses[:, 1:].T]
    return f"| {name} | {len(losses)} | {is_blurred.sum()} | {' | '.join(counts)} |"


def draw(losses: dict[str, np.ndarray]) -> Figure:
    figure = Figure((9, 4.2), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2, sharey=True), 1):
        for scene, values in losses.items():
            axes.plot(values[:, 0], values[:, column], ".", label=scene)
        axes.axline((0, 0), slope=1, color="0.7", linewidth=0.8, zorder=0)
        axes.set(title=("With evidence", "Without")[column - 1], xlabel="Peak loss before autofocus (dB)")
    figure.axes[0].set_ylabel("Peak loss after (dB)")
    figure.axes[0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="two scenes of each kind, not sixty")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    seeds = np.add((0, 7) if arguments.quick else range(60), arguments.first_seed).tolist()
    losses = {scene: np.array([trial(scene, seed) for seed in seeds]) for scene in SCENES}
    print(
        "| Scene | Runs | Blurred | Harmed | Mended | Harmed without the check | Mended without it |\n"
        + "|---" * 7
        + "|"
    )
    for name, values in (losses | {"all": np.concatenate(list(losses.values()))}).items():
        print(row(name.capitalize(), values))
    draw(losses).savefig(path := arguments.folder / "autofocus_trust.png")
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
