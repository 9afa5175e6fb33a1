"""Writes one channel of a complex image as SICD, with complex float pixels."""

from typing import Any

import dask.array as da
import xarray as xr
from fsspec import AbstractFileSystem

from sarflow import SarflowError
from sarflow.plugin import LocalFrame
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.collection import Collection
from sarflow_plugins.formats.rasters import raster
from sarflow_plugins.formats.sicd.container import lay_out, write_nitf
from sarflow_plugins.formats.sicd.inherited import Inherited, is_conjugated
from sarflow_plugins.formats.sicd.metadata import describe

_LEVELS = ("TOP SECRET", "SECRET", "CONFIDENTIAL", "RESTRICTED")


def write(dataset: xr.Dataset, frame: LocalFrame, filesystem: AbstractFileSystem, path: str) -> None:
    image = raster(dataset, "SICD")
    if (count := image.sizes.get("channel", 1)) > 1:
        raise SarflowError(
            f"A SICD holds one channel, and this image has {count}. Save each image.isel(channel=...) on its own, "
            "open one channel of a CPHD with -r channel=NAME, or save as .tif or .zarr."
        )
    image = image.isel(channel=0, missing_dims="ignore")
    if image["image"].dtype.kind != "c":
        raise SarflowError("SICD needs a complex image, and this one is real. Save it as .tif or .zarr.")
    pixels: da.Array
    if "sicd" in image.attrs:
        inherited = Inherited.of(image)
        root, nitf, pixels = inherited.root, inherited.fit(image), image["image"].data.T
        pixels = pixels.conj() if is_conjugated(root) else pixels
    elif "tx_position" in image and {"center_frequency", "bandwidth"} <= set(image.attrs):
        collection = Collection.of(image)
        root, pixels = describe(image, frame, collection)
        nitf = lay_out(root, _headers(collection))
    else:
        raise SarflowError(
            "SICD needs the antennas' positions and the band, and this image has neither. Save it as .tif or .zarr."
        )
    if "phase_error" in image:
        for flag in xml.find_all(root, "ImageFormation/AzAutofocus"):
            flag.text = "SV" if image["phase_error"].ndim > 1 or flag.text == "SV" else "GLOBAL"
    write_nitf(root, nitf, pixels, filesystem, path)


def _headers(collection: Collection) -> dict[str, Any]:
    level = next((each[0] for each in _LEVELS if collection.classification.upper().startswith(each)), "U")
    security = {"security": {"clas": level}}
    name, collector = (
        text.encode("ascii", "replace").decode().replace("\x7f", "?")
        for text in (collection.name, collection.collector)
    )
    return {
        "file_header_part": security | {"ostaid": "sarflow", "ftitle": f"SICD: {name}"[:80]},
        "im_subheader_part": security | {"isorce": collector[:42]},
        "de_subheader_part": security,
    }
