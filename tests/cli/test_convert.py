from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sarflow as sf

ORIGIN = "geo_origin=[48.1,11.3,620]"


@pytest.fixture
def image(run):
    sf.save(sf.from_image(np.arange(48).reshape(6, 8) * (1 + 2j)), "image.zarr")
    return "image.zarr"


def test_echoes_pass_through_cphd_and_back(run, echoes):
    assert run("convert", echoes, "a.cphd", "-w", ORIGIN)[:2] == (0, "Wrote a.cphd: 96 x 64 (pulse, sample)\n")
    assert run("convert", "a.cphd", "b.zarr", "--format", "cphd").status == 0
    before, after = sf.open(echoes), sf.open("b.zarr")
    np.testing.assert_allclose(after["signal"], before["signal"], atol=1e-4)
    np.testing.assert_allclose(after["tx_position"], before["tx_position"], atol=1e-5)


def test_an_image_is_copied_or_drawn(run, image):
    assert run("convert", image, "copy.zarr").status == 0
    xr.testing.assert_identical(sf.open("copy.zarr"), sf.open(image))
    assert run("convert", image, "a.png", "-w", "dynamic_range_db=20").status == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_format_that_cannot_hold_the_data_is_refused_with_those_that_can(refused, echoes, image):
    assert ".cphd" in refused("convert", echoes, "a.png")
    assert ".png" in refused("convert", image, "a.cphd")
    assert "Cannot tell the format" in refused("convert", image, "a.docx")
    assert not list(Path().glob("*a.*"))


@pytest.mark.parametrize("flag", ["-r", "-w"])
def test_options_reach_the_formats(refused, image, flag):
    assert "colour" in refused("convert", image, "a.zarr", flag, "colour=red")


def test_nothing_is_replaced_unasked_and_the_input_never(run, refused, echoes, image):
    assert "destroy the input" in refused("convert", image, f"./{image}", "--overwrite")
    assert "--overwrite" in refused("convert", echoes, image)
    assert "image" in sf.open(image)
    assert run("convert", echoes, image, "--overwrite").status == 0
    assert "signal" in sf.open(image)
