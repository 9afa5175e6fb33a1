"""What `Band` gives a focuser: the window's weights and the recorded ranges."""

import numpy as np
import pytest

import sarflow as sf
from physics import C, band, line
from sarflow._core.radar.phase_history import convert
from sarflow.plugin import Band, Window
from sarflow_plugins.sensors.fmcw import Deskew, FmcwOptions

TRACK = line((-1, 0, 0), (1, 0, 0), 3)


def deskewed_point(distance, rate):
    """The phase history of a unit scatterer, whose delay is up to a quarter of the sweep."""
    time, delay = np.arange(400) / 10e6, 2 * distance / C
    beat = np.exp(-2j * np.pi * delay * (10e9 + rate * (time - delay / 2)))
    sweep = {"start_frequency": 10e9, "chirp_rate": rate, "sample_rate": 10e6}
    echoes = sf.from_sweeps(np.tile(beat, (3, 1)), TRACK, **sweep, sign=-1)
    return convert(echoes, Deskew(FmcwOptions(**sweep, samples=400), 0.0, 10e6, 400))


@pytest.mark.parametrize("rate", [1e12, -1e12])
@pytest.mark.parametrize("distance", [150, 700, 1350])
def test_weights_keep_a_swept_echo_at_one_with_the_windows_sidelobes(distance, rate):
    echoes = deskewed_point(distance, rate)
    held, offsets = Band.of(echoes), np.linspace(0, 15, 301)
    assert held.lead == 100
    ranges = distance + offsets * C / (2 * held.bandwidth)
    matched = echoes["signal"].values[0] * np.exp(4j * np.pi / C * np.outer(ranges, echoes["frequency"].values))
    plain, tapered = (matched @ held.weights(window, distance) for window in (None, Window("hann")))
    assert plain[0] == pytest.approx(1, abs=0.02)
    assert tapered[0] == pytest.approx(1, abs=0.002)
    assert 20 * np.log10(abs(tapered[offsets > 2]).max()) == pytest.approx(-31.5, abs=0.3)


def test_weights_of_plain_phase_history_are_the_window():
    held = Band.of(sf.from_phase_history(np.ones((3, 40), complex), band(10e9, 1e9, 40), TRACK))
    hann = np.sin(np.pi * (np.arange(40) + 0.5) / 40) ** 2
    np.testing.assert_allclose(held.weights(Window("hann"), 3.0), hann / 20, atol=1e-12)


def test_a_pulse_holds_only_its_recorded_ranges_and_a_sweep_all():
    echoes = sf.from_phase_history(np.ones((3, 40), complex), band(10e9, 1e9, 40), TRACK, None, [100.0, 102, 104])
    ranges = np.tile([0.0, 99, 103, 1e6], (3, 1))
    assert Band.of(echoes).holds(ranges).all()
    echoes.attrs["recording"] = {"periodic": False, "range_window": [-2.0, 2.0]}
    assert Band.of(echoes).range_limits.tolist() == [[98, 100, 102], [102, 104, 106]]
    assert Band.of(echoes).holds(ranges).tolist() == [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0]]
