"""Opens a SICD as a lazy image. Its rows run along range and its columns along azimuth, so it is transposed."""

import functools

import dask.array as da
import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

import sarflow as sf
from sarflow.plugin import Complex, LocalFrame, Real
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.collection import Collection
from sarflow_plugins.formats.nga.files import NgaFile, complex_samples
from sarflow_plugins.formats.sicd import native
from sarflow_plugins.formats.sicd.container import PIXEL_BYTES, Container
from sarflow_plugins.formats.sicd.inherited import axes, is_conjugated


def read(file: NgaFile) -> xr.Dataset:
    container = Container.of(file)
    root, pixels = container.root, _pixels(file, container)
    if is_conjugated(root):
        pixels = pixels.conj()
    offsets = axes(root, container.shape)
    if (image := native.restored(root, pixels, offsets)) is None:
        image = sf.from_image(pixels.T).assign_coords(
            azimuth=("azimuth", offsets[1], {"units": "m"}), range=("range", offsets[0], {"units": "m"})
        )
        image.attrs["geo_origin"] = LocalFrame.at_ecef(xml.vector(root, "GeoData/SCP/ECF")).geo_origin
        image.attrs["sicd"] = {"xml": container.text, "nitf": container.headers}
        if (carrier := _azimuth_carrier(root, offsets)) is not None:
            image.attrs["azimuth_carrier"] = carrier.tolist()
    began = xml.text(root, "Timeline/CollectStart", "")
    return image.assign_attrs(collection=Collection.stated(xml.find(root, "CollectionInfo"), began).model_dump())


def _azimuth_carrier(root: xml.Element, offsets: tuple[Real, Real]) -> Real | None:
    """The phase in cycles, by powers of azimuth and range, whose slope along azimuth is the spectrum's centre."""
    path = "Grid/Col/DeltaKCOAPoly"
    if not xml.find_all(root, path) or not (centre := xml.polynomial(root, path, 2)).any():
        return None
    cycles = polynomial.polyint(centre.T, axis=0)
    if polynomial.polyval2d(np.abs(offsets[1]).max(), np.abs(offsets[0]).max(), np.abs(cycles)) > 1e12:
        raise ValueError(f"its {path} is impossibly large")
    return cycles


def _pixels(file: NgaFile, container: Container) -> da.Array:
    columns, amplitudes = container.shape[1], np.arange(256.0)
    if container.pixel_type == "AMP8I_PHS8I" and (
        entries := xml.find_all(container.root, "ImageData/AmpTable/Amplitude")
    ):
        table = {int(each.get("index")): float(each.text) for each in entries}
        if sorted(table) != list(range(256)):
            raise ValueError("its AmpTable does not have the entries 0 to 255")
        amplitudes = np.array([table[index] for index in range(256)])
    read = functools.partial(_rows, container.pixel_type, amplitudes.astype(np.float32), columns)
    segments = [(offset, count) for offset, count in container.segments if count]
    return da.concatenate(
        [file.lazy_rows(f"sicd {at}", (count, columns), functools.partial(read, at)) for at, count in segments]
    )


def _rows(pixel_type: str, amplitudes: Real, columns: int, offset: int, file: NgaFile, rows: slice) -> Complex:
    size = columns * PIXEL_BYTES[pixel_type]
    content = file.read("image segment", offset + rows.start * size, (rows.stop - rows.start) * size)
    if pixel_type != "AMP8I_PHS8I":
        return complex_samples(content, ">f4" if pixel_type == "RE32F_IM32F" else ">i2", columns)
    codes = np.frombuffer(content, np.uint8).reshape(-1, columns, 2)
    return amplitudes[codes[..., 0]] * np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)[codes[..., 1]]
