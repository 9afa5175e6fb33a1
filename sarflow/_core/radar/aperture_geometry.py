"""How the antennas see a point: its range, its direction and the middle of the aperture that lights it."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Real
from sarflow._core.radar.beam import Beam

SPEED_OF_LIGHT = 299_792_458.0


def half_path(points: Real, tx: Real, rx: Real) -> Real:
    """The range R of the sign convention, for positions along a last axis that broadcast together."""
    return (np.linalg.norm(points - tx, axis=-1) + np.linalg.norm(points - rx, axis=-1)) / 2


def path_range(dataset: xr.Dataset, points: Real, pulses: Any = slice(None)) -> Real:
    """Half the path from transmitter to each of `points(point, xyz)` to receiver, as `(pulse, point)`."""
    return half_path(points, *(dataset[name].values[pulses, None] for name in ("tx_position", "rx_position")))


def pair_geometry(channel: xr.Dataset, point: Real) -> dict[str, float]:
    """The baseline in metres, and the bistatic angle and the transmitter's squint (positive ahead) in degrees.

    They are taken at the middle of the pulses that light `point`.
    """
    tx, rx, beam = channel["tx_position"].values, channel["rx_position"].values, Beam.of(channel)
    weights = (beam.gain(point[None])[:, 0] if beam else np.ones(len(tx))) + 1e-12
    middle = np.average(np.arange(len(tx)), weights=weights)
    either_side = [int(np.floor(middle)), int(np.ceil(middle))]
    outward, inward = point - tx[either_side].mean(axis=0), point - rx[either_side].mean(axis=0)
    reach = max(len(tx) // 16, 1)
    before, after = max(either_side[0] - reach, 0), min(either_side[1] + reach, len(tx) - 1)
    heading = tx[after] - tx[before] if (tx[after] != tx[before]).any() else rx[after] - rx[before]
    return {
        "baseline": float(np.linalg.norm(outward - inward)),
        "bistatic_angle_deg": _angle_deg(outward, inward),
        "squint_deg": 90 - _angle_deg(outward, heading) if heading.any() else 0.0,
    }


def _angle_deg(first: Real, second: Real) -> float:
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second)))
