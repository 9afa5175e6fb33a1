"""Ties the table to the motion: a displaced antenna adds only an offset and a slope across bearing to each sweep."""

import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins.autofocusers.scan.scatterers import Scatterers

_ROUNDS = 4


def fit(scatterers: Scatterers, aims: Real, beamwidth_deg: float, spread: float) -> tuple[Real, Real]:
    """Each sweep's phase at its own aim, and its slope in radians a degree, from the prominent scatterers.

    The slope wraps between scatterers, so it is searched for, out to three times its RMS `spread`. Of slopes that
    fit equally, the smallest wins. The scatterers' own phases are unknown, and are fitted in turn with the motion.
    """
    slopes = np.linspace(-3, 3, 2 * int(12 * spread * beamwidth_deg) + 3) * spread
    preference = 1 - 0.005 * (slopes / spread) ** 2
    across = scatterers.bearings - aims[:, None]
    echoes = scatterers.amplitudes
    offset, slope = np.zeros(len(aims)), np.zeros(len(aims))
    strengths: Complex = np.abs(echoes).max(axis=0).astype(np.complex128)
    for _ in range(_ROUNDS):
        for s in np.flatnonzero(echoes.any(axis=1)):
            # A fourth root of the weights gives weak scatterers a say in the slope.
            weighted = echoes[s] * strengths.conj()
            weighted /= np.maximum(np.abs(weighted), 1e-30) ** 0.75
            sums = np.exp(-1j * np.outer(slopes, across[s])) @ weighted
            best = np.argmax(np.abs(sums) * preference)
            offset[s], slope[s] = np.angle(sums[best]), slopes[best]
        strengths = np.sum(np.abs(echoes) * echoes * np.exp(-1j * (offset[:, None] + slope[:, None] * across)), axis=0)
        strengths /= np.maximum(np.abs(echoes).sum(axis=0), 1e-30)
    return offset, slope
