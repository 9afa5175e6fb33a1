"""The option that puts a dataset on the Earth as it is written."""

import xarray as xr

from sarflow import SarflowError
from sarflow.plugin import LocalFrame, Options


class Placing(Options):
    geo_origin: tuple[float, float, float] | None = None
    """Writing: the latitude and longitude in degrees, and the ellipsoid height, of x = y = z = 0."""

    def frame(self, dataset: xr.Dataset) -> LocalFrame | None:
        """The frame of this option, or else the dataset's own, if it has one."""
        return LocalFrame.of(dataset) if self.geo_origin is None else LocalFrame(*self.geo_origin)

    def check_reading(self, format: str) -> None:
        if self.geo_origin is not None:
            raise SarflowError(f"geo_origin is for writing: a {format} file states its own place. Leave it out.")

    def check_writing(self, image: xr.Dataset) -> None:
        if self.geo_origin is not None and "sicd" in image.attrs:
            raise SarflowError("This image came from a SICD, which states its place. Leave geo_origin out.")
