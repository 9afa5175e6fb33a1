import dask
import numpy as np
import pytest
import xarray as xr

import sarflow as sf
from blur import GRID, correlation, smooth_error, spotlight, with_error
from physics import C, error_db, half_path, line, noise
from sarflow.testing._autofocuser import off_track
from sarflow.testing._scenes import low_flight
from sarflow_plugins.autofocusers.track import Track

ERROR = smooth_error(128)
SCENE = np.zeros((64, 48))
SCENE[tuple(np.random.default_rng(0).integers(48, size=(2, 30)))] = 1
QUADRATIC = {"model": "polynomial", "coefficients": [0, 0, 10]}


@pytest.fixture(scope="module")
def blurred():
    return with_error(spotlight(), ERROR)


@pytest.fixture(scope="module")
def result(blurred):
    return sf.autofocus(blurred, grid=GRID).compute()


def in_channels(echoes, **gains):
    return echoes.assign(signal=echoes["signal"] * xr.DataArray(list(gains.values()), {"channel": list(gains)}))


def test_each_pulse_is_turned_back_and_focuses_to_the_result(blurred, result):
    corrected = sf.correct(blurred, result)
    expected = blurred["signal"].values * np.exp(-1j * result["phase_error"].values)[:, None]
    assert error_db(corrected["signal"].values, expected) < -120
    assert error_db(sf.focus(corrected, grid=GRID)["image"].values, result["image"].values) < -90
    assert corrected.attrs["history"][-1]["options"]["estimate"]["plugin"] == "auto"


def test_a_stored_result_serves_another_grid_lazily(blurred, result, tmp_path):
    sf.save(result, tmp_path / "result.zarr")
    stored = sf.open(tmp_path / "result.zarr")
    with dask.config.set(scheduler=lambda *arguments, **options: pytest.fail("computed")):
        corrected = sf.correct(blurred, stored)
    sf.save(corrected, tmp_path / "echoes.zarr")
    grid = sf.Grid.polar((892, 908), (89.5, 90.5), (64, 48), origin=(0, -900, 0))
    image, sharp = (sf.focus(each, grid=grid).compute() for each in (sf.open(tmp_path / "echoes.zarr"), spotlight()))
    assert correlation(image, sharp) > 0.98 > 0.8 > correlation(sf.focus(blurred, grid=grid), sharp)


def test_one_estimate_serves_every_channel(blurred, result):
    corrected = sf.correct(in_channels(blurred, HH=1, VV=2j), result)["signal"]
    assert error_db(corrected.sel(channel="VV").values, 2j * sf.correct(blurred, result)["signal"].values) < -120


def test_channels_are_matched_by_name(blurred, result):
    pair = result.assign(phase_error=result["phase_error"] * xr.DataArray([1, 0], {"channel": ["VV", "HH"]}))
    echoes = in_channels(blurred, HH=1, VV=1)
    corrected = sf.correct(echoes, pair)["signal"].compute()
    assert error_db(corrected.sel(channel="HH").values, blurred["signal"].values) < -120
    assert error_db(corrected.sel(channel="VV").values, sf.correct(blurred, result)["signal"].values) < -120
    np.testing.assert_array_equal(sf.correct(echoes.sel(channel="VV"), pair)["signal"], corrected.sel(channel="VV"))
    with pytest.raises(sf.SarflowError, match="Choose the one"):
        sf.correct(in_channels(blurred, HV=1, VV=1), pair)


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_raw_sweeps_real_or_complex(part):
    track, time, rate = line((-0.5, 0, 0), (0.5, 0, 0), 128), np.arange(128) / 1e6, 4e12
    points = [(0.3, 6, 0), (-0.5, 8, 0), (0.8, 10, 0), (0, 12, 0), (-1, 14, 0)]
    delays = [2 * half_path(np.array(point), track)[:, None] / C for point in points]
    beat = sum(np.exp(2j * np.pi * (6e9 + rate * time - rate * delay / 2) * delay) for delay in delays)
    sharp, raw = (
        sf.from_sweeps(part(beat * np.exp(1j * error)[:, None] + 0.1 * noise(beat.shape)), track, 6e9, rate, 1e6)
        for error in (0 * ERROR, ERROR / 3)
    )
    grid = sf.Grid.cartesian((-2, 2), (5, 15), 0.1)
    result = sf.autofocus(raw, grid=grid).compute()
    image = sf.focus(sf.correct(raw, result), grid=grid).compute()
    assert error_db(image["image"].values, result["image"].values) < -90
    assert correlation(image, sf.focus(sharp, grid=grid)) > 0.98


def test_an_estimate_over_doppler():
    raw = sf.simulate(SCENE, "airborne-x", phase_error=QUADRATIC)
    result = sf.autofocus(raw).compute()
    assert result["phase_error"].dims == ("doppler",)
    assert result["phase_error"].std() > 1
    assert error_db(sf.focus(sf.correct(raw, result))["image"].values, result["image"].values) < -80
    thinned = sf.autofocus(sf.focus(raw).isel(azimuth=slice(None, None, 2)))
    for other in (thinned, result.assign_attrs(azimuth_carrier=[[0, 1.0]])):
        with pytest.raises(sf.SarflowError, match="no one phase"):
            sf.correct(raw, other)


def test_an_estimate_from_recovery():
    raw = sf.simulate(SCENE, "airborne-x", phase_error=QUADRATIC)
    result = sf.recover(sf.compress(raw, 0.75, 0.75, seed=3)).compute()
    assert correlation(sf.focus(sf.correct(raw, result)), SCENE) > 0.9 > 0.7 > correlation(sf.focus(raw), SCENE)


def test_another_slice_of_the_same_track_is_warned_of(blurred, result):
    with pytest.warns(sf.SarflowWarning, match="pulse 62 was sent from where pulse 59"):
        sf.correct(blurred.isel(pulse=slice(3, None)), result.isel(pulse=slice(-3)))


def test_an_estimate_that_is_applied_twice_is_warned_of(blurred, result):
    with pytest.warns(sf.SarflowWarning, match="after 0 earlier corrections, but these echoes have had 1"):
        sf.correct(sf.correct(blurred, result), result)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda e, r: (r, e), "correct needs raw echoes or phase history"),
        (lambda e, r: (sf.compress(e), r), "holds compressed echoes"),
        (lambda e, r: (e, r["phase_error"]), "not DataArray"),
        (lambda e, r: (e, sf.focus(e, grid=GRID)), "no phase_error"),
        (lambda e, r: (e, sf.autofocus(r)), "runs over doppler"),
        (lambda e, r: (e, r.assign(phase_error=r["phase_error"] * r["x"])), "runs over pulse and x"),
        (lambda e, r: (e.isel(pulse=slice(100)), r), "128 pulses, but the echoes have 100"),
        (lambda e, r: (e.assign(rx_position=e["rx_position"] + 50), r), "its rx_position"),
        (lambda e, r: (e.isel(pulse=slice(19, None, -1)), r.isel(pulse=slice(20))), "same order"),
    ],
)
def test_what_does_not_belong_together_is_refused(blurred, result, spoil, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.correct(*spoil(blurred, result))


def test_a_lazy_track_stays_lazy_and_is_estimated_for_all_channels_at_once(monkeypatch):
    calls, estimate, scene = [], Track.estimate_track, off_track(low_flight())
    monkeypatch.setattr(Track, "estimate_track", lambda *arguments: calls.append(1) or estimate(*arguments))
    echoes = in_channels(scene.data, HH=1, VV=1)
    result = sf.autofocus(echoes, "track", require_evidence=False)
    corrected = sf.correct(echoes, result)
    assert not calls
    image = sf.combine(sf.focus(corrected), coherent=True)
    assert len(calls) == 1
    assert correlation(image, scene.truth) > 0.99
    assert correlation(sf.combine(result), scene.truth) > 0.99


def test_a_corrected_track_takes_a_second_estimate_but_not_the_first_again():
    echoes = off_track(low_flight()).data
    error = echoes["tx_position"] - low_flight().data["tx_position"]
    echoes = echoes.assign(true_position_error=error)
    first = sf.autofocus(echoes, "track", require_evidence=False).compute()
    once = sf.correct(echoes, first)
    twice = sf.correct(once, sf.autofocus(once, "track", require_evidence=False))
    left = twice["tx_position"] - low_flight().data["tx_position"]
    assert left.std() < error.std() / 10
    np.testing.assert_allclose(twice["true_position_error"], left, atol=1e-12)
    with pytest.warns(sf.SarflowWarning, match="Apply each result once"):
        sf.correct(once, first)
    assert "position_error" not in sf.autofocus(first, "pga", require_evidence=False)
