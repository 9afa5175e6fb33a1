"""Every focuser with every autofocuser and every recoverer, and those with each other. Each pair works or says why."""

import functools

import numpy as np
import pytest

import sarflow as sf
import scanning
from sarflow._core.registry import registry
from sarflow.plugin import Autofocuser, Focuser, Recoverer

FOCUSERS, AUTOFOCUSERS, RECOVERERS = (
    [entry.plugin.name for entry in registry().of_kind(kind)] for kind in (Focuser, Autofocuser, Recoverer)
)
POINTS = [(2.4, 1.2, 0, 1), (-4.4, 6.8, 0, 0.7j), (3.2, -5.6, 0, -0.6), (-1.6, -2.4, 0, 0.5)]
CHIRP = {"carrier": 9.6e9, "chirp_rate": 5e14, "pulse_length": 2e-7, "sample_rate": 120e6, "near_range": 1975}
STRIP = {
    "sensor": {"name": "pulsed", "samples": 56, **CHIRP},
    "geometry": {"name": "linear", "speed": 100, "range": 2000, "beamwidth_deg": 0.9},
    "prf": 200,
    "pulses": 96,
}
GRID = sf.Grid.cartesian((-12, 11.5), (-10, 10), (0.5, 1))
POLAR = sf.Grid.polar(range=(80, 120), bearing_deg=(-8, 8), shape=(65, 61))
ERROR = 8 * np.linspace(-1, 1, 96) ** 2


def grid_for(focuser, grid=GRID):
    return grid if registry().find(Focuser, focuser).plugin.uses_grid else None


@functools.cache
def strip(focuser, is_blurred):
    """One stripmap suits them all. Its error is over pulses or Doppler bins, as the focuser's operator takes it."""
    sharp = sf.simulate(POINTS, STRIP, snr_db=15)
    over = "doppler" if sf.operator(sharp, focuser, grid_for(focuser)).error_in_doppler else "pulse"
    return (
        sf.simulate(POINTS, STRIP, snr_db=15, phase_error=ERROR, phase_error_over=over) if is_blurred else sharp
    ).compute()


def distance(image, truth):
    return sf.metrics.nmse(image.compute(scheduler="synchronous"), truth)


@functools.cache
def focused(focuser, is_blurred):
    return sf.focus(strip(focuser, is_blurred), focuser, grid_for(focuser)).compute()


@pytest.mark.parametrize("autofocuser", [name for name in AUTOFOCUSERS if name != "mea-2d"])
@pytest.mark.parametrize("focuser", FOCUSERS)
def test_focuser_with_autofocuser(focuser, autofocuser):
    truth, blurred = focused(focuser, False), focused(focuser, True)
    result = sf.autofocus(strip(focuser, True), autofocuser, focuser=focuser, grid=grid_for(focuser)).compute()
    least, before, after = map(sf.metrics.entropy, (truth, blurred, result))
    assert after - least < (before - least) / 4
    assert distance(result, truth) < distance(blurred, truth)


@pytest.mark.parametrize("focuser", FOCUSERS)
def test_focuser_with_autofocus_over_bearing(focuser):
    if grid_for(focuser) is None:
        # An error that depends on bearing needs pixels that have one.
        with pytest.raises(sf.SarflowError, match="a phase for each bearing"):
            sf.autofocus(strip(focuser, True), "mea-2d", focuser=focuser)
        return
    sharp, blurred = (scanning.scan(scanning.targets(0), sigma) for sigma in (0, 0.005))
    truth = sf.focus(sharp, focuser, POLAR).compute()
    result = sf.autofocus(blurred, "mea-2d", focuser=focuser, grid=POLAR, iterations=3)
    assert distance(result, truth) < distance(sf.focus(blurred, focuser, POLAR), truth) / 4


@pytest.mark.parametrize("recoverer", RECOVERERS)
@pytest.mark.parametrize("focuser", FOCUSERS)
def test_focuser_with_recoverer(focuser, recoverer):
    few, grid, truth = sf.compress(strip(focuser, False)), grid_for(focuser), focused(focuser, False)
    result = sf.recover(few, recoverer, None, focuser=focuser, grid=grid, iterations=30)
    assert distance(result, truth) < distance(sf.focus(few, focuser, grid), truth) / 4


@pytest.mark.parametrize("autofocuser", AUTOFOCUSERS)
@pytest.mark.parametrize("recoverer", RECOVERERS)
def test_recoverer_with_autofocuser(recoverer, autofocuser):
    few = sf.compress(strip("range-doppler", True))
    if autofocuser == "mea-2d":
        with pytest.raises(sf.SarflowError, match="compressed echoes have mixed"):
            sf.recover(few, recoverer, autofocuser)
        return
    # Perfect recovery without autofocus would give the blurred image.
    truth, blurred = (focused("range-doppler", is_blurred) for is_blurred in (False, True))
    assert distance(sf.recover(few, recoverer, autofocuser, iterations=36), truth) < distance(blurred, truth) / 4


def test_the_example_plugin_is_among_them():
    pytest.importorskip("sarflow_example", reason="install plugins/sarflow-example")
    assert "map-drift" in AUTOFOCUSERS
