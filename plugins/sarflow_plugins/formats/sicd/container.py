"""The NITF file around a SICD: image segments that hold the rows in turn, then the XML.

The metadata of one that was opened is brought up to date for the image that is made from it.
"""

from __future__ import annotations

import dataclasses
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import jbpy
import numpy as np
import sarkit.sicd
import sarkit.wgs84
import xarray as xr

from sarflow import SarflowError
from sarflow.plugin import Real
from sarflow_plugins.formats._common.libraries import reported_as
from sarflow_plugins.formats.nga import NgaFile, xml
from sarflow_plugins.formats.nga.draft import Draft

VERSIONS = ("1.0.0", "1.0.1", "1.1.0", "1.2.0", "1.2.1", "1.3.0", "1.4.0", "1.5")
# sarkit lacks the schemas of these versions, so each is written as the next that it has.
_SUCCESSORS = {"1.0.0": "1.1.0", "1.0.1": "1.1.0", "1.2.0": "1.2.1"}
PIXEL_BYTES = {"RE32F_IM32F": 8, "RE16I_IM16I": 4, "AMP8I_PHS8I": 2}
_FILE_LENGTH = slice(342, 354)

# Many producers leave required NITF fields blank. Without a handler, jbpy prints a line for each.
logging.getLogger("jbpy").addHandler(logging.NullHandler())
_DIRECTIONS = {"Row": "range", "Col": "azimuth"}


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


def write_nitf(root: xml.Element, nitf: jbpy.Jbp, pixels: da.Array, draft: Draft) -> None:
    """Write complex float `pixels(row, column)`. sarkit's writer would want them all in memory."""
    text, extension = xml.serialized(root), nitf["DataExtensionSegments"][0]["DESDATA"]
    extension.size = len(text)
    nitf.finalize()
    segments, first = {}, 0
    for image in nitf["ImageSegments"]:
        last = first + image["subheader"]["NROWS"].value
        segments[image["Data"].get_offset()], first = pixels[first:last], last

    def write_metadata(file: Any) -> None:
        nitf.dump(file)
        file.seek(extension.get_offset())
        file.write(text)

    draft.write(nitf.get_size(), write_metadata, segments)


def is_conjugated(root: xml.Element) -> bool:
    """Whether the stored pixels are the conjugates of sarflow's, which vary as `exp(+2jπ k x)` at the frequency k."""
    signs = {int(xml.choice(root, f"Grid/{each}/Sgn", "+1", "1", "-1")) for each in _DIRECTIONS}
    if len(signs) > 1:
        raise ValueError("its rows and columns differ in Sgn")
    return signs == {1}


def axes(root: xml.Element, shape: tuple[int, int]) -> tuple[Real, Real]:
    """The metres from the scene centre point (SCP) of each row, and of each column."""
    offsets = []
    for direction, count in zip(_DIRECTIONS, shape, strict=True):
        first, centre, spacing = _sampling(root, direction)
        offsets.append((first - centre + np.arange(count)) * spacing)
    return offsets[0], offsets[1]


def _sampling(root: xml.Element, direction: str) -> tuple[int, int, float]:
    """The index of the first pixel and of the SCP in the full image, and the spacing in metres."""
    if not 1e-9 < (spacing := xml.number(root, f"Grid/{direction}/SS")) < 1e9:
        raise ValueError(f"its Grid/{direction}/SS of {spacing:g} m is impossible")
    first = xml.integer(root, f"ImageData/First{direction}")
    return first, xml.integer(root, f"ImageData/SCPPixel/{direction}", -(10**18)), spacing


def _damaged(error: Exception) -> SarflowError:
    return SarflowError(
        f"The SICD metadata of this image is damaged or incomplete ({error!r:.200}). Save it as .zarr or .png."
    )


@dataclass(frozen=True)
class Inherited:
    root: xml.Element
    headers: dict[str, Any]

    @classmethod
    def of(cls, image: xr.Dataset) -> Inherited:
        """From the attribute `sicd`."""
        with reported_as(_damaged):
            text = image.attrs["sicd"]["xml"]
            for old, new in _SUCCESSORS.items():
                text = text.replace(f"urn:SICD:{old}", f"urn:SICD:{new}")
            return cls(xml.parse(text.encode()), dict(image.attrs["sicd"]["nitf"]))

    def fit(self, image: xr.Dataset) -> jbpy.Jbp:
        """Change the XML for complex float pixels and for the part that `image` covers, and lay the NITF out."""
        with reported_as(_damaged):
            self._crop(image)
            return lay_out(self.root, self.headers)

    def geodetic(self, range: Real, azimuth: Real) -> Real:
        """The latitude, longitude and height `(..., 3)` of image coordinates, on the ground at the SCP's height."""
        with reported_as(_damaged), np.errstate(all="ignore"):
            height, places = xml.number(self.root, "GeoData/SCP/LLH/HAE"), np.stack([range, azimuth], axis=-1)
            points, _, is_found = sarkit.sicd.image_to_constant_hae_surface(self.root.getroottree(), places, height)
        if not is_found or not np.isfinite(points).all():
            raise SarflowError("This SICD's pixels do not project onto the ground. Save it as .zarr or .png.")
        return sarkit.wgs84.cartesian_to_geodetic(points)

    def _crop(self, image: xr.Dataset) -> None:
        data, is_cropped = sarkit.sicd.ElementWrapper(self.root)["ImageData"], False
        for direction, dim in _DIRECTIONS.items():
            first, centre, spacing = _sampling(self.root, direction)
            index = image[dim].values / spacing + centre
            start, count = round(index[0]), data[f"Num{direction}s"]
            is_run = np.allclose(index, start + np.arange(len(index)), rtol=0, atol=1e-3)
            if not is_run or start < first or start + len(index) > first + count:
                raise SarflowError(
                    f"The {dim} axis is no longer a run of the SICD's own pixels, so its metadata does not fit. "
                    "Crop without a step, or save as .zarr."
                )
            is_cropped |= len(index) < count
            data[f"First{direction}"], data[f"Num{direction}s"] = start, len(index)
        if is_cropped:
            corners = image["range"].values[[0, 0, -1, -1]], image["azimuth"].values[[0, -1, -1, 0]]
            sarkit.sicd.ElementWrapper(self.root)["GeoData"]["ImageCorners"] = self.geodetic(*corners)[:, :2]
        data["PixelType"] = "RE32F_IM32F"
        data.pop("AmpTable", None)
