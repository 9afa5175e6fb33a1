"""Small collections that between them use every feature of the backprojection kernels."""

import numpy as np

import sarflow as sf
from physics import band, half_path, line, noise

X_BAND, AIRBORNE = band(9.6e9, 600e6, 97), line((-200, -7000, 5000), (200, -7000, 5000), 5)
RAIL = line((-0.2, 0, 0), (0.2, 0, 0), 5)


def grid(spacing, height=0.0, start=0.0):
    """Four cells, three of them partial."""
    return sf.Grid.cartesian((-18 * spacing, 18 * spacing), (start, start + 34 * spacing), spacing, height)


# frequency, tx, rx, grid
PLAIN = {
    "rail": (band(77e9, 4e9, 64), RAIL, None, grid(0.02)),
    "drone": (band(6e9, 500e6, 128), line((-9, -60, 30), (9, -60, 30), 5), None, grid(0.15)),
    "orbit": (X_BAND, line((-4e3, -4e5, 5.75e5), (4e3, -4e5, 5.75e5), 5), None, grid(0.3)),
    "bistatic terrain": (
        X_BAND,
        AIRBORNE,
        line((900, -300, 99), (800, 0, 99), 5),
        grid(0.1, lambda x, y: np.sin(x) * np.cos(y)),
    ),
    "falling frequency": (X_BAND[::-1], AIRBORNE, None, grid(0.2)),
    "kilometre pixels": (X_BAND, AIRBORNE, None, grid(100)),
}
SPECIAL = ["beam", "drift", "near drift", "recorded once", "cut"]


def collect(case):
    """Echoes, a grid, and for a plain case the arguments of `matched_sum`."""
    frequency, tx, rx, pixels = PLAIN.get(case, PLAIN["rail" if case == "near drift" else "drone"])
    frequency = band(6e9, 500e6, 512) if case == "cut" else frequency
    reference, signal = half_path(np.zeros(3), tx, rx), noise((len(tx), len(frequency)))
    beam = {"boresight": (0, 1, -0.5), "beamwidth_deg": 6} if case == "beam" else {}
    echoes = sf.from_phase_history(signal, frequency, tx, rx, reference, **beam)
    if "drift" in case:
        velocity = ("pulse", "xyz"), np.tile([30.0, 10, 0], (len(tx), 1))
        echoes = echoes.assign(tx_velocity=velocity, rx_velocity=velocity)
        echoes.attrs["recording"] = {"chirp_rate": 2e12, "position_frequency": frequency.mean()}
    if case == "recorded once":
        echoes.attrs["recording"] = {"periodic": False, "range_window": [1.0, 3.0]}
    return echoes, pixels, (frequency, tx, rx, reference)
