"""An image's attributes say how its spectrum is weighted, and its history is only a record.

The stores come from the first release, which had no such attributes. Never write them again. Each holds a unit point,
focused with a Hann window.
"""

import zipfile
from pathlib import Path

import pytest
import xarray as xr

import sarflow as sf

GRID = sf.Grid.cartesian((-8, 8), (-8, 8), 0.4)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windowed")
    with zipfile.ZipFile(Path(__file__).parents[1] / "io/version-1-windowed-stores.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def echoes():
    return sf.simulate([(0, 0, 0)], "bistatic-x-fmcw", pulses=64, prf=250, geometry={"baseline": [60, 150]})


def forgetful(image):
    return image.assign_attrs(history=[])


def peak(image):
    return float(abs(image["image"]).max())


OPENERS = {
    "sarflow": sf.open,
    "cleared": lambda path: forgetful(sf.open(path)),
    "xarray": xr.open_zarr,
    "xarray-then-a-verb": lambda path: forgetful(sf.autofocus(xr.open_zarr(path), "pga", require_evidence=False)),
    "xarray-then-saved": lambda path: (
        sf.save(xr.open_zarr(path), copy := path.with_suffix(".copy.zarr"), overwrite=True)
        or forgetful(xr.open_zarr(copy))
    ),
}


@pytest.mark.parametrize("opened", OPENERS.values(), ids=OPENERS)
def test_stores_of_the_first_release(stores, opened):
    assert peak(sf.regularize(opened(stores / "hann.zarr"))) == pytest.approx(1, abs=0.05)
    with pytest.raises(sf.SarflowError, match="regularized already"):
        sf.regularize(opened(stores / "regularized.zarr"))


def test_a_window_that_nothing_states_is_warned_of(stores):
    with pytest.warns(sf.SarflowWarning, match="does not state the window"):
        sf.regularize(forgetful(xr.open_zarr(stores / "hann.zarr")))
    with pytest.raises(sf.SarflowError, match="regularized already"):
        sf.regularize(forgetful(xr.open_zarr(stores / "regularized.zarr")))


@pytest.mark.parametrize("history", [[], None, [{"step": "focus", "options": {}}, {"step": "regularize"}]])
def test_the_history_has_no_effect(echoes, history):
    image = sf.focus(echoes, grid=GRID, window="hann")
    assert peak(sf.regularize(image.assign_attrs(history=history))) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("window", "stated"), [(None, "none"), (("taylor", 30), "taylor:30")])
def test_every_verb_keeps_the_state(echoes, window, stated):
    image = forgetful(sf.focus(echoes, grid=GRID, window=window))
    plain = [
        image,
        sf.autofocus(image.isel(channel=0)),
        sf.autofocus(echoes, grid=GRID, window=window),
        sf.recover(sf.compress(echoes), grid=GRID, window=window),
        sf.combine(image),
    ]
    even = forgetful(sf.regularize(image))
    regularized = [even, sf.autofocus(even.isel(channel=0)), sf.combine(even, coherent=True)]
    assert [each.attrs["window"] for each in plain + regularized] == [stated] * 8
    assert [each.attrs.get("regularized", False) for each in plain + regularized] == [False] * 5 + [True] * 3
