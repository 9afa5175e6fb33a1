import numpy as np
import pytest

import sarflow as sf
from responses import sampled, turned


@pytest.fixture(scope="module")
def image(echoes):
    grid = sf.Grid.cartesian(x=(0, 5), y=(2, 5), spacing=0.25)
    return sf.focus(sf.open(echoes), grid=grid).compute()


def test_echoes(run, echoes):
    result = run("info", echoes)
    assert (result.status, result.err) == (0, "")
    for fact in (
        "phase history",
        "96 x 64 (pulse, sample)",
        "9.315 GHz",
        "monostatic, 60 m long, from (-30, -800, 600) to (30, -800, 600) m",
    ):
        assert fact in result.out


def test_bistatic_sweeps_of_two_channels(run):
    track = np.linspace((0, 0, 1), (2, 0, 1), 8)
    sweep = {"start_frequency": 77e9, "chirp_rate": 1e13, "sample_rate": 1e6}
    sf.save(sf.from_sweeps(np.ones((2, 8, 101), complex), track, rx_position=2 * track, **sweep), "raw.zarr")
    out = run("info", "raw.zarr").out
    for fact in (
        "raw echoes",
        "(channel, pulse, sample)",
        "77.5 GHz",
        "Transmitter  2 m",
        "Receiver     4 m",
    ):
        assert fact in out


def test_an_image(run, image):
    sf.save(image, "image.zarr")
    power = np.abs(image.image.values.astype(complex)) ** 2
    share = power / power.sum()
    out = run("info", "image.zarr").out
    for fact in (
        "x from 0 to 5 m in steps of 0.25",
        f"{-(share * np.log(share)).sum():.4f}",
        "x = 3 m, y = 4 m",
        "focus with backprojection",
        "9.315 GHz",
    ):
        assert fact in out


def test_each_channel_is_measured(run, image):
    pair = image.image.expand_dims(channel=2) * np.array([1, 0], np.float32)[:, None, None]
    sf.save(image.assign(image=pair), "pair.zarr")
    out = run("info", "pair.zarr").out
    assert "x = 3 m, y = 4 m" in out
    assert "every pixel is zero (channel 1)" in out


def test_a_missing_file_is_named(refused):
    assert "absent.zarr" in refused("info", "absent.zarr")


def with_pixels(image, pixels):
    return image.drop_dims(["x", "y"]).assign(image=pixels)


@pytest.mark.parametrize("angle", [0, 20])
def test_the_brightest_points_widths_and_sidelobes(run, image, angle):
    pixels = sampled(lambda y, x: np.prod(np.sinc(turned(y - 0.2, x - 0.1, angle)), axis=0))
    sf.save(with_pixels(image, pixels), "point.zarr")
    intensity = abs(pixels.values.astype(complex)) ** 2
    result = run("info", "point.zarr")
    assert result.err == ""
    assert f"{intensity.std() / intensity.mean():.4g}" in result.out
    assert result.out.count("width 0.886 m, PSLR -13.3 dB, ISLR -10.2 dB") == 2
    assert ("tilted 20.0 deg" in result.out) == bool(angle)


def test_a_point_that_cannot_be_measured_says_why(run, image):
    sf.save(image.sel(x=slice(0, 3)), "cut.zarr")
    result = run("info", "cut.zarr")
    assert (result.status, result.err) == (0, "")
    assert "runs over the edge" in result.out
