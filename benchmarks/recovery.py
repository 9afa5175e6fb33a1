"""One MLRSD round beside one FFT, and the memory that a large scene takes."""

import resource
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from measure import race, report
from scipy import fft

import sarflow as sf

ROUNDS = 40


def compressed(shape: tuple[int, int]) -> xr.Dataset:
    scene = np.random.default_rng(0).random(shape, np.float32) ** 40
    error = {"model": "polynomial", "coefficients": [0, 0, 10]}
    return sf.compress(sf.simulate(scene, "airborne-x", phase_error=error)).compute()


def one_round() -> None:
    few, array = compressed((256, 256)), np.ones((256, 256), np.complex64)

    def run(published: bool, rounds: int) -> Callable[[], object]:
        # Both lengths autofocus as often, and the rounds between them apply and refine a phase.
        return sf.recover(few, published=published, iterations=21 + rounds, tolerance=0).compute

    entrants = {
        f"{published} {rounds}": run(published, rounds) for published in (False, True) for rounds in (0, ROUNDS)
    }
    times = race(entrants | {"fft2": lambda: [fft.fft2(array, workers=CPU_COUNT).shape for _ in range(200)]})
    for published, label in (
        (False, "MLRSD 256²: one round over one fft2"),
        (True, "  one round with published=True, which takes two residuals"),
    ):
        per_round = (times[f"{published} {ROUNDS}"] - times[f"{published} 0"]) / ROUNDS
        report(label, per_round / (times["fft2"] / 200), "×", at_most=None if published else 40)


def large_scene() -> None:
    with sf.progress("8192×1024"):
        sf.recover(compressed((8192, 1024)), range_block=256, iterations=4).compute()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    report("MLRSD 8192×1024, autofocus in range blocks: the process's peak memory", peak / 1e9, "GB", at_most=4)


def main() -> None:
    one_round()
    subprocess.run([sys.executable, __file__, "large"], check=True)


if __name__ == "__main__":
    large_scene() if sys.argv[1:] == ["large"] else main()
