import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from physics import error_db, noise
from sarflow._core.radar.range_lines import RangeLines, originals


@given(st.integers(2, 40), st.integers(1, 6), st.integers(0, 30), st.booleans())
def test_lines_are_a_sum_over_parts_with_its_adjoint(parts, count, padding, has_roi):
    signal, weights, image = noise((parts, count)), noise(parts, 1), noise((parts + padding, count), 2)
    inside = image.real > image.real.min() + 1e-3 if has_roi else None
    lines = RangeLines(signal, len(image), np.arange(count, dtype=float), np.zeros(count, int), inside)
    waves = np.exp(2j * np.pi * np.outer(np.arange(parts), np.arange(len(image))) / len(image))
    each = waves[:, :, None] * signal[:, None]
    rows, columns = np.indices(image.shape).reshape(2, -1)
    assert error_db(lines.sample(rows, columns), each[:, rows, columns].T) < -110
    each *= inside if has_roi else 1
    assert error_db(lines.combine(weights), np.tensordot(weights, each, 1)) < -110
    assert error_db(lines.correlate(image), np.tensordot(each, image.conj())) < -110


def test_a_fainter_copy_of_a_line_and_an_empty_one_are_dropped():
    own = noise((128, 3))
    np.testing.assert_array_equal(
        originals(np.c_[0.3j * own[:, 1] + 0.1 * noise(128, 1), own, np.zeros(128)]), [1, 2, 3]
    )
