"""What describes a transmitter-receiver pair, and how the pairs' images combine."""

import numpy as np
import xarray as xr

from sarflow._core.beam import Beam
from sarflow._core.errors import SarflowError
from sarflow._core.images import prepare_image
from sarflow._core.model import Real, own_step, stamp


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


def combine(images: xr.Dataset, coherent: bool = False) -> xr.Dataset:
    """One lazy image from those of several channels on one grid.

    Args:
        images: with a `channel` dimension.
        coherent: take the mean of the complex images, which sharpens points that all pairs see with one phase.
            By default take the root of their mean power, which smooths speckle and leaves a real image.
    """
    images = prepare_image(images, "combine")
    if "channel" not in images["image"].dims:
        raise SarflowError("combine needs an image with several channels, but this one has no channel dimension.")
    pixels = images["image"]
    merged = (
        pixels.mean("channel", skipna=False) if coherent else (abs(pixels) ** 2).mean("channel", skipna=False) ** 0.5
    )
    return stamp(
        images.drop_dims("channel").assign(image=merged), "image", own_step("combine", coherent=bool(coherent))
    )
