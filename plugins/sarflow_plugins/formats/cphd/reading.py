"""Opens a CPHD file as lazy phase history, in east, north and up at its image area reference point.

Beyond the model in `vectors`, a scatterer whose range rate exceeds the SRP's by Δv has the phase, in cycles,

    SGN · (f Δτ aFDOP + Δv (aFRR1 (f − f₀) + aFRR2 (f − f₀)²)).

The first term stretches the frequency axis. The others are the antennas' motion during a linear sweep of rate
2 f₀/(c aFRR1), which the focusers correct as they do for FMCW. Each is applied only where it would show.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import sarkit.cphd
import xarray as xr

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT, Indices, LocalFrame, Real, half_path, warn
from sarflow_plugins.formats._common.channels import shared
from sarflow_plugins.formats.cphd.vectors import BORESIGHT, Channel, Layout, Spectra, Vectors
from sarflow_plugins.formats.nga import NgaFile, xml
from sarflow_plugins.formats.nga.collection import Collection

BEAMWIDTH = "sarflow_beamwidth_deg"
"""An added channel parameter, which goes with the added PVP of the boresight."""
_NEGLIGIBLE_CYCLES = 0.01
_NEGLIGIBLE_RESOLUTIONS = 0.02
# aFDOP is twice a range rate over c: this is 150 km/s.
_LARGEST_STRETCH = 1e-3
_PULSES = 65
# An area that reaches the limits of ambiguity to within rounding is kept whole.
_TOLERANCE = 1.02
# In metres: what five decimals of a degree can miss by, and how far from the IARP an area can reach.
_CORNER_ROUNDING, _FARTHEST_CORNER = 1.0, 1e6


def read(file: NgaFile, wanted: str | None = None, sign: int | None = None) -> xr.Dataset:
    layout = Layout.of(file)
    root, channels = layout.root, _chosen(layout, wanted)
    is_toa = xml.choice(root, "Global/DomainType", "FX", "TOA") == "TOA"
    sign = sign or _sign(layout)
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
    if (area := reach.area(corners, width is not None)) is None:
        warn(f"The image area of {file.name} is empty or aliases throughout, so the default grid does not follow it.")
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
        {}
        if area is None
        else {"image_area": {"x": area[0].tolist(), "y": area[1].tolist(), "corners": corners[:, :2].tolist()}},
        geo_origin=frame.geo_origin,
        collection=Collection.stated(xml.find(root, "CollectionID"), began).model_dump(),
        recording=recording,
    )


def _sign(layout: Layout) -> int:
    """The file's SGN, unless its producer is known to state the wrong one."""
    stated = int(xml.choice(layout.root, "Global/SGN", "+1", "1", "-1"))
    if stated > 0 and "capella" in xml.text(layout.root, "CollectionID/CollectorName", "").lower():
        warn(
            f"{layout.file.name} declares SGN = +1, but Capella's files are reported to follow -1, so the sign -1 is "
            "taken. If the image is empty or mirrored, open it with sign=1 (-r sign=1 on the command line). "
            "sign=-1 silences this warning."
        )
        return -1
    return stated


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


def area_corners(root: xml.Element, channel: str, frame: LocalFrame) -> Real:
    """The corners `(4, xyz)` of the channel's image area, or else of the file's.

    The file gives its area twice, and some producers count ImageArea in pixels. Where the two disagree, the corner
    points hold, unless they are placeholders: all in one place, or nowhere near.
    """
    whole = _rectangle(root, xml.find(root, "SceneCoordinates/ImageArea"), frame)
    if (points := _corner_points(root, frame)) is not None:
        level = frame.from_geodetic(frame.to_geodetic(whole) * [1, 1, 0] + [0, 0, frame.height])
        miss = np.linalg.norm(points[:, None] - level, axis=2).min(axis=1).max()
        if miss > _CORNER_ROUNDING + 0.01 * np.ptp(points, axis=0).max():
            return points
    own = [each for each in xml.find_all(root, "Channel/Parameters") if xml.text(each, "Identifier") == channel]
    areas = [area for each in own for area in xml.find_all(each, "ImageArea")]
    return _rectangle(root, areas[0], frame) if areas else whole


def _corner_points(root: xml.Element, frame: LocalFrame) -> Real | None:
    """`(4, xyz)`, at the IARP's height, if the file gives any that make sense."""
    listed = xml.find_all(root, "SceneCoordinates/ImageAreaCornerPoints/IACP")
    try:
        degrees = np.array([[xml.number(each, "Lat"), xml.number(each, "Lon")] for each in listed]).reshape(4, 2)
    except ValueError:
        return None
    if (np.abs(degrees) > [90, 360]).any() or not np.ptp(degrees, axis=0).all():
        return None
    points = frame.from_geodetic(np.column_stack([degrees, np.full(4, frame.height)]))
    return points if np.linalg.norm(points, axis=1).max() < _FARTHEST_CORNER else None


def _rectangle(root: xml.Element, area: xml.Element, frame: LocalFrame) -> Real:
    (x1, y1), (x2, y2) = (xml.vector(area, corner, "XY") for corner in ("X1Y1", "X2Y2"))
    return frame.from_ecef(sarkit.cphd.iac_to_ecf(root.getroottree(), [[x1, y1], [x1, y2], [x2, y2], [x2, y1]]))


@dataclass(frozen=True, eq=False)
class Reach:
    """What one channel sees without ambiguity, judged from a sample of its pulses."""

    vectors: Vectors
    window: tuple[float, float]
    """The nearest and the farthest range held, less the SRP's."""

    def beam_width(self, corners: Real) -> float | None:
        """In degrees, for a beam that follows the SRP and ends where Doppler aliases. None if none is needed.

        Without it, the pulses from one end of a strip would put ghosts of what they saw at the other end.
        """
        if len(self.vectors.srp) < 2 or np.abs(self._doppler(corners[:, None])).max() <= 0.5:
            return None
        srp, apex = self.vectors.srp[self._pulses], self.vectors.motion.position[0, self._pulses]
        # A milliradian to one side of each SRP.
        sideways = 1e-3 * np.cross([0, 0, 1], srp - apex)
        if not (cycles := float(np.median(np.abs(self._doppler((srp + sideways)[None]))))):
            return None
        half_angle = 1e-3 * 0.5 / cycles
        travel = np.linalg.norm(np.ptp(srp, axis=0)) / np.median(np.linalg.norm(srp - apex, axis=1))
        return min(float(np.degrees(half_angle)), 120.0) if travel > half_angle / 2 else None

    def area(self, corners: Real, has_beam: bool) -> Real | None:
        """The x and y limits `(2, 2)` of the box around `corners`, cut down around the SRPs until it is unambiguous."""
        srp = self.vectors.srp

        def clipped(margin: float) -> Real:
            return np.clip(corners, srp.min(axis=0) - margin, srp.max(axis=0) + margin)

        low = high = 2 * max(np.abs(corners - end).max() for end in srp[[0, -1]])
        # The swath may lie to one side of the SRP, so the margin is halved from above before it is refined.
        least = 1e-6 * high
        while not self._holds(clipped(low)[:, None], has_beam):
            low, high = low / 2, low
            if low <= least:
                return None
        while high > 1.01 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if self._holds(clipped(middle)[:, None], has_beam) else (low, middle)
        limits = np.stack([clipped(low).min(axis=0), clipped(low).max(axis=0)], axis=1)[:2]
        return limits if np.ptp(limits, axis=1).all() else None

    def _holds(self, points: Real, has_beam: bool) -> bool:
        ranges = self._ranges(points, self._pulses) - self._ranges(self.vectors.srp[None, self._pulses], self._pulses)
        excess = np.abs(ranges - np.mean(self.window)) / (np.ptp(self.window) / 2)
        if has_beam or len(self.vectors.srp) < 2:
            return bool(excess.min(axis=1).max() <= _TOLERANCE)
        return bool(np.median([excess, 2 * np.abs(self._doppler(points))], axis=2).max() <= _TOLERANCE)

    @property
    def _pulses(self) -> Indices:
        """Each has a successor, unless there is only one."""
        return np.linspace(0, max(len(self.vectors.srp) - 2, 0), _PULSES).round().astype(int)

    def _ranges(self, points: Real, pulses: Indices) -> Real:
        """`(point, pulse)`, for `points(point, pulse or 1, xyz)`."""
        return half_path(points, *self.vectors.motion.position[:, None, pulses])

    def _doppler(self, points: Real) -> Real:
        """Cycles from one pulse to the next, less those of the pulse's own SRP, as `(point, pulse)`."""
        pulses = self._pulses
        mine, its = (
            self._ranges(each, pulses + 1) - self._ranges(each, pulses)
            for each in (points, self.vectors.srp[None, pulses])
        )
        return (mine - its) * 2 * self.vectors.center_frequency[pulses] / SPEED_OF_LIGHT
