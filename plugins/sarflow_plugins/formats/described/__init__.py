"""Data from any radar, with a YAML description of its layout, its waveform and its track."""

import posixpath
from pathlib import Path
from typing import Any

import xarray as xr
from pydantic import Field

from sarflow import SarflowError
from sarflow.plugin import Format, LazyFile, Options, Source, read_yaml
from sarflow_plugins.formats.described import finding


class DescribedOptions(Options):
    # The history holds the description's content instead, and a URL may hold a password.
    description: str | Path | dict[str, Any] | None = Field(None, exclude=True)
    """The path or content of a description to apply to the data file that is opened. By default the one beside it."""


class Described(Format[DescribedOptions]):
    name = "described"
    summary = "Your own radar's data, with a YAML description; `sarflow init` writes one"
    accepts = ".npy, .npz, .mat, HDF5, text, WAV or raw binary; open the description, its folder or the data file"
    options = DescribedOptions

    def detect(self, source: Source) -> bool:
        return bool(finding.descriptions(source) or finding.beside(source))

    def read(self, source: Source, options: DescribedOptions) -> xr.Dataset:
        from sarflow_plugins.formats.described.arrays import Files
        from sarflow_plugins.formats.described.echoes import echoes_of
        from sarflow_plugins.formats.described.schema import Description

        name, fields, folder, data = _find(source, options.description)
        try:
            description = Description.of(fields)
            if data is None:
                if description.data.file is None:
                    raise SarflowError("data: file is required.")
                data = folder.file(description.data.file)
            return echoes_of(description, Files(folder, data), name)
        except SarflowError as error:
            raise SarflowError(f"{name}: {error}") from error.__cause__

    def draft_description(self, data: Source | None, name: str, waveform: str, track: str) -> str:
        from sarflow_plugins.formats.described.template import template

        return template(None if data is None else LazyFile(data), name, waveform, track)


def _find(source: Source, given: Any) -> tuple[str, dict[str, Any], finding.Folder, LazyFile | None]:
    """The description's name, content and folder, and the data file if that is what was opened."""
    filesystem, first, data = source.filesystem, source.paths[0], None
    if given is not None or not (found := finding.descriptions(source)):
        if len(source.paths) > 1:
            raise SarflowError(
                f"{source.name} names {len(source.paths)} files. Open one at a time, or use `sarflow run`."
            )
        if given is not None:
            # One description serves many captures, so the files that it names lie beside each capture.
            fields = given if isinstance(given, dict) else read_yaml(given)
            folder = finding.Folder(filesystem, posixpath.dirname(first))
            return f"The description of {source.name}", fields, folder, LazyFile(source)
        if not (found := finding.beside(source)):
            raise SarflowError(f"{source.name} has no description. Write one with `sarflow init`, and fill it in.")
        data = LazyFile(source)
    if len(found) > 1:
        names = ", ".join(posixpath.relpath(path, posixpath.commonpath(found)) for path in found[:8])
        raise SarflowError(f"{source.name} has {len(found)} descriptions. Open one of them: {names}.")
    name = source.name if list(source.paths) == found else posixpath.basename(found[0])
    fields = read_yaml(Source(name, filesystem, found))
    return name, fields, finding.Folder(filesystem, posixpath.dirname(found[0])), data
