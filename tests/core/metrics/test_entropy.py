import dask.array as da
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sarflow as sf


def speckle(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def test_one_lit_pixel_has_none():
    assert sf.metrics.entropy(np.array([[0, 3j], [0, 0]])) == 0


@pytest.mark.parametrize("level", [0, 1e-200, 2j, 1e200, np.int8(-128)])
def test_a_flat_image_has_the_log_of_its_size(level):
    assert sf.metrics.entropy(np.full((6, 7), level)) == pytest.approx(np.log(42), rel=1e-14)


def test_speckle_is_below_flat_by_one_less_eulers_constant():
    image = speckle((700, 900))
    assert sf.metrics.entropy(image) == pytest.approx(np.log(image.size) - 1 + np.euler_gamma, abs=3e-3)


@given(rows=st.integers(3, 20), columns=st.integers(3, 20), seed=st.integers(0, 99))
def test_every_container_and_chunking_agrees_with_scipy(rows, columns, seed):
    image = speckle((17, 19), seed) * np.arange(19, dtype=np.float32)
    image[:8] = 0
    expected = scipy.stats.entropy(np.abs(image.astype(np.complex128)).ravel() ** 2)
    lazy = da.from_array(image, chunks=(rows, columns))
    for form in (image, image.T, lazy, xr.DataArray(image), xr.Dataset({"image": (("y", "x"), lazy)})):
        result = sf.metrics.entropy(form)
        assert type(result) is float
        assert result == pytest.approx(expected, rel=1e-12)


def test_each_chunk_is_computed_once():
    computed = []

    def note(chunk):
        computed.append(chunk.shape)
        return chunk

    sf.metrics.entropy(da.ones((8, 8), chunks=4).map_blocks(note, meta=np.empty((0, 0))))
    assert computed == [(4, 4)] * 4


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.array([1, np.nan]), "NaN"),
        (da.from_array(np.array([1, np.inf]), chunks=1), "infinity"),
        (np.empty((0, 3)), "at least one pixel"),
        ("image.zarr", "array of numbers"),
        ([[1, 2], [3]], "one length"),
        (xr.Dataset({"signal": ("pulse", [1j])}), "sf.focus"),
    ],
)
def test_bad_input_names_the_cause(image, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.metrics.entropy(image)
