"""Stores of format version 1, which every later release must open and use. Never write them again.

All hold the simulated point below. The pulsed ones hold a point 1050 m from a 46 m track, 24 m along it.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import sarflow as sf
from physics import C, band, brightest, error_db, half_path, line, matched_sum, point_history

POINT, FREQUENCY, TRACK = np.array([0.2, 3.0, 0.0]), band(9e9, 6e8, 16), line((-0.3, 0, 1), (0.3, 0, 1), 24)
HISTORY = point_history(POINT, FREQUENCY, TRACK, reference=3.0)
PLACE = pytest.approx({"x": 0.2, "y": 3.0})
GRID = sf.Grid.cartesian((-0.2, 0.6), (2.4, 3.6), 0.1)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version-1")
    with zipfile.ZipFile(Path(__file__).with_name("version-1-stores.zip")) as archive:
        archive.extractall(folder)

    def stored(name, kind):
        dataset = sf.open(folder / f"{name}.zarr").compute()
        assert (dataset.attrs["sarflow_format"], dataset.attrs["sarflow_kind"]) == (1, kind)
        np.testing.assert_allclose(
            dataset["tx_position"][-1], (46, 0, 0) if name.endswith(("pulses", "map")) else TRACK[-1]
        )
        return dataset

    return stored


def focused(echoes):
    return sf.focus(echoes, "backprojection", GRID).compute()


def test_phase_history(stored):
    echoes = stored("phase-history", "phase_history")
    np.testing.assert_allclose(echoes["signal"], HISTORY, atol=1e-6)
    assert abs(focused(echoes)["image"][6, 4] - 1) < 0.01


def test_channels_whose_band_varies(stored):
    echoes = stored("phase-history-channels", "phase_history")
    expected = point_history(POINT, FREQUENCY + 1e6 * np.arange(24)[:, None], TRACK, TRACK + np.array([0, 0, 0.1]), 3.0)
    np.testing.assert_allclose(echoes["signal"].sel(channel="VV"), expected, atol=1e-6)
    np.testing.assert_allclose(focused(echoes)["image"][:, 6, 4], 1, atol=0.01)


def test_sweeps(stored):
    echoes, delay = stored("sweeps", "echoes"), 2 * half_path(POINT, TRACK)[:, None] / C
    beat = np.exp(-2j * np.pi * delay * (9e9 + 3e12 * (np.arange(16) / 1e5 - delay / 2)))
    np.testing.assert_allclose(echoes["signal"], beat, atol=1e-6)
    assert brightest(focused(echoes)) == PLACE


def test_pulses_and_their_image(stored):
    echoes, image = stored("pulses", "echoes"), stored("image-stripmap", "image")
    assert abs(echoes["signal"][12, 12]) == pytest.approx(1)
    for each in (sf.focus(echoes, "range-doppler"), image):
        assert brightest(each) == pytest.approx({"azimuth": 24, "range": 1050}, abs=0.1)


@pytest.mark.parametrize("kind", ["gaussian", "fast", "drop"])
def test_compressed_echoes(stored, kind):
    """The store holds only the seed of its sampling, so that seed must always give the same one."""
    few = stored(f"compressed-{kind}", "compressed")
    again = sf.compress(stored("phase-history", "phase_history"), 0.75, 0.75, seed=1, kind=kind)
    np.testing.assert_allclose(few["signal"], again["signal"], atol=1e-5)
    assert brightest(focused(few)) == PLACE


@pytest.mark.parametrize("name", ["image", "image-polar"])
def test_images_and_their_grids(stored, name):
    image = stored(name, "image")
    expected = matched_sum(HISTORY, sf.Grid.of(image).points(), FREQUENCY, TRACK, reference=3.0)
    assert error_db(image["image"].values, expected) < -50


def test_an_autofocus_result(stored):
    image = stored("autofocused", "image")
    assert np.std(image["phase_error"] - 2 * np.linspace(-1, 1, 24) ** 2) < 0.1
    assert image["cost"][-1] < image["cost"][0]
    assert brightest(image) == PLACE
    assert sf.metrics.entropy(image) < sf.metrics.entropy(focused(stored("phase-history", "phase_history"))) + 0.05


def test_a_recovered_image(stored):
    image = stored("recovered", "image")
    assert image["misfit"][-1] < image["misfit"][0]
    assert brightest(image) == PLACE
    np.testing.assert_allclose(sf.Grid.of(image).points(), GRID.points())
