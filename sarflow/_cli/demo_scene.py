"""The demo's scene: point scatterers that spell SAR between four bright reflectors."""

import numpy as np

from sarflow._core.base.arrays import Real

HALF_WIDTH, HALF_HEIGHT = 24.0, 14.0
"""The metres that the scene's picture spans on either side of the origin."""

_LETTERS = """
.####...###...####.
#......#...#..#...#
#......#...#..#...#
.###...#####..####.
....#..#...#..#.#..
....#..#...#..#..#.
####...#...#..#...#
"""
_DOT_PITCH = 1.8
_REFLECTORS = [(-20.0, 10.0, 3.0), (20.0, 10.0, 2.0), (-20.0, -10.0, 2.0), (20.0, -10.0, 2.0)]


def scatterers() -> tuple[Real, Real]:
    """Positions (scatterer, xyz) in metres, on the ground, and amplitudes (scatterer,)."""
    dots = np.array([list(line) for line in _LETTERS.split()]) == "#"
    row, column = np.nonzero(dots)
    x = (column - (dots.shape[1] - 1) / 2) * _DOT_PITCH
    y = ((dots.shape[0] - 1) / 2 - row) * _DOT_PITCH
    x, y, amplitude = np.concatenate([np.column_stack([x, y, np.ones_like(x)]), _REFLECTORS]).T
    return np.column_stack([x, y, np.zeros_like(x)]), amplitude
