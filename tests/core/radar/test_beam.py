import numpy as np
import pytest

import sarflow as sf
from sarflow.plugin import Beam


def beam(boresight, width):
    track = [(0, 0, 0), (1, 0, 0)]
    return Beam.of(
        sf.from_phase_history(np.ones((2, 2), complex), [1e9, 2e9], track, boresight=boresight, beamwidth_deg=width)
    )


@pytest.mark.parametrize("width", [0.2, 5, 60, 90])
@pytest.mark.parametrize("boresight", [(0, 1, 0), (0, 0.6, -0.8), (0, 0, -1)])
def test_the_two_way_power_halves_at_the_stated_width(boresight, width):
    angles = np.radians([0, width / 2, -width / 2, 180])[:, None]
    gain = beam(boresight, width).gain(np.cos(angles) * boresight + np.sin(angles) * [1, 0, 0])[0]
    np.testing.assert_allclose(gain**2, [1, 0.5, 0.5, 0], atol=1e-9)


def test_the_beam_is_wide_in_elevation():
    assert beam((0, 1, 0), 2).gain(np.array([[0, 1, -1.0]]))[0] == 1
