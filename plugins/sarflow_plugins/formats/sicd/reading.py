"""Opens a SICD as a lazy image. Its rows run along range and its columns along azimuth, so it is transposed.

One that sarflow wrote holds a note by which it opens on its own axes again, with its geometry.
The radar may look across a ground grid at any angle, so autofocus needs the track to tell azimuth from range.
"""

import functools
import json
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

import sarflow as sf
from sarflow.plugin import Complex, LocalFrame, Real
from sarflow_plugins.formats.nga import NgaFile, complex_samples, xml
from sarflow_plugins.formats.nga.collection import FARTHEST, Collection
from sarflow_plugins.formats.sicd.container import PIXEL_BYTES, Container, axes, is_conjugated
from sarflow_plugins.formats.sicd.grid import Plane, modulated

_TYPE = "sarflow image"
_STATE = ("window", "regularized")
"""A note need not hold these attributes: `sf.open` then finds the window in its history."""
_MOST_PULSES = 2**16


def read(file: NgaFile) -> xr.Dataset:
    container = Container.of(file)
    root, pixels = container.root, _pixels(file, container)
    if is_conjugated(root):
        pixels = pixels.conj()
    offsets = axes(root, container.shape)
    if (image := _restored(root, pixels, offsets)) is None:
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


def note(image: xr.Dataset, plane: Plane, frame: LocalFrame, beamwidth_deg: float | None) -> dict[str, Any]:
    """A Processing element. With a `beamwidth_deg`, the beam points from the transmitter to GRPPoly."""
    values: dict[str, Any] = {
        "geo_origin": frame.geo_origin,
        "pulses": image.sizes["pulse"],
        "beamwidth_deg": beamwidth_deg,
    }
    values |= {"dims": plane.dims, "signs": plane.signs, "centre": plane.centre, "scp": plane.scp.tolist()}
    focusing = [
        step for step in image.attrs.get("history") or [] if isinstance(step, dict) and step.get("step") == "focus"
    ]
    values |= {"axes": plane.axes.tolist(), "history": focusing[-1:]}
    values |= {key: image.attrs[key] for key in _STATE if key in image.attrs}
    return {"Type": _TYPE, "Applied": True, "Parameter": [(key, json.dumps(value)) for key, value in values.items()]}


def _restored(root: xml.Element, pixels: da.Array, offsets: tuple[Real, Real]) -> xr.Dataset | None:
    """The image as it was saved, or None if there is no note or another program has changed the grid."""
    notes = [each for each in xml.find_all(root, "ImageFormation/Processing") if xml.text(each, "Type") == _TYPE]
    if not notes:
        return None
    values = {each.get("name"): json.loads(each.text) for each in xml.find_all(notes[0], "Parameter")}
    frame, dims = LocalFrame(*values["geo_origin"]), values["dims"]
    units = np.stack([xml.vector(root, f"Grid/{each}/UVectECF") for each in ("Row", "Col")]) @ frame.axes.T
    scp = frame.from_ecef(xml.vector(root, "GeoData/SCP/ECF"))
    if not np.allclose([*units, scp], [*values["axes"], values["scp"]], rtol=0, atol=1e-6):
        return None
    if sorted(dims) not in (["x", "y"], ["azimuth", "range"]) or not set(values["signs"]) <= {1, -1}:
        raise ValueError("the note of its axes is damaged")
    if is_ground := "x" in dims:
        carrier = np.array([xml.number(root, f"Grid/{each}/KCtr") for each in ("Row", "Col")])
        pixels = modulated(pixels, offsets, carrier)
    image = xr.Dataset({"image": (dims, pixels)})
    for dim, sign, centre, offset in zip(dims, values["signs"], values["centre"], offsets, strict=True):
        # Rounded, so that round coordinates come back round.
        image.coords[dim] = dim, (float(centre) + sign * offset).round(9), {"units": "m"}
        image = image.isel({dim: slice(None, None, sign)})
    image = image.transpose(*(("y", "x") if is_ground else ("azimuth", "range")))
    if is_ground:
        image.attrs["origin"] = [0.0, 0.0, float(values["scp"][2])]

    span = [xml.number(root, f"ImageFormation/{each}") for each in ("TStartProc", "TEndProc")]
    time = np.linspace(span[0], span[1], min(max(int(values["pulses"]), 2), _MOST_PULSES))
    for antenna, path in (("tx", "Position/TxAPCPoly"), ("rx", "Position/RcvAPC/RcvAPCPoly")):
        image[f"{antenna}_position"] = ("pulse", "xyz"), frame.from_ecef(_track(root, path, time))
        image[f"{antenna}_velocity"] = ("pulse", "xyz"), _track(root, path, time, 1) @ frame.axes.T
    if values["beamwidth_deg"] is not None:
        ahead = frame.from_ecef(_track(root, "Position/GRPPoly", time)) - image["tx_position"].values
        image["boresight"] = ("pulse", "xyz"), ahead / np.linalg.norm(ahead, axis=1, keepdims=True)
        image.attrs["beamwidth_deg"] = float(values["beamwidth_deg"])
    low, high = (xml.number(root, f"ImageFormation/TxFrequencyProc/{each}") for each in ("MinProc", "MaxProc"))
    if not (0 < low < high and 0 < image.attrs.get("beamwidth_deg", 360) <= 360):
        raise ValueError("its processed band or its beamwidth is impossible")
    return image.assign_attrs(
        sf.from_image(pixels).attrs | {key: values[key] for key in _STATE if key in values},
        history=[dict(step, options=dict(step.get("options", {}))) for step in values["history"]],
        center_frequency=(low + high) / 2,
        bandwidth=high - low,
        geo_origin=frame.geo_origin,
    )


def _track(root: xml.Element, path: str, time: Real, derivative: int = 0) -> Real:
    parts = (polynomial.polyder(xml.polynomial(root, f"{path}/{axis}", 1), derivative) for axis in "XYZ")
    track = np.stack([polynomial.polyval(time, part) for part in parts], axis=1)
    if np.abs(track).max() > FARTHEST:
        raise ValueError(f"its {path} is nowhere near the Earth")
    return track
