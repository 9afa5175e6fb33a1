"""Named radar systems, data sets and recipes: the built-in catalogs, and those that SARFLOW_CATALOG lists.

A data set is found under SARFLOW_DATA, or downloaded into a cache, and always checksummed.
"""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any
from urllib.parse import quote

from pydantic import AfterValidator, Field

from sarflow._core.base.errors import SarflowError, unknown, warn
from sarflow._core.base.options import Options, parse_options
from sarflow._core.io.locations import locate
from sarflow._core.io.text_files import read_yaml

_SECTIONS = {"systems": "system", "datasets": "data set", "recipes": "recipe"}
_USERS = {"system": "sf.simulate", "data set": "sf.open", "recipe": "`sarflow run`"}
_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the catalogs inside the package, a checkout beside it.
_BUILT_IN = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"


@dataclass(frozen=True)
class Item:
    """One entry as its file has it. The code that uses it checks the fields."""

    kind: str
    name: str
    file: Path
    fields: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}" + ("" if self.file.parent == _BUILT_IN else f" in {self.file}")


class Catalog:
    """The entries of all catalog files. A file that cannot be read is noted in `failures`; the rest work."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.failures: list[str] = []
        for file in dict.fromkeys(self._files()):
            try:
                self.items += _items(file)
            except SarflowError as error:
                self.failures.append(str(error))

    def __contains__(self, name: str) -> bool:
        return any(item.name == name for item in self.items)

    def find(self, name: str, kind: str | None = None) -> Item:
        matches = [item for item in self.items if item.name == name]
        if len(matches) > 1:
            files = " and ".join(str(item.file) for item in matches)
            raise SarflowError(f"The catalog name {name!r} is used in {files}. Rename yours.")
        if not matches:
            known = {item.name for item in self.items if kind in (None, item.kind)}
            raise SarflowError(unknown(kind or "catalog name", name, known) + self.excuse())
        if kind not in (None, matches[0].kind):
            verb = _USERS[matches[0].kind]
            raise SarflowError(f"{name!r} is a {matches[0].kind}, not a {kind}. Pass it to {verb}.")
        for failure in self.failures:
            warn(f"A catalog was left out: {failure}")
        return matches[0]

    def excuse(self) -> str:
        """What to add to the message about a name that was not found."""
        return "".join(f" A catalog was left out: {failure}" for failure in self.failures)

    def _files(self) -> Iterator[Path]:
        for place in (str(_BUILT_IN), *filter(None, os.environ.get("SARFLOW_CATALOG", "").split(os.pathsep))):
            path = Path(os.path.realpath(os.path.expanduser(place)))
            try:
                files = sorted(path.iterdir())
            except NotADirectoryError:
                yield path
            except OSError as error:
                self.failures.append(f"Cannot read {place}: {error.strerror}. Check SARFLOW_CATALOG.")
            else:
                yield from (f for f in files if f.suffix.lower() in (".yaml", ".yml") and not f.name.startswith("."))


def _items(file: Path) -> list[Item]:
    # A training set asks for one system thousands of times, so the files that never change are parsed once.
    return list(_built_in_items(file) if file.parent == _BUILT_IN else _read_items(file))


def _read_items(file: Path) -> tuple[Item, ...]:
    items = []
    for section, entries in read_yaml(file).items():
        if section not in _SECTIONS:
            raise SarflowError(f"{file}: {unknown('section', section, _SECTIONS)}")
        if not isinstance(entries, dict | None):
            raise SarflowError(f"{file}: {section} must map names to their fields, not be {entries!r:.40}.")
        for name, fields in (entries or {}).items():
            if not isinstance(fields, dict):
                raise SarflowError(f"{file}: {name!r} must hold indented lines of 'key: value', not {fields!r:.40}.")
            items.append(Item(_SECTIONS[section], name, file, fields))
    return tuple(items)


_built_in_items = functools.cache(_read_items)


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
