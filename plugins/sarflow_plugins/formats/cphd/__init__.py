"""Compensated Phase History Data, NGA.STND.0068."""

from typing import Annotated, Literal

import xarray as xr
from fsspec import AbstractFileSystem
from pydantic import BeforeValidator

from sarflow import SarflowError
from sarflow.plugin import LocalFrame, Source
from sarflow_plugins.formats._common.georeferencing import GeoOptions
from sarflow_plugins.formats.nga import NgaFormat, require_sarkit

# The command line hands a number with a plus over as text.
_SIGNS = {"+1": 1, "1": 1, "-1": -1}


class CphdOptions(GeoOptions):
    channel: str | int | None = None
    """Reading: the identifier of the one channel to open. By default all, if they are of one size."""
    sign: Annotated[Literal[-1, 1] | None, BeforeValidator(lambda value: _SIGNS.get(str(value), value))] = None
    """Reading: the sign of the signal's phase, in place of the file's SGN. By default -1 for Capella's files."""


class Cphd(NgaFormat[CphdOptions]):
    name = "cphd"
    summary = "Compensated Phase History Data, versions 1.0.1 and 1.1.0"
    accepts = "one uncompressed file; writes raw echoes and phase history"
    options = CphdOptions
    suffixes = (".cphd",)
    writes_kinds = ("echoes", "phase_history")
    signatures = (b"CPHD/",)

    def read(self, source: Source, options: CphdOptions) -> xr.Dataset:
        file = self.file(source, options)
        from sarflow_plugins.formats.cphd.reading import read

        with file.explained():
            return read(file, None if options.channel is None else str(options.channel), options.sign)

    def write(self, dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str, options: CphdOptions) -> None:
        if options.channel is not None:
            raise SarflowError("channel is for reading. To write one channel, select it with echoes.sel(channel=...).")
        if options.sign is not None:
            raise SarflowError("sign is for reading: a CPHD is always written with SGN = -1. Leave it out.")
        require_sarkit("CPHD")
        from sarflow_plugins.formats.cphd.writing import write

        write(dataset, options.frame(dataset) or LocalFrame(0, 0), filesystem, path)
