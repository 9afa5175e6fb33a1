import numpy as np
import pytest
import scipy.io

import sarflow as sf
from blur import GRID, correlation, spotlight, white_error, with_error
from physics import band, brightest, half_path, line, noise, point_history
from sarflow._core.autofocus.evidence import supported
from sarflow._core.autofocus.report import summary
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Autofocuser, Estimate, register

TRACK, FREQUENCY = line((-20, -900, 400), (20, -900, 400), 128), band(9.6e9, 400e6, 128)
REFERENCE = half_path(np.zeros(3), TRACK)
pytestmark = pytest.mark.filterwarnings("ignore:Autofocus could estimate nothing")


def points(amplitudes, snr_db):
    """Phase history of `amplitudes` by position, with the image's signal to noise for an amplitude of 1."""
    signal = sum(a * point_history(point, FREQUENCY, TRACK, None, REFERENCE) for point, a in amplitudes.items())
    signal += noise((128, 128)) * 128 * 10 ** (-snr_db / 20) / 2**0.5
    return sf.from_phase_history(signal, FREQUENCY, TRACK, None, REFERENCE)


@pytest.fixture
def _forger(monkeypatch):
    monkeypatch.setattr(registry(), "entries", registry().entries)

    @register
    class Forger(Autofocuser):
        name, summary, accepts = "forger", "Lines up the parts of the brightest pixel", "echoes or images"

        def iterations(self, options):
            return 1

        def estimate(self, aperture, options):
            return Estimate(np.angle(aperture.range_lines(aperture.initial, 1)[0]), [1.0, 0.0])


@pytest.mark.usefixtures("_forger")
@pytest.mark.parametrize("seed", range(3))
def test_a_point_faked_from_noise_is_applied_only_without_the_check(seed):
    image = noise((128, 64), seed)
    with pytest.warns(sf.SarflowWarning, match="could estimate nothing"):
        refused = sf.autofocus(sf.from_image(image), "forger").compute()
    np.testing.assert_array_equal(refused["image"], image)
    assert not refused["corrected"].any()
    assert refused["freedom"] == refused["held_out_gain"] == 0
    applied = sf.autofocus(sf.from_image(image), "forger", require_evidence=False).compute()
    assert abs(applied["image"]).max() > 2 * abs(image).max()
    assert summary(applied).endswith("not checked on held-out data")


def test_a_method_run_as_published_is_not_checked():
    result = sf.autofocus(sf.from_image(noise((64, 48))), "mea", published=True).compute()
    assert result["phase_error"].any()
    assert "evidence" not in result
    assert result.attrs["history"][-1]["options"]["require_evidence"] is False


@pytest.mark.parametrize("snr_db", [40, 25])
def test_two_equal_points_at_one_range_stay_equal(snr_db):
    echoes = points({(0, 0, 0): 1, (4, 0, 0): 1j}, snr_db)
    before, after = (verb(echoes, grid=GRID)["image"].sel(x=[0, 4], y=0).values for verb in (sf.focus, sf.autofocus))
    assert abs(20 * np.log10(abs(after / before))).max() < 0.3


def test_a_lone_point_vouches_for_a_white_error():
    result = sf.autofocus(with_error(points({(3, 2, 0): 1}, 50), white_error(128)), grid=GRID).compute()
    assert sf.metrics.phase_residual(result, white_error(128)) < 0.1
    assert brightest(result) == pytest.approx({"x": 3, "y": 2}, abs=0.38)
    assert result["corrected"].all()
    assert result["freedom"] == 126
    assert result["held_out_gain"] > 10


@pytest.mark.parametrize("pulses", [2, 3, 8])
@pytest.mark.parametrize("method", ["auto", "fpa", "mea", "abw-mea", "pga", "wls", "mwls"])
def test_very_few_pulses_are_not_harmed(method, pulses):
    echoes, grid = spotlight().isel(pulse=slice(pulses)), sf.Grid.cartesian((-8, 8), (-8, 8), 0.4)
    result = sf.autofocus(echoes, method, grid=grid).compute()
    assert all(np.isfinite(variable).all() for variable in result.data_vars.values())
    assert correlation(result, sf.focus(echoes, grid=grid)) > 0.99


def test_one_range_line_of_noise_is_left_alone():
    image = noise((128, 1))
    with pytest.warns(sf.SarflowWarning, match="could estimate nothing"):
        np.testing.assert_array_equal(sf.autofocus(sf.from_image(image))["image"].values, image)


def test_one_range_line_with_a_blurred_point_is_mended():
    image = np.fft.ifft(np.exp(40j * np.fft.fftfreq(128) ** 2 - 1j * np.pi * np.arange(128)))[:, None]
    assert (
        abs(sf.autofocus(sf.from_image(image + 0.002 * noise((128, 1))))["image"].values).max() > 0.9 > abs(image).max()
    )


def test_a_measured_ground_radar_image_is_not_harmed(data):
    samples = scipy.io.loadmat(data / "ground-radar/gpr_data.mat")["F"].T
    # Waves are slower in the ground by the root of its permittivity, 6.
    frequency = np.linspace(0.976e9, 2e9, samples.shape[1]) * 6**0.5
    echoes = sf.from_phase_history(samples - samples.mean(axis=0), frequency, line((0, 0, 0), (4.2387, 0, 0), 200))
    grid = sf.Grid.cartesian((0, 4.24), (0.02, 0.8), 0.02)
    assert correlation(sf.autofocus(echoes, grid=grid), sf.focus(echoes, grid=grid)) > 0.98


def test_gains_that_are_as_likely_losses_seldom_support_a_term():
    draws = np.random.default_rng(0).normal(size=(1000, 40)) / 2
    assert sum(supported({1: gains}) for gains in draws) < 10


def test_only_terms_that_add_a_gain_are_kept():
    gain = np.full(40, 2.0)
    assert supported({1: gain, 3: 2 * gain, 7: 2 * gain + np.tile([0.3, -0.29], 20), 15: gain}) == 3
