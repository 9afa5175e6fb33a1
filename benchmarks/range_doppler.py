"""Range-Doppler beside one two-dimensional FFT of the same array."""

import tracemalloc

import numpy as np
from dask.system import CPU_COUNT
from measure import race, report
from scipy import fft

import sarflow as sf

RADAR = {"carrier": 5.3e9, "chirp_rate": -3e12, "pulse_length": 10e-6, "sample_rate": 32.317e6, "prf": 1257.0}


def main() -> None:
    signal = np.random.default_rng(0).standard_normal((4096, 8192), np.float32).view(np.complex64)
    echoes = sf.from_pulses(signal, **RADAR, near_range=990e3, speed=7062, doppler_centroid=-7000)

    def focus() -> None:
        sf.focus(echoes, "range-doppler").compute()

    times = race({"focus": focus, "fft2": lambda: fft.fft2(signal, workers=CPU_COUNT)}, rounds=5)
    report("range-doppler 4096²: time over one fft2", times["focus"] / times["fft2"], "×", at_most=6)
    tracemalloc.start()
    focus()
    report(
        "  peak memory, input included, over the input",
        1 + tracemalloc.get_traced_memory()[1] / signal.nbytes,
        "×",
        at_most=5,
    )
    tracemalloc.stop()


if __name__ == "__main__":
    main()
