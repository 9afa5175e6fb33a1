import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jv

import physics
import sarflow as sf
from responses import hann, sampled

DIMS = ("azimuth", "range")


def echoed(distance, level, step=0.8):
    def response(y, x):
        return (hann(y - 0.3) + level * hann(y - 0.3 - distance)) * np.sinc(x - 0.4) * np.exp(2j * y)

    return sampled(response, (step, 0.8), (round(70 / step), 40), DIMS)


@settings(max_examples=10)
@given(distance=st.floats(20, 50), level=st.floats(-40, -6), step=st.floats(0.1, 0.85))
def test_a_ghost_between_pixels(distance, level, step):
    image = echoed(distance, 10 ** (level / 20), step)
    assert sf.metrics.ghost_ratio(image) == pytest.approx(level, abs=0.1)


def test_sidelobes_set_the_floor():
    u = np.linspace(3, 4, 1000)
    image = sampled(lambda y, x: np.sinc(y - 0.3) * np.sinc(x), (0.85, 0.85), dims=DIMS)
    assert sf.metrics.ghost_ratio(image) == pytest.approx(20 * np.log10(abs(np.sinc(u)).max()), abs=0.05)


def test_dim_exclude_and_reach_bound_the_search():
    image = echoed(30, 0.1)
    assert sf.metrics.ghost_ratio(image.rename(azimuth="x", range="y").chunk(30), dim="x") == pytest.approx(
        -20, abs=0.1
    )
    assert sf.metrics.ghost_ratio(image.values) == pytest.approx(-20, abs=0.1)
    assert sf.metrics.ghost_ratio(image, exclude=25) < -60
    assert sf.metrics.ghost_ratio(image, reach=15) < -45


@pytest.mark.parametrize(
    "grid",
    [sf.Grid.cartesian(x=(2, 12), y=(2, 12), spacing=0.05), sf.Grid.polar((8, 12), (10, 80), (300, 70), (0, 0, 0))],
)
def test_a_vibration_throws_ghosts_along_the_curve_of_equal_range(grid):
    frequency, track = physics.band(30e9, 0.6e9, 96), physics.line((-0.125, 0.125, 1), (0.125, -0.125, 1), 200)
    signal = physics.point_history((7, 7, 0), frequency, track)
    signal *= np.exp(0.2j * np.sin(2 * np.pi * 12 * np.arange(200) / 200))[:, None]
    image = sf.focus(sf.from_phase_history(signal, frequency, track), grid=grid, window="hann").compute()
    assert sf.metrics.ghost_ratio(image) == pytest.approx(20 * np.log10(jv(1, 0.2) / jv(0, 0.2)), abs=0.2)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (echoed(30, 0).rename(azimuth="y", range="x"), {}, "which way azimuth runs"),
        (echoed(30, 0), {"dim": "azimut"}, "Did you mean 'azimuth'"),
        (echoed(30, 0), {"exclude": 500}, "lower exclude"),
        (echoed(30, 0), {"reach": 2}, "must exceed"),
    ],
)
def test_bad_options_are_named(image, options, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.metrics.ghost_ratio(image, **options)
