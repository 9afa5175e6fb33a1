import numpy as np
import pytest

import sarflow as sf
from physics import C, dot_test, error_db, half_path, line

RATE, SAMPLES = 5e6, 500
TRACK = line((-0.4, 0, 0), (0.4, 0, 0), 48)


def beat(target, start, chirp_rate, bias=0.0, velocity=(0, 0, 0), track=TRACK):
    """The transmitted sweep times the conjugate of its echo, from antennas that keep moving."""
    time = np.arange(SAMPLES) / RATE
    antenna = track[:, None] + np.multiply.outer(time - time.mean(), velocity)
    delay = np.zeros(antenna.shape[:2])
    for _ in range(3):
        delay = 2 * (half_path(np.array(target), antenna - delay[..., None] * velocity, antenna) + bias) / C

    def sent(t):
        return 2 * np.pi * (start * t + chirp_rate * t**2 / 2)

    return np.exp(1j * (sent(time) - sent(time - delay)))


def value_at(echoes, target):
    grid = sf.Grid.cartesian((target[0],) * 2, (target[1],) * 2, 1)
    return complex(sf.focus(echoes, "backprojection", grid=grid)["image"].values.item())


@pytest.mark.parametrize("chirp_rate", [1e12, -1e12], ids=["up", "down"])
@pytest.mark.parametrize("form", ["complex", "conjugate", "real"])
@pytest.mark.parametrize("distance", [40, 330])
def test_a_unit_scatterer_focuses_to_one_with_zero_phase(chirp_rate, form, distance):
    """At 330 m the residual video phase is 15 rad."""
    target = (1.0, distance, 0.0)
    signal = beat(target, 10e9, chirp_rate, bias=2.5)
    signal, sign = {"complex": (signal, 1), "conjugate": (signal.conj(), -1), "real": (signal.real, 1)}[form]
    echoes = sf.from_sweeps(signal, TRACK, 10e9, chirp_rate, RATE, range_bias=2.5, sign=sign)
    assert abs(value_at(echoes, target) - 1) < 0.01


def test_a_complex_beat_reaches_twice_as_far_as_a_real_one():
    target = (0.0, 650.0, 0.0)
    assert abs(value_at(sf.from_sweeps(beat(target, 10e9, 1e12), TRACK, 10e9, 1e12, RATE), target) - 1) < 0.01
    with pytest.warns(sf.SarflowWarning, match="unambiguous range .0 to 374.7"):
        value_at(sf.from_sweeps(beat(target, 10e9, 1e12).real, TRACK, 10e9, 1e12, RATE), target)


@pytest.mark.parametrize("chirp_rate", [1e12, -1e12], ids=["up", "down"])
@pytest.mark.parametrize("spacing", [0.02, 0.25], ids=["float32 geometry", "float64 geometry"])
def test_motion_during_the_sweep_is_corrected(chirp_rate, spacing):
    """Looking 45° ahead at 60 m/s, Doppler moves the scatterer by a whole range cell.

    What remains is the 0.03 rad of the antenna's travel while the echo is in flight.
    """
    target, velocity = (100.0, 100.0, 0.0), (60.0, 0.0, 0.0)
    grid = sf.Grid.cartesian(*[(100 - 20 * spacing, 100 + 20 * spacing)] * 2, spacing)

    def image(signal, **motion):
        return sf.focus(sf.from_sweeps(signal, TRACK, 35e9, chirp_rate, RATE, **motion), grid=grid)["image"].values

    moving, still = beat(target, 35e9, chirp_rate, velocity=velocity), image(beat(target, 35e9, chirp_rate))
    assert error_db(image(moving, tx_velocity=velocity), still) < -28
    assert error_db(image(moving), still) > -3


def test_cropped_sweeps_keep_their_frequencies():
    target = (1.0, 200.0, 0.0)
    echoes = sf.from_sweeps(beat(target, 10e9, 1e12), TRACK, 10e9, 1e12, RATE)
    assert abs(value_at(echoes.isel(sample=slice(100, 400, 2)), target) - 1) < 0.02


@pytest.mark.parametrize("dtype", [complex, float])
def test_the_operator_reaches_the_raw_samples(dtype):
    echoes = sf.from_sweeps(np.ones((48, SAMPLES), dtype), TRACK, 10e9, -1e12, RATE, tx_velocity=(9, 0, 0))
    operator = sf.operator(echoes, grid=sf.Grid.cartesian((-20, 20), (100, 140), 1))
    assert operator.signal_shape == (48, SAMPLES)
    assert dot_test(operator) < 1e-5


@pytest.mark.parametrize(
    ("waveform", "cause"),
    [
        ((10e9, 0, RATE), "chirp_rate cannot be zero"),
        ((77, 39e12, RATE), "SI units"),
        ((10e9, 1e12, -1), "sample_rate"),
        ((np.nan, 1e12, RATE), "start_frequency"),
    ],
)
def test_an_impossible_sweep_is_named(waveform, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.from_sweeps(np.ones((48, SAMPLES)), TRACK, *waveform)


@pytest.mark.parametrize("chirp_rate", [2e11, -2e11], ids=["up", "down"])
def test_a_long_delay_moves_the_band_and_the_window_with_it(chirp_rate):
    """The longest delay is a quarter of the sweep."""
    echoes = sf.from_sweeps(beat((0.0, 3000.0, 0.0), 10e9, chirp_rate), TRACK, 10e9, chirp_rate, RATE)
    image = sf.focus(echoes, grid=sf.Grid.cartesian((0, 0), (2900, 3100), 0.5), window="hamming").compute()
    assert image.attrs["bandwidth"] == pytest.approx(20e6)
    assert image.attrs["center_frequency"] == pytest.approx(10e9 + chirp_rate * (49.9e-6 - 6000 / C), abs=1e4)
    cut = abs(image["image"].values.ravel())
    assert cut.max() == pytest.approx(1, abs=0.01)
    assert cut[:165].max() < 10 ** (-41 / 20)
