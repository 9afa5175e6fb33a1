"""Both regularizers, from echoes to measured responses."""

import importlib.util

import numpy as np
import pytest
from scipy.special import jv

import sarflow as sf
from bistatic import GRID, SCENE, baseband, image

NEEDS_TORCH = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="needs torch")
pytestmark = pytest.mark.parametrize("method", ["spectral", pytest.param("gpr-net", marks=NEEDS_TORCH)])


@pytest.mark.parametrize(("baseline", "squint_deg"), [(100, -28), (280, 0), (250, 25)])
def test_a_point_takes_the_reference_response(method, baseline, squint_deg):
    before = image(baselines=(baseline,), squint_deg=squint_deg)
    after = sf.regularize(before, method).compute()
    shape = sf.metrics.psf_shape(after)
    assert shape.anisotropy < 1.06 < 1.15 < sf.metrics.psf_shape(before).anisotropy
    assert shape.major_width == pytest.approx(float(after["resolution"]), rel=0.06)
    # The Fourier transform of 1 − r² over a disc.
    z = np.pi * 1.2697 * np.linalg.norm(GRID.points(), axis=-1) / float(after["resolution"]) + 1e-9
    reference = 8 * jv(2, z) / z**2
    assert abs(baseband(after) - reference).mean() < 0.26 * abs(baseband(before) - reference).mean()


def test_scatterers_keep_their_places_and_levels(method):
    after = sf.regularize(image(SCENE, (220,), clutter=0.002), method).compute()
    for x, y, amplitude in SCENE:
        point = sf.metrics.point_target(after, near={"x": x, "y": y}, extent=3)
        assert np.hypot(point.position["x"] - x, point.position["y"] - y) < 0.1
        assert 20 * np.log10(abs(point.peak / amplitude)) == pytest.approx(0, abs=0.5)
        assert sf.metrics.psf_shape(after, near={"x": x, "y": y}).anisotropy < 1.12


def test_all_pairs_share_one_response(method):
    after = sf.regularize(image(baselines=(90, 280)), method).compute()
    first, second = (sf.metrics.psf_shape(after.isel(channel=index)) for index in (0, 1))
    assert first.major_width == pytest.approx(second.major_width, rel=0.04)
    assert after["resolution_loss"].dims == ("channel",)
    assert after["resolution_loss"][0] > after["resolution_loss"][1] > 1


def test_an_elliptical_reference(method):
    before = image()
    stated = sf.regularize(before, method, reference={"width": (2.9, 2.0), "orientation_deg": 60}).compute()
    copied = sf.regularize(before, method, reference=stated).compute()
    for result in (stated, copied):
        shape = sf.metrics.psf_shape(result)
        assert (shape.major_width, shape.minor_width) == pytest.approx((2.9, 2.0), rel=0.06)
        assert shape.orientation_deg == pytest.approx(60, abs=5.3)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid": sf.Grid.cartesian((-20, 20), (-20, 20), (0.15, 0.6))},
        {"grid": sf.Grid.polar((280, 320), (86, 94), (101, 121), origin=(0, -300, 0))},
        {"window": "hamming"},
    ],
    ids=["other spacing", "polar", "windowed"],
)
def test_the_sampling_and_the_window_do_not_matter(method, settings):
    after = sf.regularize(image(**settings), method).compute()
    shape = sf.metrics.psf_shape(after)
    assert shape.anisotropy < 1.06
    assert shape.major_width == pytest.approx(float(after["resolution"]), rel=0.06)


def test_noise_gives_no_point_target_and_nothing_gives_nothing(method):
    power = abs(sf.regularize(image((), clutter=1.0), method)["image"].values) ** 2
    # The brightest of about 500 independent speckles is seldom ten times their mean.
    assert power.max() < 12 * power.mean()
    assert not sf.regularize(image(()), method)["image"].values.any()


def test_tiles_leave_no_seams(method, monkeypatch):
    before = image([(0.1, -0.2, 1)])
    whole = sf.regularize(before, method)["image"].values
    monkeypatch.setattr("sarflow._core.psf.tiling._MOST_PITCH", 11)
    assert abs(sf.regularize(before, method)["image"].values - whole).max() < 0.03
