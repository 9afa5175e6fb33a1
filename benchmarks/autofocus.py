"""The cost of an entropy iteration: beside backprojection, with blocks, and beside the paper's autograd."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from measure import race, report
from spotlight import Spotlight

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT

STEPS = 12


def autograd_step(scene: Spotlight) -> Callable[[], None]:
    """One ABW-MEA step as published: torch autograd through a plain backprojection of compressed pulses."""
    import torch

    size, samples = scene.signal.shape
    spectrum = torch.zeros((size, 8 * samples), dtype=torch.complex64)
    spectrum[:, torch.arange(samples) - samples // 2] = torch.from_numpy(scene.signal)
    profiles = torch.fft.fftshift(torch.fft.ifft(spectrum), 1)
    points = torch.from_numpy(scene.grid.points().reshape(-1, 3))
    bins_per_metre = 2 * (scene.frequency[1] - scene.frequency[0]) * 8 * samples / SPEED_OF_LIGHT
    wavenumber = 4 * np.pi * scene.frequency[samples // 2] / SPEED_OF_LIGHT

    def entropy(power: torch.Tensor) -> torch.Tensor:
        return torch.special.entr(power / power.sum()).sum()

    def step() -> None:
        phase = torch.zeros(size, requires_grad=True)
        image = torch.zeros(len(points), dtype=torch.complex64)
        for profile, antenna, reference, turn in zip(profiles, scene.track, scene.reference, phase, strict=True):
            excess = (points - torch.from_numpy(antenna)).norm(dim=1) - reference
            place = excess * bins_per_metre + 4 * samples
            low, corrected = place.long(), profile * torch.exp(-1j * turn)
            value = corrected[low] + (corrected[low + 1] - corrected[low]) * (place - low).float()
            angle = (excess * wavenumber % (2 * np.pi)).float()
            image = image + value * torch.complex(angle.cos(), angle.sin())
        power = image.abs() ** 2
        blocks = torch.stack([entropy(half) for half in power.chunk(2)])
        excess_entropy = (blocks - blocks.min()).detach()
        (entropy(power) + blocks @ excess_entropy / excess_entropy.sum()).backward()

    return step


def main() -> None:
    scene = Spotlight(384)
    echoes: xr.Dataset = scene.echoes.assign(signal=scene.echoes["signal"] + 1)

    def run(method: str, steps: int, focuser: str = "backprojection") -> Callable[[], object]:
        settings = {"published": True, "iterations": steps, "learning_rate": 1.0}
        return sf.autofocus(echoes, method, focuser=focuser, grid=scene.grid, **settings).compute

    image = sf.focus(echoes, "backprojection", grid=scene.grid)
    entrants = {f"{method} {steps}": run(method, steps) for method in ("mea", "abw-mea") for steps in (1, 1 + STEPS)}
    entrants |= {f"factorized {steps}": run("mea", steps, "factorized") for steps in (1, 1 + STEPS)}
    times = race(entrants | {"backprojection": image.compute}, rounds=3)
    mea, abw, factorized = (
        (times[f"{name} {1 + STEPS}"] - times[f"{name} 1"]) / STEPS for name in ("mea", "abw-mea", "factorized")
    )
    report(
        "autofocus 384²: one entropy iteration over one backprojection", mea / times["backprojection"], "×", at_most=2.5
    )
    report("  ABW-MEA's iteration over MEA's", abw / mea, "×", at_most=1.05)
    report("  an iteration's speed through the factorized focuser, over the direct one", mea / factorized, "×")
    autograd = race({"autograd": autograd_step(scene)}, rounds=1)["autograd"]
    report("  ABW-MEA's speed over torch autograd", autograd / abw, "×", at_least=10)


if __name__ == "__main__":
    main()
