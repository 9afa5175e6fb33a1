"""A catalog's data sets: found under SARFLOW_DATA, or downloaded into a cache, and always checksummed."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any
from urllib.parse import quote

from pydantic import AfterValidator, Field

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Options, parse_options
from sarflow._core.io.catalog import Catalog, Item
from sarflow._core.io.locations import locate


def _inside(name: str) -> str:
    path = PureWindowsPath(name)
    if path.anchor or not path.parts or ".." in path.parts or "\0" in name:
        raise ValueError("it must be a relative path, without '..'")
    return name


_Relative = Annotated[str, AfterValidator(_inside)]


class DataSet(Options):
    name: str
    summary: str = ""
    credit: str = ""
    licence: str = ""
    folder: _Relative
    """Its folder under SARFLOW_DATA and in the cache. By default its name."""
    url: str | None = Field(None, pattern="^https?://")
    """The address that the files' names are added to. With none, nothing is downloaded."""
    files: dict[_Relative, Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")]] = Field(min_length=1)
    """The SHA-256 of each file, by name."""
    format: str | None = None
    """The format plugin that reads it."""
    options: dict[str, Any] = Field(default_factory=dict)
    """That format's options."""

    @classmethod
    def of(cls, item: Item) -> DataSet:
        given = {key: value for key, value in item.fields.items() if value is not None}
        return parse_options(cls, {"folder": item.name} | given | {"name": item.name}, str(item))

    @classmethod
    def named(cls, source: object) -> DataSet | None:
        """The data set that `source` names, alone or in a list of one, unless a file or folder has that name."""
        name = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
        if not isinstance(name, str) or "/" in name or os.path.lexists(name):
            return None
        catalog = Catalog()
        if name not in catalog and catalog.failures:
            raise SarflowError(f"{name} does not exist. Check the path.{catalog.excuse()}")
        return cls.of(catalog.find(name, "data set")) if name in catalog else None

    def fetch(self) -> list[Path]:
        """The local path of each file, after downloading those that are missing."""
        return [
            self._local(name, digest.lower()) or self._download(name, digest) for name, digest in self.files.items()
        ]

    def _local(self, name: str, digest: str) -> Path | None:
        if not (root := os.environ.get("SARFLOW_DATA")):
            return None
        path = Path(os.path.expanduser(root), self.folder, name)
        try:
            with path.open("rb") as file:
                found = hashlib.file_digest(file, "sha256").hexdigest()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise SarflowError(f"Cannot read {path}: {error.strerror}. Check SARFLOW_DATA.") from error
        if found != digest:
            raise SarflowError(f"{path} does not match the catalog's checksum. Copy it again, or open it by its path.")
        return path

    def _download(self, name: str, digest: str) -> Path:
        import pooch

        if self.url is None:
            raise SarflowError(
                f"The catalog has no download for {name}. Set SARFLOW_DATA to a folder that holds {self.folder}/{name}."
            )
        url = f"{self.url.rstrip('/')}/{quote(name)}"
        path = Path(os.path.expanduser(os.environ.get("SARFLOW_CACHE") or pooch.os_cache("sarflow")), self.folder, name)
        try:
            return Path(pooch.retrieve(url, f"sha256:{digest}", fname=path.name, path=path.parent))
        except OSError as error:
            cause = str(error).replace(url, "this address")
        except ValueError:
            cause = "the file does not match the catalog's checksum"
        raise SarflowError(
            f"Cannot download {locate(url)[0]} into {path.parent}: {cause}. "
            f"Try again, or set SARFLOW_DATA to a folder that holds {self.folder}/{name}."
        )
