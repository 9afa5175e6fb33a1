import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sarflow as sf

ERROR = 6 * (np.linspace(-1, 1, 96) ** 2 - 1 / 3)
GRID = "--x -3 9 --y 2 6 --spacing 0.2"
PIXELS = sf.Grid.cartesian(x=(-3, 9), y=(2, 6), spacing=0.2)


@pytest.fixture(scope="module")
def blurred(echoes, tmp_path_factory):
    """A folder with echoes.zarr, which carries ERROR, and image.zarr, their image."""
    folder, raw = tmp_path_factory.mktemp("blurred"), sf.open(echoes)
    raw["signal"] = raw.signal * xr.DataArray(np.exp(1j * ERROR).astype(np.complex64), dims="pulse")
    sf.save(raw, folder / "echoes.zarr")
    sf.save(sf.focus(raw, grid=PIXELS), folder / "image.zarr")
    return folder


@pytest.fixture
def autofocus(run, blurred):
    def autofocus(name, options):
        result = run("focus", blurred / name, "out.zarr", *shlex.split(options))
        assert (result.status, result.err) == (0, "")
        return sf.open("out.zarr").compute()

    return autofocus


def test_echoes_lose_their_error_and_info_tells_of_it(autofocus, run):
    image = autofocus("echoes.zarr", f"{GRID} --autofocus auto")
    assert sf.metrics.phase_residual(image, ERROR) < 0.15
    (row,) = (line for line in run("info", "out.zarr").out.splitlines() if line.startswith("Phase error"))
    assert float(row.split()[2]) == pytest.approx(ERROR.std(), rel=0.1)
    assert "96 (pulse)" in row


def test_a_stored_image_is_sharpened(autofocus, blurred, echoes):
    image = autofocus("image.zarr", "--autofocus auto")
    sharp = sf.metrics.entropy(sf.focus(sf.open(echoes), grid=PIXELS))
    assert sf.metrics.entropy(sf.open(blurred / "image.zarr")) > sharp + 1
    assert sf.metrics.entropy(image) == pytest.approx(sharp, abs=0.1)
    assert image.phase_error.dims == ("doppler",)


def test_each_option_reaches_the_plugin_that_has_it(autofocus):
    options = "--autofocus fpa -o iterations=3 -o pulse-block=32 --roi x=-1:7 --max-pixels 5000 --window hamming"
    steps = {step["plugin"]: step["options"] for step in autofocus("echoes.zarr", f"{GRID} {options}").history[-2:]}
    assert steps["backprojection"].items() >= {"pulse_block": 32, "window": "hamming"}.items()
    assert steps["fpa"].items() >= {"iterations": 3, "max_pixels": 5000}.items()
    assert steps["fpa"]["roi"]["x"] == pytest.approx([-1, 7], abs=0.21)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("echoes", "--autofocus abwmea", "Did you mean 'abw-mea'"),
        ("echoes", "--autofocus mea -o iteration=3", "Did you mean 'iterations'"),
        ("echoes", "--autofocus mea -o iterations=-3", "iterations"),
        ("echoes", "--roi x=0:1", "Add --autofocus"),
        ("echoes", "--autofocus auto --roi x=0", "DIM=MIN:MAX"),
        ("echoes", "--autofocus auto --roi x=0:1 --roi x=2:3", "twice"),
        ("echoes", "--autofocus auto --roi z=0:1", "dimension 'z'"),
        ("echoes", "--autofocus auto --max-pixels 0", "max_pixels"),
        ("image", "", "--autofocus auto"),
        ("image", "--autofocus auto --spacing 1 --window hann", "--spacing and --window"),
        ("image", "--autofocus mea -o pulse_block=8", "Unknown option 'pulse_block'"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(refused, blurred, name, options, cause):
    assert cause in refused("focus", blurred / f"{name}.zarr", "out.png", *shlex.split(options))
    assert not list(Path().iterdir())
