"""The NITF file around a SICD: image segments that hold the rows in turn, then the XML."""

from __future__ import annotations

import dataclasses
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import jbpy
import sarkit.sicd
from fsspec import AbstractFileSystem

from sarflow import SarflowError
from sarflow_plugins.formats._common.flat_files import local_draft, store
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.files import NgaFile

VERSIONS = ("1.1.0", "1.2.0", "1.2.1", "1.3.0", "1.4.0", "1.5")
PIXEL_BYTES = {"RE32F_IM32F": 8, "RE16I_IM16I": 4, "AMP8I_PHS8I": 2}
_FILE_LENGTH = slice(342, 354)

# Many producers leave required NITF fields blank. Without a handler, jbpy prints a line for each.
logging.getLogger("jbpy").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Container:
    """Every size in it has been checked against the file's."""

    root: xml.Element
    text: str
    headers: dict[str, Any]
    """The fields that a producer sets, security markings among them."""
    pixel_type: str
    shape: tuple[int, int]
    segments: tuple[tuple[int, int], ...]
    """The byte offset and the number of rows of each."""

    @classmethod
    def of(cls, file: NgaFile) -> Container:
        start = file.read("NITF header", 0, _FILE_LENGTH.stop)
        if start[:9] not in (b"NITF02.10", b"NSIF01.00"):
            raise SarflowError(f"{file.name} is {start[:9].decode('latin-1')!r}, but a SICD is NITF02.10. Convert it.")
        if not start[_FILE_LENGTH].isdigit():
            raise ValueError("its NITF header gives no file length")
        file.require("content", 0, int(start[_FILE_LENGTH]))
        with file.filesystem.open(file.path, "rb") as stream:
            nitf = jbpy.Jbp().load(stream)
        content, root = _document(file, nitf)
        pixel_type = xml.choice(root, "ImageData/PixelType", *PIXEL_BYTES)
        shape = xml.integer(root, "ImageData/NumRows", 1), xml.integer(root, "ImageData/NumCols", 1)
        segments = _segments(file, nitf, shape, PIXEL_BYTES[pixel_type])
        return cls(root, content, _headers(nitf), pixel_type, shape, segments)


def _headers(nitf: Any) -> dict[str, Any]:
    """As sarkit's `NitfMetadata` takes them. Its own reader would parse the XML again, without limits."""
    image, extension = (nitf[kind][0]["subheader"] for kind in ("ImageSegments", "DataExtensionSegments"))
    markings = [field.name for field in dataclasses.fields(sarkit.sicd.NitfSecurityFields)]

    def part(header: Any, prefix: str, *names: str) -> dict[str, Any]:
        security = {name: header[prefix + name.upper()].value or "" for name in markings}
        return {name: header[name.upper()].value or "" for name in names if name.upper() in header} | {
            "security": security
        }

    comments = {"icom": [field.value for field in image.find_all(r"ICOM\d+")]}
    return {
        "file_header_part": part(nitf["FileHeader"], "FS", "ostaid", "ftitle", "oname", "ophone"),
        "im_subheader_part": part(image, "IS", "tgtid", "iid2", "isorce") | comments,
        "de_subheader_part": part(extension, "DES", "desshrp", "desshli", "desshlin", "desshabs"),
    }


def _document(file: NgaFile, nitf: Any) -> tuple[str, xml.Element]:
    extensions = nitf["DataExtensionSegments"]
    if not len(extensions) or extensions[0]["subheader"]["DESID"].value not in ("XML_DATA_CONTENT", "SICD_XML"):
        raise SarflowError(f"{file.name} is a NITF file without SICD metadata. Only a complex SICD can be opened.")
    data = extensions[0]["DESDATA"]
    xml.require_small(data.size)
    root = xml.parse(file.read("XML", data.get_offset(), data.size))
    kind, version = re.findall(r"^(?:\{urn:(\w+):([^}]*)\})?", root.tag)[0]
    if kind != "SICD":
        raise SarflowError(f"{file.name} holds {root.tag[:80]!r}, not a SICD. Only a complex SICD can be opened.")
    if version not in VERSIONS:
        raise SarflowError(
            f"{file.name} is SICD version {version[:20]}, and only {', '.join(VERSIONS)} can be read. "
            "Convert it, or ask its producer for one of those."
        )
    return xml.serialized(root).decode(), root


def _segments(file: NgaFile, nitf: Any, shape: tuple[int, int], pixel_bytes: int) -> tuple[tuple[int, int], ...]:
    images = [each for each in nitf["ImageSegments"] if each["subheader"]["IID1"].value.startswith("SICD")]
    found = []
    for image in sorted(images, key=lambda each: each["subheader"]["IID1"].value):
        field = {name: image["subheader"][name].value for name in ("IC", "IMODE", "NBPR", "NBPC", "NROWS", "NCOLS")}
        if (field["IC"], field["IMODE"], field["NBPR"], field["NBPC"]) != ("NC", "P", 1, 1):
            raise SarflowError(
                f"The pixels of {file.name} are compressed, masked or blocked (IC={field['IC']}, IMODE="
                f"{field['IMODE']}, {field['NBPC']} x {field['NBPR']} blocks). Convert it to a plain SICD."
            )
        if field["NCOLS"] != shape[1] or image["Data"].size != field["NROWS"] * shape[1] * pixel_bytes:
            raise ValueError(f"its XML claims {shape[1]:,} columns of {pixel_bytes} bytes, unlike its image segment")
        file.require("image segment", image["Data"].get_offset(), image["Data"].size)
        found.append((image["Data"].get_offset(), field["NROWS"]))
    if (rows := sum(count for _, count in found)) != shape[0]:
        raise ValueError(f"its XML claims {shape[0]:,} rows, but its image segments hold {rows:,}")
    return tuple(found)


def lay_out(root: xml.Element, headers: Mapping[str, Any]) -> jbpy.Jbp:
    """The NITF headers for a SICD."""
    document = sarkit.sicd.ElementWrapper(root)
    # sarkit finds no hemisphere for a corner that lies exactly on the equator or the prime meridian.
    corners = document["GeoData"]["ImageCorners"]
    if not corners.all():
        document["GeoData"]["ImageCorners"] = corners + 1e-12 * (corners == 0)
    return sarkit.sicd.jbp_from_nitf_metadata(sarkit.sicd.NitfMetadata(xmltree=root.getroottree(), **headers))


def write_nitf(root: xml.Element, nitf: jbpy.Jbp, pixels: da.Array, filesystem: AbstractFileSystem, path: str) -> None:
    """Write complex float `pixels(row, column)`. sarkit's writer would want them all in memory."""
    text, extension = xml.serialized(root), nitf["DataExtensionSegments"][0]["DESDATA"]
    extension.size = len(text)
    nitf.finalize()
    segments, first = {}, 0
    for image in nitf["ImageSegments"]:
        last = first + image["subheader"]["NROWS"].value
        segments[image["Data"].get_offset()], first = pixels[first:last], last
    with local_draft(filesystem, path, nitf.get_size()) as draft:
        with open(draft, "wb") as file:
            nitf.dump(file)
            file.seek(extension.get_offset())
            file.write(text)
        store(segments, draft, ">c8")
