"""Zarr version 3, the format that holds any sarflow dataset exactly."""

import xarray as xr
from fsspec import AbstractFileSystem

from sarflow import SarflowError
from sarflow.plugin import Format, Options, Source
from sarflow_plugins.formats.zarr import root


class Zarr(Format[Options]):
    name = "zarr"
    summary = "Zarr store: exact, chunked, read and written in parallel"
    accepts = "any dataset"
    suffixes = (".zarr",)
    writes_folder = True
    folder_marks = (root.NAME, root.VERSION_2_NAME)
    keeps_history = True
    is_store = True

    def detect(self, source: Source) -> bool:
        return any(source.filesystem.isfile(f"{source.paths[0]}/{name}") for name in (root.NAME, root.VERSION_2_NAME))

    def is_unfinished(self, source: Source) -> bool:
        return root.is_unfinished(source.filesystem, source.paths[0])

    def saved_fingerprint(self, source: Source) -> str | None:
        return root.saved_fingerprint(source.filesystem, source.paths[0])

    # The zarr library is imported on first use, which spares work that never touches a store.
    def read(self, source: Source, options: Options) -> xr.Dataset:
        from sarflow_plugins.formats.zarr.reading import read

        if len(source.paths) > 1:
            raise SarflowError(f"Open one Zarr store at a time, not {len(source.paths)}: {source.name}.")
        return read(source.name, source.filesystem, source.paths[0])

    def write(self, dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str, options: Options) -> None:
        from sarflow_plugins.formats.zarr.writing import write

        write(dataset, filesystem, path)
