import numpy as np
import pytest

from physics import noise
from sarflow._core.radar.likelihood import Likelihood
from sarflow._core.radar.range_lines import RangeLines

PARTS, LINES = 48, 12


def likelihood(amplitude, lit=1.0, **settings):
    """Of one point on each line of noise."""
    doppler = np.random.default_rng(0).uniform(size=LINES)
    signal = noise((PARTS, LINES)) + amplitude * np.exp(2j * np.pi * np.outer(np.arange(PARTS), doppler))
    lines = RangeLines(signal.astype(np.complex64), 96, np.arange(LINES * 1.0), np.zeros(LINES, int), **settings)
    return Likelihood(lines, lit * np.ones(PARTS))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"lit": 1.0 * (np.arange(PARTS) % 40 > 4)},
        {"inside": np.broadcast_to(np.arange(96)[:, None] < 60, (96, LINES))},
        {"occupancy": 0.6},
    ],
    ids=["plain", "unlit parts", "roi", "beam"],
)
@pytest.mark.parametrize("amplitude", [1.5, 20])
@pytest.mark.parametrize(("floor", "bound"), [(2, 0.005), (0, 0.2)], ids=["fixed background", "fitted background"])
def test_the_gradient_by_finite_differences(amplitude, settings, floor, bound):
    function, phase = likelihood(amplitude, **settings), 0.3 * noise(PARTS, 1).real.astype(float)
    function.floor = np.maximum(function.floor, floor)
    slopes = [(function(phase + step)[0] - function(phase - step)[0]) / 0.02 for step in 0.01 * np.eye(PARTS)]
    _, gradient, curvature = function(phase)
    # The gradient takes each background to be at its peak, which one step of the fit only nears.
    assert np.linalg.norm(gradient - slopes) < bound * np.linalg.norm(slopes)
    assert (curvature >= 0).all()


def test_a_blur_costs_much_and_a_shift_little():
    function, place = likelihood(3), np.linspace(-1, 1, PARTS)
    sharp = function(0 * place)[0]
    cost = sharp - function(6 * place**2)[0]
    assert cost > 50
    assert max(abs(function(slope * place + 1)[0] - sharp) for slope in (0.4, 0.8, 7)) < 0.1 * cost
