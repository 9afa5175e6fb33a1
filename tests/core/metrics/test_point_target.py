import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import physics
import sarflow as sf
from responses import SINC_PSLR, SINC_WIDTH, hann, sampled, sinc_islr, turned


def pairs(low, high):
    return st.tuples(st.floats(low, high), st.floats(low, high))


def sinc(y, x):
    return np.sinc(y) * np.sinc(x)


def assert_is_sinc(result, position, cell=(1, 1)):
    for dim, place, size in zip(result.position, position, cell, strict=True):
        assert result.position[dim] == pytest.approx(place, abs=1e-3 * size)
        assert result.width[dim] == pytest.approx(SINC_WIDTH * size, rel=2e-3)
        assert result.pslr_db[dim] == pytest.approx(SINC_PSLR, abs=0.1)
        assert result.islr_db[dim] == pytest.approx(sinc_islr(), abs=0.1)


@settings(max_examples=40)
@given(octaves=pairs(0, 1), shift=pairs(-0.5, 0.5), carrier=pairs(-0.5, 0.5))
@example(octaves=(0, 0), shift=(0.5, 0.25), carrier=(0.5, -0.31))
@example(octaves=(1, 1), shift=(0.3, -0.5), carrier=(0.5, 0.123))
def test_a_sinc_at_any_sampling_offset_and_carrier(octaves, shift, carrier):
    step = 1 / (1.15 * (20 / 1.15) ** np.array(octaves))
    (y0, x0), (fy, fx) = step * shift, carrier / step
    image = sampled(
        lambda y, x: sinc(y - y0, x - x0) * np.exp(2j * np.pi * (fy * y + fx * x)), step, (10 / step + 20).astype(int)
    )
    result = sf.metrics.point_target(image)
    assert_is_sinc(result, (y0, x0))
    assert abs(result.peak) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("oversampling", "slide"), [(1.15, 0.1), (1.3, 0.2), (2, 0.5), (6, 1)])
@pytest.mark.parametrize("angle", [0, 35])
def test_a_carrier_that_slides_across_the_chip(oversampling, slide, angle):
    """`slide` is in bandwidths a cell: one over the number of cells that the aperture is long."""

    def response(y, x):
        return sinc(y - 0.2, x + 0.3) * np.exp(1j * np.pi * (slide * turned(y, x, angle)[0] ** 2 + 41.3 * y))

    assert_is_sinc(sf.metrics.point_target(sampled(response, [1 / oversampling] * 2, (70, 70))), (0.2, -0.3))


def test_a_lopsided_spectrum_keeps_its_position():
    f = physics.band(0.3, 1, 400)

    def response(y, x):
        return np.sinc(y) * (np.exp(2j * np.pi * np.outer(x - 0.37, f)) @ (f + 0.7))

    assert sf.metrics.point_target(sampled(response, (0.5, 1 / 1.15))).position["x"] == pytest.approx(0.37, abs=1e-3)


def test_the_peak_has_the_scatterers_phase():
    image = sampled(lambda y, x: (3 - 4j) * sinc(y - 0.2, x - 0.1) * np.exp(2j * (x - 0.1)))
    assert sf.metrics.point_target(image).peak == pytest.approx(3 - 4j, abs=5e-3)


def test_a_hann_window():
    result = sf.metrics.point_target(sampled(lambda y, x: hann(y - 0.3) * np.sinc(x), (0.8, 0.8)))
    assert result.width["y"] == pytest.approx(1.4406, rel=2e-3)
    assert result.pslr_db["y"] == pytest.approx(-31.47, abs=0.1)


def test_the_extent_sets_the_integrated_ratio():
    result = sf.metrics.point_target(sampled(sinc), extent=4)
    assert result.islr_db["x"] == pytest.approx(sinc_islr(4), abs=0.02)


@given(angle=st.floats(-30, 30), skew=st.floats(-12, 12), ratio=st.floats(0.6, 2.5))
def test_cuts_follow_rotated_and_skewed_arms(angle, skew, ratio):
    def response(y, x):
        along, across = turned(y - 0.1, x - 0.2, angle)
        return sinc(across / np.cos(np.radians(skew)) / ratio, along + across * np.tan(np.radians(skew)))

    result = sf.metrics.point_target(sampled(response, (0.35, 0.35), (80, 80)), align=True)
    assert_is_sinc(result, (0.1, 0.2), (ratio, 1))
    assert result.tilt_deg == pytest.approx({"x": angle, "y": angle + skew}, abs=0.2)


def test_a_response_without_arms_is_not_aligned():
    image = sampled(lambda y, x: np.sinc(np.hypot(y, x)) / (1 + y**2 + x**2), (0.2, 0.2), (60, 60))
    with pytest.warns(sf.SarflowWarning, match="no clear sidelobe arms"):
        assert sf.metrics.point_target(image, align=True).tilt_deg == {"y": 0, "x": 0}


@pytest.mark.parametrize(
    ("grid", "place"),
    [
        (sf.Grid.cartesian(x=(-2, 2), y=(5, 11), spacing=(0.07, 0.11)), {"y": 8.03, "x": 0}),
        (sf.Grid.polar(range=(5, 11), bearing_deg=(75, 105), shape=(48, 48)), {"bearing": 90, "range": 8.03}),
    ],
)
def test_a_backprojected_point_at_near_range(grid, place):
    frequency, track = physics.band(10e9, 1e9, 128), physics.line((-0.5, 0, 0), (0.5, 0, 0), 101)
    signal = physics.point_history((0, 8.03, 0), frequency, track)
    result = sf.metrics.point_target(sf.focus(sf.from_phase_history(signal, frequency, track), grid=grid).compute())
    angle = physics.C / 10e9 / (2 * 1.01)
    cells = {"y": physics.C / 2e9, "range": physics.C / 2e9, "x": angle * 8.03, "bearing": np.degrees(angle)}
    for dim, value in place.items():
        assert result.position[dim] == pytest.approx(value, abs=2e-3 * cells[dim])
        assert result.width[dim] == pytest.approx(SINC_WIDTH * cells[dim], rel=0.01)


def test_every_container_and_layout_agrees():
    image = sampled(lambda y, x: sinc(y - 0.2, (x + 1.1) / 1.5))
    forms = (image.T, image[::-1, ::-1], image.chunk(17).to_dataset(name="image"), image.expand_dims("channel"))
    for form in (*forms, image.astype(complex) * 1e200, image.astype(complex) * 1e-200, image.real):
        assert_is_sinc(sf.metrics.point_target(form), (0.2, -1.1), (1, 1.5))
    bare = sf.metrics.point_target(image.values, near=(41, 37))
    assert list(bare.position) == ["azimuth", "range"]
    assert_is_sinc(bare, (40.4, 37.8), (2, 3))


def test_near_climbs_to_a_weak_point_and_reads_only_its_chip():
    image = sampled(lambda y, x: sinc(y - 30, x - 30) + 3 * hann(y + 30) * hann(x + 30), (0.2, 0.2), (300, 300))
    read = set()

    def note(chunk, block_id=None):
        read.add(block_id)
        return chunk

    lazy = image.copy(data=da.from_array(image.values, 150).map_blocks(note, meta=np.empty((0, 0), np.complex64)))
    assert_is_sinc(sf.metrics.point_target(lazy, near={"x": 32.4, "y": 30}), (30, 30))
    assert read == {(2, 2), (2, 3), (3, 2), (3, 3)}


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (sampled(sinc)[:, 32:], "ends the x cut"),
        (sampled(sinc, (0.1, 0.1), (100, 8)), "before its first sidelobe"),
        (sampled(lambda y, x: sinc(y - 0.4, x), (1, 0.5)), "along y has no gap"),
    ],
)
def test_doubtful_figures_come_with_a_warning(image, cause):
    with pytest.warns(sf.SarflowWarning, match=cause):
        sf.metrics.point_target(image)


def test_a_brighter_neighbour_is_named():
    with pytest.warns(sf.SarflowWarning, match="brighter point lies on the x cut"):
        sf.metrics.point_target(sampled(lambda y, x: sinc(y, x) + 2 * sinc(y, x - 7)), near={"x": 0, "y": 0})


@pytest.mark.parametrize("measure", [sf.metrics.point_target, sf.metrics.psf_shape, sf.metrics.ghost_ratio])
@pytest.mark.parametrize(
    ("image", "near", "cause"),
    [
        (np.zeros((9, 9)), None, "every pixel is zero"),
        (np.ones((9, 9)), None, "edge"),
        (np.ones((9, 9)), (4, 4), "edge"),
        (np.full((9, 9), np.nan), None, "NaN"),
        (np.ones(9), None, "two dimensions"),
        (sampled(sinc)[40:], None, "edge"),
        (sampled(sinc, (0.1, 0.1)).values[38:], None, "edge"),
        (sampled(sinc).expand_dims(channel=2), None, r"isel\(channel=0\)"),
        (sampled(sinc).drop_isel(x=3), None, "evenly spaced"),
        (sampled(sinc), (0, 0), "bare pair"),
        (sampled(sinc), {"x": 0}, "both"),
        (sampled(sinc), {"x": 0, "y": 99}, "outside"),
        (xr.Dataset(), None, "sf.focus"),
    ],
)
def test_what_cannot_be_measured_names_the_cause(measure, image, near, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        measure(image, near)
