"""The plain statement of backprojection against physics, and the kernels against that statement."""

import numpy as np
import pytest

import sarflow as sf
from devices import PLAIN, collect
from physics import C, error_db, matched_sum
from sarflow.plugin import Window, half_path
from sarflow_plugins.focusers.backprojection import formula

pytestmark = pytest.mark.filterwarnings("ignore:The grid reaches beyond")


@pytest.mark.parametrize("case", PLAIN)
def test_the_formula_is_the_matched_filter(case):
    echoes, grid, model = collect(case)
    grid = grid.crop(slice(0, None, 4), slice(0, None, 4))
    assert (
        error_db(formula.backproject(echoes, grid), matched_sum(echoes["signal"].values, grid.points(), *model)) < -120
    )


@pytest.mark.parametrize("window", [None, "hann"])
@pytest.mark.parametrize("case", [*PLAIN, "beam", "cut"])
def test_the_kernel_equals_the_formula(case, window):
    echoes, grid, _ = collect(case)
    image = sf.focus(echoes, "backprojection", grid, window)["image"].values
    assert error_db(image, formula.backproject(echoes, grid, Window.parse(window))) < -60


@pytest.mark.parametrize("chirp_rate", [2e12, 4e13])
def test_the_kernel_follows_motion_during_a_sweep_to_first_order(chirp_rate):
    """It leaves out a quadratic phase of π v B T/c at the band's edges, whose RMS is that over √5."""
    echoes, grid, _ = collect("drift")
    echoes.attrs["recording"]["chirp_rate"] = chirp_rate
    offsets = grid.points()[..., None, :] - echoes["tx_position"].values
    range_rates = offsets @ echoes["tx_velocity"].values[0] / np.linalg.norm(offsets, axis=-1)
    left_out = np.pi * np.sqrt(np.mean(range_rates**2) / 5) * 500e6**2 / chirp_rate / C
    image = sf.focus(echoes, "backprojection", grid)["image"].values
    assert error_db(image, formula.backproject(echoes, grid)) < max(20 * np.log10(left_out) + 3, -60)


def test_both_keep_to_the_recorded_ranges():
    echoes, _, (_, tx, _, reference) = collect("recorded once")
    echoes.attrs["recording"]["range_window"] = [-5.0, 5.0]
    grid = sf.Grid.cartesian((0, 0), (-12, 12), 0.1)
    image, exact = sf.focus(echoes, "backprojection", grid)["image"].values, formula.backproject(echoes, grid)
    # The kernel's interpolation rings for a few bins on either side of the cut.
    offset, ringing = abs(half_path(grid.points(), tx[:, None, None], tx[:, None, None]).T - reference).T, 1.0
    inside, outside = offset.max(axis=0) < 5 - ringing, offset.min(axis=0) > 5 + ringing
    assert min(inside.sum(), outside.sum()) > 50
    assert error_db(image[inside], exact[inside]) < -60
    assert not np.any([image[outside], exact[outside]])
