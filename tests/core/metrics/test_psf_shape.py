import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sarflow as sf
from responses import SINC_WIDTH, sampled, turned


def ellipse(y, x, major, minor, angle):
    along, across = turned(y, x, angle)
    return 0.25 ** ((along / major) ** 2 + (across / minor) ** 2)


@given(ratio=st.floats(1.05, 6), angle=st.floats(0, 180), threshold=st.floats(-25, -3), carrier=st.floats(0, 20))
def test_an_elliptical_lobe_on_oblong_pixels(ratio, angle, threshold, carrier):
    image = sampled(lambda y, x: ellipse(y - 0.1, x, ratio, 1, angle) * np.exp(1j * carrier * x), (0.2, 0.3), (60, 50))
    shape = sf.metrics.psf_shape(image, threshold_db=threshold)
    assert (shape.anisotropy, shape.major_width, shape.minor_width) == pytest.approx((ratio, ratio, 1), rel=3e-3)
    assert 0 <= shape.orientation_deg < 180
    assert abs((shape.orientation_deg - angle + 90) % 180 - 90) < 0.3


@pytest.mark.parametrize("angle", [0, 20, 45])
def test_a_square_sinc_is_round(angle):
    shape = sf.metrics.psf_shape(sampled(lambda y, x: np.prod(np.sinc(turned(y - 0.2, x, angle)), axis=0), (0.3, 0.5)))
    assert shape.anisotropy == pytest.approx(1, abs=1e-3)
    assert np.isnan(shape.orientation_deg)


def test_only_the_connected_lobe_counts():
    image = sampled(lambda y, x: np.sinc(y / 2 - 0.1) * np.sinc(x - 0.3), (1.7, 0.85))
    shape = sf.metrics.psf_shape(image, threshold_db=-16)
    assert (shape.anisotropy, shape.minor_width) == pytest.approx((2, SINC_WIDTH), rel=5e-3)
    assert shape.orientation_deg == pytest.approx(90, abs=0.1)


def test_a_polar_image_is_measured_on_the_ground():
    bearing, distance = np.linspace(25, 35, 90), np.linspace(90, 110, 80)
    offset = distance * np.exp(1j * np.radians(bearing))[:, None] - 100 * np.exp(1j * np.radians(30))
    image = xr.DataArray(ellipse(offset.imag, offset.real, 2, 1, 160), {"bearing": bearing, "range": distance})
    shape = sf.metrics.psf_shape(image, near={"bearing": 390, "range": 100})
    assert (shape.anisotropy, shape.major_width, shape.orientation_deg) == pytest.approx((2, 2, 160), rel=2e-3)


def test_a_positive_threshold_is_refused():
    with pytest.raises(sf.SarflowError, match="threshold_db"):
        sf.metrics.psf_shape(np.eye(3), threshold_db=10)
