"""The note by which a SICD that sarflow wrote opens on its own axes again, with its geometry.

The radar may look across a ground grid at any angle, so autofocus needs the track to tell azimuth from range.
"""

import json
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

import sarflow as sf
from sarflow.plugin import LocalFrame, Real
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.collection import FARTHEST
from sarflow_plugins.formats.sicd.grid import Plane, modulated

_TYPE = "sarflow image"
_STATE = ("window", "regularized")
"""A note need not hold these attributes: `sf.open` then finds the window in its history."""
_MOST_PULSES = 2**16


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


def restored(root: xml.Element, pixels: da.Array, offsets: tuple[Real, Real]) -> xr.Dataset | None:
    """The image as it was saved, or None if there is no note or another program has changed the grid."""
    notes = [each for each in xml.find_all(root, "ImageFormation/Processing") if xml.text(each, "Type") == _TYPE]
    if not notes:
        return None
    values = {each.get("name"): json.loads(each.text) for each in xml.find_all(notes[0], "Parameter")}
    frame, dims = LocalFrame(*values["geo_origin"]), values["dims"]
    axes = np.stack([xml.vector(root, f"Grid/{each}/UVectECF") for each in ("Row", "Col")]) @ frame.axes.T
    scp = frame.from_ecef(xml.vector(root, "GeoData/SCP/ECF"))
    if not np.allclose([*axes, scp], [*values["axes"], values["scp"]], rtol=0, atol=1e-6):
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
