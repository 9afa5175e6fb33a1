"""`sf.combine`: one image from those of several transmitter-receiver pairs."""

import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.provenance import own_step, stamp
from sarflow._core.radar.images import prepare_image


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
