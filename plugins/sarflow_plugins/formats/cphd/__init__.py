"""Compensated Phase History Data, NGA.STND.0068."""

import xarray as xr
from fsspec import AbstractFileSystem

from sarflow import SarflowError
from sarflow.plugin import Format, LocalFrame, Source
from sarflow_plugins.formats._common.georeferencing import GeoOptions
from sarflow_plugins.formats.nga import require_sarkit
from sarflow_plugins.formats.nga.files import StoredFile, starting_with

_SIGNATURES = (b"CPHD/",)


class CphdOptions(GeoOptions):
    channel: str | int | None = None
    """Reading: the identifier of the one channel to open. By default all, if they are of one size."""


class Cphd(Format[CphdOptions]):
    name = "cphd"
    summary = "Compensated Phase History Data, versions 1.0.1 and 1.1.0"
    accepts = "one uncompressed file; writes raw echoes and phase history"
    options = CphdOptions
    suffixes = (".cphd",)

    def detect(self, source: Source) -> bool:
        return any(starting_with(source, _SIGNATURES))

    def read(self, source: Source, options: CphdOptions) -> xr.Dataset:
        options.check_reading("CPHD")
        require_sarkit("CPHD")
        from sarflow_plugins.formats.cphd.reading import read

        file = StoredFile.of(source, "CPHD", _SIGNATURES)
        with file.explained():
            return read(file, None if options.channel is None else str(options.channel))

    def write(self, dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str, options: CphdOptions) -> None:
        if options.channel is not None:
            raise SarflowError("channel is for reading. To write one channel, select it with echoes.sel(channel=...).")
        require_sarkit("CPHD")
        from sarflow_plugins.formats.cphd.writing import write

        write(dataset, options.frame(dataset) or LocalFrame(0, 0), filesystem, path)
