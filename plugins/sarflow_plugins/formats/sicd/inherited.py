"""The metadata of a SICD that was opened, brought up to date for the image that was made from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jbpy
import numpy as np
import sarkit.sicd
import sarkit.wgs84
import xarray as xr

from sarflow import SarflowError
from sarflow.plugin import Real
from sarflow_plugins.formats._common.libraries import reported_as
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.sicd.container import lay_out

_DIRECTIONS = {"Row": "range", "Col": "azimuth"}


def is_conjugated(root: xml.Element) -> bool:
    """Whether the stored pixels are the conjugates of sarflow's, which vary as `exp(+2jπ k x)` at the frequency k."""
    signs = {int(xml.choice(root, f"Grid/{each}/Sgn", "+1", "1", "-1")) for each in _DIRECTIONS}
    if len(signs) > 1:
        raise ValueError("its rows and columns differ in Sgn")
    return signs == {1}


def axes(root: xml.Element, shape: tuple[int, int]) -> tuple[Real, Real]:
    """The metres from the scene centre point (SCP) of each row, and of each column."""
    offsets = []
    for direction, count in zip(_DIRECTIONS, shape, strict=True):
        first, centre, spacing = _sampling(root, direction)
        offsets.append((first - centre + np.arange(count)) * spacing)
    return offsets[0], offsets[1]


def _sampling(root: xml.Element, direction: str) -> tuple[int, int, float]:
    """The index of the first pixel and of the SCP in the full image, and the spacing in metres."""
    if not 1e-9 < (spacing := xml.number(root, f"Grid/{direction}/SS")) < 1e9:
        raise ValueError(f"its Grid/{direction}/SS of {spacing:g} m is impossible")
    first = xml.integer(root, f"ImageData/First{direction}")
    return first, xml.integer(root, f"ImageData/SCPPixel/{direction}", -(10**18)), spacing


def _damaged(error: Exception) -> SarflowError:
    return SarflowError(
        f"The SICD metadata of this image is damaged or incomplete ({error!r:.200}). Save it as .zarr or .png."
    )


@dataclass(frozen=True)
class Inherited:
    root: xml.Element
    headers: dict[str, Any]

    @classmethod
    def of(cls, image: xr.Dataset) -> Inherited:
        """From the attribute `sicd`."""
        with reported_as(_damaged):
            # sarkit lacks the schema of 1.2.0, which 1.2.1 only extends.
            text = image.attrs["sicd"]["xml"].replace("urn:SICD:1.2.0", "urn:SICD:1.2.1")
            return cls(xml.parse(text.encode()), dict(image.attrs["sicd"]["nitf"]))

    def fit(self, image: xr.Dataset) -> jbpy.Jbp:
        """Change the XML for complex float pixels and for the part that `image` covers, and lay the NITF out."""
        with reported_as(_damaged):
            self._crop(image)
            return lay_out(self.root, self.headers)

    def geodetic(self, range: Real, azimuth: Real) -> Real:
        """The latitude, longitude and height `(..., 3)` of image coordinates, on the ground at the SCP's height."""
        with reported_as(_damaged), np.errstate(all="ignore"):
            height, places = xml.number(self.root, "GeoData/SCP/LLH/HAE"), np.stack([range, azimuth], axis=-1)
            points, _, is_found = sarkit.sicd.image_to_constant_hae_surface(self.root.getroottree(), places, height)
        if not is_found or not np.isfinite(points).all():
            raise SarflowError("This SICD's pixels do not project onto the ground. Save it as .zarr or .png.")
        return sarkit.wgs84.cartesian_to_geodetic(points)

    def _crop(self, image: xr.Dataset) -> None:
        data, is_cropped = sarkit.sicd.ElementWrapper(self.root)["ImageData"], False
        for direction, dim in _DIRECTIONS.items():
            first, centre, spacing = _sampling(self.root, direction)
            index = image[dim].values / spacing + centre
            start, count = round(index[0]), data[f"Num{direction}s"]
            is_run = np.allclose(index, start + np.arange(len(index)), rtol=0, atol=1e-3)
            if not is_run or start < first or start + len(index) > first + count:
                raise SarflowError(
                    f"The {dim} axis is no longer a run of the SICD's own pixels, so its metadata does not fit. "
                    "Crop without a step, or save as .zarr."
                )
            is_cropped |= len(index) < count
            data[f"First{direction}"], data[f"Num{direction}s"] = start, len(index)
        if is_cropped:
            corners = image["range"].values[[0, 0, -1, -1]], image["azimuth"].values[[0, -1, -1, 0]]
            sarkit.sicd.ElementWrapper(self.root)["GeoData"]["ImageCorners"] = self.geodetic(*corners)[:, :2]
        data["PixelType"] = "RE32F_IM32F"
        data.pop("AmpTable", None)
