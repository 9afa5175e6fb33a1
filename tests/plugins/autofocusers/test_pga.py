"""PGA, and the loop over range lines that it shares with MWLS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarflow as sf
from blur import GRID, correlation, smooth_error, spotlight, stripmap_image, with_doppler_error, with_error
from physics import brightest, noise
from sarflow_plugins.autofocusers.lines import Windowed, peak_frequency, smear_window, windowed
from sarflow_plugins.autofocusers.pga import integrated_gradient

both = pytest.mark.parametrize("method", ["pga", "mwls"])


def tone(frequency, count=256):
    return np.exp(2j * np.pi * frequency * np.arange(count))[None]


@given(frequency=st.floats(-0.49, 0.49))
def test_a_tone_is_located_to_a_fiftieth_of_a_cell(frequency):
    assert peak_frequency(tone(frequency))[0] == pytest.approx(frequency, abs=0.02 / 256)


@given(cells=st.floats(-0.9, 0.9))
def test_a_point_between_pixels_comes_out_flat_to_both_ends(cells):
    assert np.allclose(windowed(tone(cells / 256), 0.1).signal, 1, atol=0.03)


def test_the_window_removes_a_neighbour_outside_it():
    assert np.allclose(windowed(tone(0) + 0.5 * tone(0.2), 0.1).signal[0, 30:-30], 1 / 1.5, atol=0.01)


def test_lines_lit_in_part_are_joined_whatever_their_own_slopes():
    error, parts = smooth_error(256), np.arange(256)
    lit = abs(parts - np.arange(0, 256, 16)[:, None]) < 40
    slopes = np.random.default_rng(0).uniform(-0.3, 0.3, (16, 1))
    found = integrated_gradient(Windowed(lit * np.exp(1j * (error + slopes * parts)), 1.0 * lit))
    assert sf.metrics.phase_residual(found, error) < 0.02


@both
@pytest.mark.parametrize("look_deg", [0, 40])
def test_echoes_are_restored_in_place(method, look_deg):
    echoes, error = spotlight(look_deg), smooth_error(128, 1)
    result = sf.autofocus(with_error(echoes, error), method, grid=GRID).compute()
    assert sf.metrics.phase_residual(result, error) < 0.1
    assert correlation(result, sf.focus(echoes, grid=GRID)) > 0.98


def test_published_mwls_runs_three_rounds_on_the_images_own_pixels():
    result = sf.autofocus(with_error(spotlight(), smooth_error(128, 1)), "mwls", grid=GRID, published=True).compute()
    assert float(result["cost"][-1]) == pytest.approx(sf.metrics.entropy(result), abs=0.01)
    assert result.sizes["iteration"] == 4
    assert result.attrs["history"][-1]["options"]["azimuth_window"] == 0.512
    assert "evidence" not in result


@pytest.mark.parametrize("smear", [0, 0.1, 0.25])
def test_the_first_window_holds_the_smear_and_little_more(smear):
    """A chirp that sweeps `smear` cycles a part, centred anywhere within its smear, in clutter as strong as itself."""
    parts, centres = np.arange(256), np.linspace(-0.5, 0.5, 64)[:, None]
    clutter = noise((64, 256))
    lines = np.exp(2j * np.pi * smear * ((parts - 128) ** 2 / 512 + centres * parts)) + clutter / clutter.std()
    assert smear < smear_window(lines) <= max(3.5 * smear, 16 / 256)


@pytest.mark.parametrize("method", ["pga", "wls", "mwls"])
def test_a_smear_that_fills_its_lines_gets_the_whole_window(method):
    rng, sharp = np.random.default_rng(0), 0.005 * noise((128, 32))
    sharp[rng.integers(128, size=32), np.arange(32)] = 1
    result = sf.autofocus(sf.from_image(with_doppler_error(sharp, rng.uniform(-np.pi, np.pi, 128))), method)
    assert sf.metrics.entropy(result) < sf.metrics.entropy(sharp) + 0.5


@both
def test_a_backprojected_image_is_restored(method):
    echoes = spotlight(25)
    blurred = sf.focus(with_error(echoes, smooth_error(128, 2, 6)), grid=GRID)
    assert correlation(sf.autofocus(blurred, method), sf.focus(echoes, grid=GRID)) > 0.93


@both
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_bare_image_is_restored_at_any_scale(method, scale):
    sharp, place = stripmap_image(centroid=0.2)
    error = np.interp(place, np.linspace(-0.4, 0.4, 128), smooth_error(128))
    result = sf.autofocus(sf.from_image(scale * with_doppler_error(sharp, error)), method)
    assert correlation(result["image"].values.astype(complex), sharp) > 0.98


@both
def test_range_doppler_echoes_are_restored(method):
    scene = stripmap_image()[0]
    raw = sf.simulate(scene, "airborne-x", phase_error={"model": "polynomial", "coefficients": [0, 0, 15]})
    assert correlation(sf.focus(raw), scene) < 0.8
    assert correlation(sf.autofocus(raw, method), scene) > 0.98


@pytest.mark.parametrize("method", ["pga", "wls", "mwls"])
def test_a_track_of_several_beam_widths_is_restored(method):
    points = np.c_[np.linspace(-12, 12, 17), np.random.default_rng(0).permutation(17) - 8, np.zeros(17)]
    error, grid = smooth_error(256), sf.Grid.cartesian((-14, 14), (-9, 9), 0.3)
    raw = sf.simulate(points, "vehicle-x-fmcw", geometry={"beamwidth_deg": 2}, prf=250, pulses=256, phase_error=error)
    assert sf.metrics.phase_residual(sf.autofocus(raw, method, grid=grid), error) < 0.15


@both
@pytest.mark.parametrize("image", [noise((64, 64)), np.zeros((64, 64), complex)], ids=["noise", "zeros"])
def test_a_featureless_image_is_left_alone_with_a_warning(method, image):
    with pytest.warns(sf.SarflowWarning, match="could estimate nothing"):
        result = sf.autofocus(sf.from_image(image), method).compute()
    assert not result["phase_error"].any()
    assert np.isfinite(result["cost"]).all()


@pytest.mark.parametrize("method", ["pga", "wls", "mwls"])
def test_a_lone_point_among_empty_lines_is_restored(method):
    sharp = np.zeros((128, 8), complex)
    sharp[40, 3] = 1
    blurred = with_doppler_error(sharp, np.fft.ifftshift(smooth_error(128, peak=2)))
    assert correlation(sf.autofocus(sf.from_image(blurred), method), sharp) > 0.99


@both
@pytest.mark.parametrize(("pulses", "seed"), [(slice(234, None), 3), (slice(117), 4)], ids=["half", "one file"])
def test_gotcha_is_restored_from_25_radians(data, method, pulses, seed):
    echoes, grid = sf.open(data / "gotcha").isel(pulse=pulses), sf.Grid.cartesian((-48, 48), (-48, 48), 0.25)
    error = smooth_error(echoes.sizes["pulse"], seed, 25)
    result = sf.autofocus(with_error(echoes, error), method, grid=grid, window=None).compute()
    assert sf.metrics.phase_residual(result, error) < 0.25
    assert brightest(result) == pytest.approx(brightest(sf.focus(echoes, grid=grid, window=None)), abs=0.5)
