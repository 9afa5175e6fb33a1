import numpy as np
import pytest

import sarflow as sf
from blur import GRID, smooth_error, spotlight, with_error
from physics import band, half_path, line, noise, point_history

residual = sf.metrics.phase_residual
ERROR = smooth_error(128)
TRACK, FREQUENCY = line((-20, -900, 400), (20, -900, 400), 128), band(9.6e9, 400e6, 128)
REFERENCE = half_path(np.zeros(3), TRACK)


def scene(points, seed=0):
    signal = sum(point_history(point, FREQUENCY, TRACK, None, REFERENCE) for point in points)
    return sf.from_phase_history(signal + 0.3 * noise((128, 128), seed), FREQUENCY, TRACK, None, REFERENCE)


@pytest.mark.parametrize(
    "grid",
    [
        sf.Grid.cartesian((10, 12), (-11, -9), 0.25),
        sf.Grid.polar((892, 908), (89.5, 90.5), (64, 48), origin=(0, -900, 0)),
    ],
    ids=["small and empty", "polar"],
)
def test_another_grid_gets_the_estimate_of_the_whole_scene(grid):
    echoes = with_error(spotlight(), ERROR)
    whole, other = (sf.autofocus(echoes, grid=each)["phase_error"].values for each in (GRID, grid))
    assert np.std(other - whole) < 0.05
    assert residual(other, ERROR) < 0.1


def test_scatterers_on_a_terrain():
    def height(x, y):
        return 6 + 0.3 * x + 2 * np.sin(y / 5)

    x, y = np.random.default_rng(0).uniform(-9, 9, (2, 12))
    grid = sf.Grid.cartesian((-12, 12), (-12, 12), 0.25, height)
    result = sf.autofocus(with_error(scene(np.c_[x, y, height(x, y)]), ERROR), grid=grid)
    assert residual(result["phase_error"].values, ERROR) < 0.1


@pytest.mark.parametrize("side", [1, -1])
def test_a_region_of_interest_chooses_between_two_errors(side):
    points = np.c_[np.random.default_rng(0).uniform(-6, 6, 5), np.linspace(3, 11, 5), np.zeros(5)]
    far, near = (with_error(scene(sign * points, 1 + sign), sign * ERROR / 2) for sign in (1, -1))
    echoes = far.assign(signal=far["signal"] + near["signal"])
    result = sf.autofocus(echoes, grid=GRID, roi={"y": sorted((side, 12 * side))})
    assert residual(result["phase_error"].values, side * ERROR / 2) < 0.1
