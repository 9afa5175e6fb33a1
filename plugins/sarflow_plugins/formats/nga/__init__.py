"""What CPHD and SICD, two standards of the US National Geospatial-Intelligence Agency, have in common."""

import warnings
from collections.abc import Iterator
from typing import ClassVar, TypeVar

from sarflow import SarflowError
from sarflow.plugin import Format, Source
from sarflow_plugins.formats._common.georeferencing import GeoOptions
from sarflow_plugins.formats._common.libraries import require
from sarflow_plugins.formats.nga.files import NgaFile

Model = TypeVar("Model", bound=GeoOptions)


class NgaFormat(Format[Model]):
    """A format of single files that begin with one of `signatures`."""

    signatures: ClassVar[tuple[bytes, ...]]

    def detect(self, source: Source) -> bool:
        return any(self._paths(source))

    def file(self, source: Source, options: Model) -> NgaFile:
        """The only file of this format in `source`, once it is sure that it can be read with `options`."""
        format = self.name.upper()
        if options.geo_origin is not None:
            raise SarflowError(f"geo_origin is for writing: a {format} file states its own place. Leave it out.")
        require_sarkit(format)
        if not (paths := list(self._paths(source))):
            raise SarflowError(f"{source.name} is not a {format} file. Check the path and the format.")
        if len(paths) > 1:
            raise SarflowError(f"{source.name} holds {len(paths)} {format} files. Open one at a time.")
        return NgaFile(Source(source.name, source.filesystem, paths), format)

    def _paths(self, source: Source) -> Iterator[str]:
        for path in source.files:
            with source.filesystem.open(path, "rb") as file:
                if file.read(max(map(len, self.signatures))).startswith(self.signatures):
                    yield path


def require_sarkit(format: str) -> None:
    """Raise a `SarflowError` that names the pip command, unless sarkit can handle `format`, CPHD or SICD."""
    require(f"sarkit.{format.lower()}", "nga", format)
    # sarkit loads its schemas with functions that Python 3.11 and 3.12 deprecate, and later versions do not.
    warnings.filterwarnings("ignore", "(read|open)_text is deprecated", DeprecationWarning, "sarkit|importlib")
