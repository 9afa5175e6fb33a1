import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarflow as sf
from physics import noise


@given(chunks=st.integers(4, 20), scale=st.sampled_from([1, 1e-200, 1e200]))
def test_any_chunking_and_scale_agrees_with_the_formulas(chunks, scale):
    image = noise((17, 19)).astype(complex) * np.maximum(np.arange(19) - 6, 0)
    intensity, lazy = abs(image) ** 2, da.from_array(image * scale, chunks)
    assert sf.metrics.contrast(lazy) == pytest.approx(intensity.std() / intensity.mean(), rel=1e-12)
    assert sf.metrics.sharpness(lazy) == pytest.approx((intensity**2).mean() / intensity.mean() ** 2, rel=1e-12)


def test_flat_speckled_and_sparse_images():
    assert sf.metrics.contrast(np.zeros(5)) == sf.metrics.contrast(np.full(5, 0.1j)) == 0
    assert sf.metrics.contrast(noise((600, 600))) == pytest.approx(1, abs=0.01)
    assert sf.metrics.sharpness(np.arange(50) == 3) == pytest.approx(50)


def test_nan_is_refused():
    with pytest.raises(sf.SarflowError, match="NaN"):
        sf.metrics.contrast([1, np.nan])
