import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sarflow as sf

SCENE = np.zeros((64, 48))
SCENE[tuple(np.random.default_rng(0).integers(48, size=(2, 30)))] = 1


@pytest.fixture(scope="module")
def stores(echoes, tmp_path_factory):
    """Compressed stores of SCENE with a phase error, of the point, and of two channels; a damaged one; and others."""
    folder, point = tmp_path_factory.mktemp("compressed"), sf.open(echoes)
    raw = sf.simulate(SCENE, "airborne-x", phase_error={"model": "polynomial", "coefficients": [0, 0, 10]})
    pair = raw.assign(signal=raw["signal"] * xr.DataArray([1, 2], coords={"channel": ["HH", "VV"]}))
    few = sf.compress(raw, 0.75, 0.75, seed=3)
    datasets = {"few": few, "point": sf.compress(point), "pair": sf.compress(pair), "raw": raw, "image": sf.focus(raw)}
    for name, dataset in (datasets | {"cut": few.isel(measured_pulse=slice(9))}).items():
        sf.save(dataset, folder / f"{name}.zarr")
    return folder


@pytest.fixture
def focus(run, stores):
    def focus(name, options=""):
        result = run("focus", stores / f"{name}.zarr", "out.zarr", "--overwrite", *shlex.split(options))
        assert (result.status, result.err) == (0, "")
        return sf.open("out.zarr").compute(), result.out

    return focus


def rows(result):
    assert (result.status, result.err) == (0, "")
    return {label: text.strip() for label, _, text in (line.partition("  ") for line in result.out.splitlines())}


def test_info_gives_the_sampling_with_the_band_and_track_of_the_source(run, stores):
    few, raw = (rows(run("info", stores / name)) for name in ("few.zarr", "raw.zarr"))
    assert few["Kind"] == "compressed raw echoes"
    assert few["Shape"] == "48 x 36 (measured_pulse, measured_sample)"
    assert few["Sampling"] == "56.2% of 64 x 48 (pulse, sample), gaussian, seed 3"
    assert (few["Band"], few["Track"]) == (raw["Band"], raw["Track"])
    assert rows(run("info", stores / "point.zarr"))["Kind"] == "compressed phase history"


def test_info_refuses_data_that_does_not_match_its_sampling(refused, stores):
    assert "does not match its sampling" in refused("info", stores / "cut.zarr")


def test_zero_filling_is_announced_for_compressed_echoes_only(focus):
    assert "Zero-filled" in focus("few")[1]
    assert "Zero-filled" not in focus("raw")[1]


def test_recovery_autofocuses_unless_told_not_to(focus, run):
    alone, said = focus("few", "--recover mlrsd --autofocus none")
    assert "mlrsd, with no autofocus" in said
    assert not alone["phase_error"].any()
    joint, said = focus("few", "--recover mlrsd")
    assert "mlrsd, with fpa autofocus" in said
    assert "Zero-filled" not in said
    assert f"Autofocus: {rows(run('info', 'out.zarr'))['Autofocus']}" in said
    assert "nats of evidence" in said
    assert sf.metrics.psnr(joint, SCENE) > sf.metrics.psnr(alone, SCENE) + 10
    assert rows(run("info", "out.zarr"))["Recovery"].endswith(f"in {int(joint['iterations'])} rounds")


def test_each_channel_is_described(focus, run, stores):
    assert rows(run("info", stores / "pair.zarr"))["Shape"].startswith("2 x 45 x 34 (channel")
    image, said = focus("pair", "--recover fista -o iterations=4 --no-share-channels")
    assert image.history[-1]["options"]["autofocus"]["options"]["share_channels"] is False
    assert said.count("Autofocus: ") == 2
    assert "in 4 rounds (channel VV)" in run("info", "out.zarr").out


def test_each_option_reaches_the_first_plugin_that_has_it(focus):
    options = "--recover fista --autofocus fpa -o iterations=4 -o threshold=0.45 -o pulse-block=32 --window hann"
    image, _ = focus("point", f"{options} --x -3 9 --y 2 6 --spacing 0.2")
    focusing, recovery = (step["options"] for step in image.history[-2:])
    assert image["image"].shape == (21, 61)
    assert focusing.items() >= {"pulse_block": 32, "window": "hann"}.items()
    assert recovery["iterations"] == 4 != recovery["autofocus"]["options"]["iterations"]
    assert recovery["autofocus"]["options"]["threshold"] == 0.45


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("few", "--recover mlrds", "Did you mean 'mlrsd'"),
        ("few", "--recover mlrsd --autofocus fpaa", "Did you mean 'fpa'"),
        ("few", "--recover mlrsd -o level=3", "Did you mean 'levels'"),
        ("few", "--recover mlrsd --roi range=0:1", "Leave out --roi"),
        ("few", "--recover fista -o step=50", "diverged"),
        ("few", "--autofocus auto", "Add --recover"),
        ("raw", "--recover mlrsd", "needs compressed echoes"),
        ("image", "--recover mlrsd", "needs compressed echoes"),
    ],
)
def test_bad_requests_are_refused_and_nothing_is_written(refused, stores, name, options, cause):
    assert cause in refused("focus", stores / f"{name}.zarr", "out.zarr", *shlex.split(options))
    assert not list(Path().iterdir())
