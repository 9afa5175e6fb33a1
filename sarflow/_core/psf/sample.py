"""A small image as a regularizer would be handed it, for those that learn from examples."""

import xarray as xr

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.psf.survey import Survey
from sarflow._core.radar.spectral_support import View


def baseband(image: xr.Dataset, reference: Real) -> tuple[Complex, View]:
    """The `patch` and `view` of `Regularizer.regularize` for a whole computed image of one channel.

    `reference` is as in `View`, but on x and y in cycles a metre.
    """
    survey = Survey(image)
    rows, columns = survey.grid.shape
    spot = survey.spot(rows // 2, columns // 2)
    if spot is None:
        raise SarflowError("Too few pulses light the middle of this image. Move the grid into the beam.")
    carrier = survey.carrier(spot, slice(0, rows), slice(0, columns))
    return survey.flattened(spot, image["image"].values * carrier.conj()), survey.view(spot, reference)
