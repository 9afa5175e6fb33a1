import numpy as np
import pytest

import sarflow as sf
from sarflow._core.radar.aperture_geometry import aperture_middle
from sarflow.plugin import half_path, is_spotlight, look_direction

TRACK = np.linspace([-50, -1000, 0], [50, -1000, 0], 101)


def collection(**pointing):
    return sf.from_phase_history(np.zeros((101, 4), complex), np.linspace(9e9, 9.1e9, 4), TRACK, **pointing)


@pytest.mark.parametrize("seed", range(5))
def test_the_look_direction_is_the_gradient_of_the_range(seed):
    rng = np.random.default_rng(seed)
    points, tx, rx = rng.normal(size=(7, 3)), 100 * rng.normal(size=(4, 1, 3)), 100 * rng.normal(size=3)
    slopes = [(half_path(points + step, tx, rx) - half_path(points - step, tx, rx)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert look_direction(points, tx, rx) == pytest.approx(np.stack(slopes, axis=-1), abs=1e-7)


def test_a_sweeping_beam_lights_a_point_around_its_broadside():
    strip, point = collection(boresight=(0, 1, 0), beamwidth_deg=1), np.array([20.5, 0, 0])
    assert aperture_middle(strip, point) == pytest.approx(70.5, abs=1e-3)
    assert not is_spotlight(strip, point)


@pytest.mark.parametrize("pointing", [{}, {"boresight": -TRACK, "beamwidth_deg": 1}])
def test_a_steered_beam_or_none_is_a_spotlight(pointing):
    assert is_spotlight(collection(**pointing), np.zeros(3))
    assert aperture_middle(collection(**pointing), np.zeros(3)) == pytest.approx(50)
