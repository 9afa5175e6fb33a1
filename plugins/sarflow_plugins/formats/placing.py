"""The option that puts a dataset on the Earth as it is written."""

import xarray as xr

from sarflow.plugin import LocalFrame, Options


class Placing(Options):
    geo_origin: tuple[float, float, float] | None = None
    """Writing: the latitude and longitude in degrees, and the ellipsoid height, of x = y = z = 0."""

    def frame(self, dataset: xr.Dataset) -> LocalFrame | None:
        """The frame of this option, or else the dataset's own, if it has one."""
        return LocalFrame.of(dataset) if self.geo_origin is None else LocalFrame(*self.geo_origin)
