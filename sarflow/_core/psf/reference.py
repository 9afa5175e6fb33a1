"""The reference PSF, as the ellipse of its spectrum on x and y, in cycles a metre."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pydantic import PositiveFloat

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options, parse_options
from sarflow._core.metrics.psf_shape import psf_shape
from sarflow._core.radar.spectral_support import REFERENCE_WIDTH

# Up to this ratio of its two resolutions, the monostatic response is near enough to round to be made so.
_NEARLY_ROUND = 2.0


class ReferenceOptions(Options):
    width: PositiveFloat | tuple[PositiveFloat, PositiveFloat]
    """The half-power width in metres, or that along `orientation_deg` and that across it."""
    orientation_deg: float = 0.0
    """Counter-clockwise from +x."""


def ellipse(reference: Any, broadside: Real) -> tuple[Real, bool]:
    """The reference's axes as rows, and whether the user gave its size."""
    if reference is None or isinstance(reference, str):
        if reference not in (None, "monostatic", "round"):
            raise SarflowError(f'Unknown reference {reference!r}. Use "monostatic", "round", widths or an image.')
        bands = np.linalg.svd(broadside, compute_uv=False)
        if bands[1] < 1e-6 * bands[0]:
            raise SarflowError("The transmitter passes over the scene, so it has no broadside PSF. Give a reference.")
        is_round = reference == "round" or (reference is None and bands[0] <= _NEARLY_ROUND * bands[1])
        return (bands[1] * np.eye(2) if is_round else broadside), False
    widths = _measured(reference) if isinstance(reference, xr.Dataset | xr.DataArray) else _stated(reference)
    angle = np.radians(widths.orientation_deg)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return axes * REFERENCE_WIDTH / np.broadcast_to(widths.width, 2)[:, None], True


def describe(axes: Real) -> dict[str, Any]:
    """The `reference` argument that asks for this ellipse, the wider axis first."""
    _, bands, directions = np.linalg.svd(axes)
    orientation = np.degrees(np.arctan2(directions[1, 1], directions[1, 0])) % 180
    return {"width": (REFERENCE_WIDTH / bands[::-1]).tolist(), "orientation_deg": float(orientation)}


def _stated(reference: Any) -> ReferenceOptions:
    if np.ndim(reference) > 1:
        raise SarflowError("A reference image needs its x and y coordinates: give it as a Dataset or a DataArray.")
    return parse_options(
        ReferenceOptions, reference if isinstance(reference, Mapping) else {"width": reference}, "reference"
    )


def _measured(image: xr.Dataset | xr.DataArray) -> ReferenceOptions:
    shape = psf_shape(image)
    return ReferenceOptions(
        width=(shape.major_width, shape.minor_width), orientation_deg=float(np.nan_to_num(shape.orientation_deg))
    )
