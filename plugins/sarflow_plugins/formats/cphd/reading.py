"""Opens a CPHD file as lazy phase history, in east, north and up at its image area reference point.

Beyond the model in `vectors`, a scatterer whose range rate exceeds the SRP's by Δv has the phase, in cycles,

    SGN · (f Δτ aFDOP + Δv (aFRR1 (f − f₀) + aFRR2 (f − f₀)²)).

The first term stretches the frequency axis. The others are the antennas' motion during a linear sweep of rate
2 f₀/(c aFRR1), which the focusers correct as they do for FMCW. Each is applied only where it would show.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT, LocalFrame, Real, warn
from sarflow_plugins.formats._common.channels import shared
from sarflow_plugins.formats.cphd.layout import Channel, Layout
from sarflow_plugins.formats.cphd.scene import Reach, area_corners
from sarflow_plugins.formats.cphd.vectors import BORESIGHT, Spectra, Vectors
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.collection import Collection
from sarflow_plugins.formats.nga.files import NgaFile

BEAMWIDTH = "sarflow_beamwidth_deg"
"""An added channel parameter, which goes with the added PVP of the boresight."""
_NEGLIGIBLE_CYCLES = 0.01
_NEGLIGIBLE_RESOLUTIONS = 0.02
# aFDOP is twice a range rate over c: this is 150 km/s.
_LARGEST_STRETCH = 1e-3


def read(file: NgaFile, wanted: str | None) -> xr.Dataset:
    layout = Layout.of(file)
    root, channels = layout.root, _chosen(layout, wanted)
    is_toa = xml.choice(root, "Global/DomainType", "FX", "TOA") == "TOA"
    sign = int(xml.choice(root, "Global/SGN", "+1", "1", "-1"))
    frame = LocalFrame.at_ecef(xml.vector(root, "SceneCoordinates/IARP/ECF"))
    if abs(frame.height) > 1e5:
        raise ValueError(f"its IARP lies {frame.height:.3g} m above the Earth")
    vectors = [Vectors.of(layout.pvps(channel), frame, channel.identifier) for channel in channels]
    spectra = [Spectra.of(each, channels[0].samples, is_toa) for each in vectors]
    window = _range_window(vectors, spectra)
    corners, reach = area_corners(root, channels[0].identifier, frame), Reach(vectors[0], window)

    is_stated = BORESIGHT in vectors[0].values and BEAMWIDTH in (
        added := xml.parameters(root, "Channel/AddedParameters")
    )
    width = float(added[BEAMWIDTH]) if is_stated else reach.beam_width(corners)
    area = reach.area(corners, width is not None)
    recording: dict[str, Any] = {"range_window": list(window), "periodic": False}
    if (rate := _chirp_rate(vectors, corners if area is None else _box(area))) is not None:
        recording |= {"chirp_rate": rate, "position_frequency": float(vectors[0].center_frequency[0])}
        # The focusers reckon with a scatterer's whole range rate, so the SRP's share is put back. That may carry
        # echoes round the end of the range window.
        recording["periodic"] = True
        spectra = [
            dataclasses.replace(axis, delay=axis.delay + each["aFRR1"] * each.motion.range_rates(each.srp))
            for axis, each in zip(spectra, vectors, strict=True)
        ]

    bins = range(int(min(axis.lowest.min() for axis in spectra)), int(max(axis.highest.max() for axis in spectra)) + 1)
    signals = [axis.signal(file, channel, sign, bins) for axis, channel in zip(spectra, channels, strict=True)]
    stretches = [_stretch(each, window) for each in vectors]
    start = shared([(axis.zero + bins.start * axis.step) * by for axis, by in zip(spectra, stretches, strict=True)])
    step = shared([axis.step * by for axis, by in zip(spectra, stretches, strict=True)])
    if start.min() <= 0:
        raise ValueError("its frequency axis reaches zero")
    pointing = [each[BORESIGHT] @ frame.axes.T if is_stated else each.srp - each.motion.position[0] for each in vectors]
    echoes = sf.from_phase_history(
        da.stack(signals) if len(signals) > 1 else signals[0],
        start.flat[0] + step.flat[0] * np.arange(len(bins)),
        shared([each.motion.position[0] for each in vectors]),
        shared([each.motion.position[1] for each in vectors]),
        shared([each.motion.ranges(each.srp) for each in vectors]),
        boresight=None if width is None else shared(pointing),
        beamwidth_deg=width,
    )
    if np.ptp(start) or np.ptp(step):
        echoes = echoes.drop_vars("frequency").assign_coords(sample=np.arange(len(bins)))
        echoes = echoes.assign(start_frequency=_labelled(start, "pulse"), frequency_step=_labelled(step, "pulse"))
    for index, name in enumerate(("tx_velocity", "rx_velocity")):
        echoes[name] = _labelled(shared([each.motion.velocity[index] for each in vectors]), "pulse", "xyz")
    echoes.coords["time"] = "pulse", vectors[0].motion.time
    if len(channels) > 1:
        echoes.coords["channel"] = [channel.identifier for channel in channels]
    began = xml.text(root, "Global/Timeline/CollectionStart", "")
    return echoes.assign_attrs(
        {} if area is None else {"image_area": {"x": area[0].tolist(), "y": area[1].tolist()}},
        geo_origin=frame.geo_origin,
        collection=Collection.stated(xml.find(root, "CollectionID"), began).model_dump(),
        recording=recording,
    )


def _chosen(layout: Layout, wanted: str | None) -> list[Channel]:
    channels = layout.channels
    listed = ", ".join(f"{name!r} ({each.vectors} x {each.samples})" for name, each in list(channels.items())[:20])
    if wanted is not None:
        if wanted not in channels:
            raise sf.SarflowError(f"{layout.file.name} has no channel {wanted!r}. Choose from: {listed}.")
        return [channels[wanted]]
    reference = channels.get(xml.text(layout.root, "Channel/RefChId", ""), next(iter(channels.values())))
    alike = [
        each for each in channels.values() if (each.vectors, each.samples) == (reference.vectors, reference.samples)
    ]
    if len(alike) < len(channels):
        warn(
            f"The channels of {layout.file.name} differ in size: {listed}. Opened only "
            f"{', '.join(repr(each.identifier) for each in alike)}. Open another with channel=NAME "
            "(-r channel=NAME on the command line)."
        )
    return alike


def _range_window(vectors: Sequence[Vectors], spectra: Sequence[Spectra]) -> tuple[float, float]:
    """The ranges, less the SRP's, of the one unambiguous period around each vector's saved swath."""
    ends = []
    for each, axis in zip(vectors, spectra, strict=True):
        period = 1 / axis.step
        middle = each["SC0"] + (period - each["SCSS"]) / 2 if axis.is_toa else (each["TOA1"] + each["TOA2"]) / 2
        ends += [np.min(middle - period / 2), np.max(middle + period / 2)]
    return float(min(ends) * SPEED_OF_LIGHT / 2), float(max(ends) * SPEED_OF_LIGHT / 2)


def _stretch(vectors: Vectors, window: tuple[float, float]) -> Real | float:
    """The factor on each vector's frequencies."""
    largest = np.abs(vectors["aFDOP"]).max()
    if largest > _LARGEST_STRETCH:
        warn(f"An aFDOP of {largest:.3g} is impossible for twice a range rate over c, so aFDOP is left out.")
        return 1.0
    cycles = largest * vectors["FX2"].max() * 2 * np.abs(window).max() / SPEED_OF_LIGHT
    return 1 + vectors["aFDOP"] if cycles > _NEGLIGIBLE_CYCLES else 1.0


def _chirp_rate(vectors: Sequence[Vectors], corners: Real) -> float | None:
    """The rate of the sweep, in hertz a second, if the motion during it shifts any of `corners` noticeably."""
    first = vectors[0]
    rates = np.array([first.motion.range_rates(corner) for corner in corners]) - first.motion.range_rates(first.srp)
    if (shift := np.abs(rates * first["aFRR1"] * first.bandwidth).max()) <= _NEGLIGIBLE_RESOLUTIONS:
        return None
    linear, square, centre = np.hstack([[each["aFRR1"], each["aFRR2"], each.center_frequency] for each in vectors])
    is_one_sweep = np.allclose(linear, linear[0], 1e-3, 0) and np.allclose(centre, centre[0], 1e-9, 0)
    if is_one_sweep and np.allclose(square * centre, linear, 1e-2, 0):
        return float(2 * centre[0] / (SPEED_OF_LIGHT * linear[0]))
    warn(
        "aFRR1 and aFRR2 do not describe one linear sweep, so they are left out. "
        f"If they are right, the image area's corners shift or blur by up to {shift:.2g} range resolutions."
    )
    return None


def _box(limits: Real) -> Real:
    return np.array([[x, y, 0] for x in limits[0] for y in limits[1]])


def _labelled(values: Real, *dims: str) -> tuple[tuple[str, ...], Real]:
    return ("channel", *dims)[-values.ndim :], values
