import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sarflow as sf
from physics import noise

REFERENCE = noise((12, 15)).astype(complex) * np.arange(15)
IMAGE = (0.5 + 1j) * REFERENCE + noise((12, 15), 1) * np.arange(12)[:, None]


@settings(max_examples=12)
@given(chunks=st.integers(4, 15), scale=st.sampled_from([1, 1e-200, 1e200]), fit=st.booleans())
def test_any_chunking_and_scale_agrees_with_the_formulas(chunks, scale, fit):
    def error(a, b):
        return abs(a * (np.vdot(a, b) / np.vdot(a, a) if fit else 1) - b) ** 2

    power, magnitudes = abs(REFERENCE) ** 2, error(abs(IMAGE), abs(REFERENCE))
    for reference in (REFERENCE * scale, da.from_array(REFERENCE * scale, 7)):
        pair = da.from_array(IMAGE * scale, chunks), reference
        assert sf.metrics.psnr(*pair, fit_scale=fit) == pytest.approx(10 * np.log10(power.max() / magnitudes.mean()))
        assert sf.metrics.nmse(*pair, fit_scale=fit) == pytest.approx(magnitudes.sum() / power.sum())
    expected = error(IMAGE, REFERENCE).sum() / power.sum()
    assert sf.metrics.nmse(*pair, compare="complex", fit_scale=fit) == pytest.approx(expected)


def test_the_limits():
    assert sf.metrics.psnr(REFERENCE, REFERENCE) == np.inf
    assert sf.metrics.nmse(0 * IMAGE, REFERENCE, fit_scale=True) == pytest.approx(1)
    assert sf.metrics.nmse(1e250j * REFERENCE, REFERENCE, compare="complex", fit_scale=True) < 1e-28
    assert sf.metrics.nmse(np.uint8([0, 200]), np.uint8([200, 0]), compare="complex") == pytest.approx(2)


LABELLED = xr.DataArray(REFERENCE, {"y": np.arange(12) / 10, "x": np.arange(15) / 10})


def test_dimensions_match_by_name_and_rounded_coordinates_pass():
    other = LABELLED.T.assign_coords(x=LABELLED.x.astype(np.float32)).to_dataset(name="image")
    assert sf.metrics.nmse(LABELLED, other, compare="complex") == 0


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        (REFERENCE[:1], "one shape"),
        (LABELLED.assign_coords(x=LABELLED.x + 0.05), r"x\[0\]"),
        (LABELLED.rename(x="range"), "same dimensions"),
        (0 * REFERENCE, "all zero"),
        (np.nan * REFERENCE, "reference holds NaN"),
    ],
)
def test_a_mismatch_is_named(reference, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.metrics.psnr(LABELLED, reference)
