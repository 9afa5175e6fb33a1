"""The two directions in which a response's sidelobes run.

A response f(a·x) g(b·x) has two arms, which squint or a bistatic geometry may set at any angle to each other. Once
the plane is stretched to make the top of the main lobe round they are square, and one angle is left to find.
"""

import numpy as np

from sarflow._core.base.arrays import Real
from sarflow._core.metrics.response import Response

_RADII = np.linspace(1.3, 4.5, 14)
"""Where sidelobes are sampled, in half-power widths."""
_ANGLES = 18
_CLEAR = np.log(4)
"""Arms count as found if they hold four times the power of the directions between them."""


def arms(response: Response) -> Real | None:
    """The arm nearest to each axis, as a step of about one width in pixels, or None if there are no clear arms."""
    power = abs(response.chip.at(response.place[None])[0]) ** 2
    bends, directions = np.linalg.eigh(-response.derivatives(response.place)[1] / power)
    if bends.min() <= 0:
        return None
    # A sinc's power bends by 5.2 over the square of its half-power width.
    stretch = directions * np.sqrt(5.2 / bends)
    response.cover(_RADII[-1] * np.hypot(*stretch.T))

    def cross(angles: Real) -> Real:
        turned = angles[..., None] + np.arange(4) * np.pi / 2
        return np.stack([np.cos(turned), np.sin(turned)], axis=-1) @ stretch.T

    def strength(angles: Real) -> Real:
        """The mean logarithm over the four half-arms, which a neighbour on one of them hardly sways."""
        places = response.place + cross(angles)[:, :, None] * _RADII[:, None]
        powers = np.abs(response.chip.at(places.reshape(-1, 2)).reshape(places.shape[:-1])) ** 2
        return np.log(powers.mean(axis=2) / power + 1e-9).mean(axis=1)

    step = np.pi / 2 / _ANGLES
    strengths = strength(step * np.arange(_ANGLES))
    best = int(strengths.argmax())
    if strengths[best] - strengths[best - _ANGLES // 2] < _CLEAR:
        return None
    angle = best * step
    for spacing in (step, step / 4):
        before, here, after = strength(angle + spacing * np.array([-1, 0, 1]))
        if before + after < 2 * here:
            angle += spacing * np.clip((after - before) / (2 * (2 * here - before - after)), -1, 1)

    found = cross(np.array(angle))[:2]
    metres = np.abs(found * response.plane.pitch(response.place))
    if metres[0, 0] * metres[1, 1] < metres[0, 1] * metres[1, 0]:
        found = found[::-1]
    return found * np.where(np.diag(found) < 0, -1, 1)[:, None]
