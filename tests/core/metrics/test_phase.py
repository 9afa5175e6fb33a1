import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sarflow as sf

PULSES = np.arange(300)
WHITE = np.random.default_rng(0).uniform(-np.pi, np.pi, 300)
RIPPLE = 0.4 * np.sin(PULSES / 9)


def detrended_rms(phase, at=PULSES, weights=None):
    line = np.polyfit(at, phase, 1, w=None if weights is None else np.sqrt(weights))
    return np.sqrt(np.average((phase - np.polyval(line, at)) ** 2, weights=weights))


@given(slope=st.floats(-7, 7), constant=st.floats(-7, 7), size=st.floats(0, 4))
def test_wrapped_white_phases_with_any_line(slope, constant, size):
    estimate = np.angle(np.exp(1j * (WHITE + size * RIPPLE + constant + slope * PULSES)))
    assert sf.metrics.phase_residual(estimate, WHITE) == pytest.approx(detrended_rms(size * RIPPLE), abs=1e-9)


def test_unrelated_phases_level_off():
    assert 1.55 < sf.metrics.phase_residual(WHITE, 0 * WHITE) < np.pi / np.sqrt(3)


def test_weights_silence_empty_pulses():
    weights = np.where(PULSES < 100, 0, PULSES)
    estimate = np.where(weights, RIPPLE + PULSES, WHITE)
    expected = detrended_rms(RIPPLE, weights=weights)
    assert sf.metrics.phase_residual(estimate, 0 * WHITE, weights) == pytest.approx(expected)


@pytest.mark.parametrize(("dim", "at"), [("doppler", np.fft.fftfreq(300)), ("pulse", PULSES * 10 // 7)])
def test_the_line_follows_the_coordinate(dim, at):
    result = xr.Dataset({"phase_error": (dim, WHITE + RIPPLE + 21.5 * at)}, {dim: at})
    assert sf.metrics.phase_residual(result, WHITE) == pytest.approx(detrended_rms(RIPPLE, at))


def test_each_bearing_has_its_own_line():
    table = xr.DataArray([RIPPLE + PULSES, 2 - PULSES], dims=("bearing", "pulse"))
    assert sf.metrics.phase_residual(table, 0 * table.T) == pytest.approx(detrended_rms(RIPPLE) / np.sqrt(2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((WHITE, WHITE[1:]), "shape"),
        ((WHITE * 1j, WHITE), "real numbers"),
        ((WHITE, WHITE * np.nan), "NaN"),
        ((WHITE, WHITE, WHITE), "negative"),
        ((xr.Dataset(), WHITE), "sf.autofocus"),
        ((xr.DataArray(WHITE, dims="pulse"), xr.DataArray(WHITE, dims="doppler")), "must lie on"),
        ((xr.DataArray(WHITE, {"pulse": PULSES}), xr.DataArray(WHITE, {"pulse": PULSES + 1})), "same coordinates"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.metrics.phase_residual(*arguments)
