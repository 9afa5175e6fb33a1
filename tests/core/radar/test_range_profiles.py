import numpy as np
import pytest

import sarflow as sf
from physics import C, band, error_db, half_path, line, noise, point_history
from sarflow._core.radar.range_profiles import RangeProfiles

TRACK, WEIGHTS = line((-5, -200, 80), (5, -200, 80), 12), np.hanning(66)[1:-1]
POINTS = np.random.default_rng(0).uniform((-30, -30, 0), (30, 30, 5), (40, 3))
SIGNAL, REFERENCE = noise((12, 64)), half_path(np.zeros(3), TRACK)


def summed(frequency, rx=None):
    filters = np.array([point_history(point, frequency, TRACK, rx, REFERENCE).conj() for point in POINTS])
    return (filters * SIGNAL @ WEIGHTS).T


@pytest.mark.parametrize("rx", [None, line((90, -150, 30), (95, -140, 30), 12)], ids=["monostatic", "bistatic"])
@pytest.mark.parametrize("width", [200e6, -200e6])
def test_against_the_sum_over_frequency(width, rx):
    frequency = band(9.6e9, width, 64)
    echoes = sf.from_phase_history(SIGNAL, frequency, TRACK, rx, REFERENCE)
    assert error_db(RangeProfiles.of(echoes, WEIGHTS).at(POINTS), summed(frequency, rx)) < -60


def test_ranges_that_a_pulse_did_not_record_are_zero():
    frequency = band(9.6e9, 200e6, 64)
    echoes = sf.from_phase_history(SIGNAL, frequency, TRACK, None, REFERENCE)
    echoes.attrs["recording"] = {"range_window": [-10, 15], "periodic": False}
    excess = np.array([half_path(point, TRACK) - REFERENCE for point in POINTS]).T
    is_recorded, values = (excess >= -10) & (excess <= 15), RangeProfiles.of(echoes, WEIGHTS).at(POINTS)
    assert 0.2 < is_recorded.mean() < 0.8
    assert not values[~is_recorded].any()
    assert error_db(values, summed(frequency) * is_recorded) < -60


@pytest.mark.parametrize("rate", [2e11, -2e11])
def test_an_antenna_that_moves_during_its_sweep(rate):
    frequency, velocity = band(9.6e9, np.sign(rate) * 200e6, 64), np.array([20.0, 5, 0])
    echoes = sf.from_phase_history(SIGNAL, frequency, TRACK, None, REFERENCE)
    echoes = echoes.assign(
        dict.fromkeys(("tx_velocity", "rx_velocity"), (("pulse", "xyz"), np.tile(velocity, (12, 1))))
    )
    echoes.attrs["recording"] = {"chirp_rate": rate, "position_frequency": 9.58e9}
    antenna = TRACK[:, None] + np.outer((frequency - 9.58e9) / rate, velocity)
    excess = np.array([half_path(point, antenna) - REFERENCE[:, None] for point in POINTS])
    truth = (np.exp(4j * np.pi / C * frequency * excess) * SIGNAL @ WEIGHTS).T
    assert (
        error_db(RangeProfiles.of(echoes, WEIGHTS).at(POINTS), truth) < -45 < -10 < error_db(summed(frequency), truth)
    )
