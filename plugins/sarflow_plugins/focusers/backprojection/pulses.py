"""What the kernel needs to know about each pulse, and range compression."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray
from scipy import fft

from sarflow import Grid
from sarflow.plugin import SPEED_OF_LIGHT, Band, Beam, Complex, Real, half_path

OVERSAMPLING = 2
SIDE = 32
"""Pixels along the side of a pixel block, which the kernel takes at once."""
MARGIN = 24
"""Bins that the kernel may touch on either side of a pixel's own: the taps, a register and rounding."""
_UNBOUNDED = 2**60

RECORD = np.dtype(
    [
        ("tx", "f8", 3),
        ("rx", "f8", 3),
        # Motion during a sweep moves a range profile as if the antenna stood this much further on.
        ("tx_drift", "f8", 3),
        ("rx_drift", "f8", 3),
        ("boresight", "f8", 3),
        ("cross_boresight", "f8", 3),
        ("reference_range", "f8"),
        ("bins_per_metre", "f8"),
        ("cycles_per_metre", "f8"),
        # The bin in column 0 of the pulse's profile, and the bins that were recorded.
        ("first_bin", "i8"),
        ("lowest_bin", "i8"),
        ("highest_bin", "i8"),
    ]
)


class Ball(NamedTuple):
    centre: Real
    radius: float


class Collection(NamedTuple):
    """`Pulses`, as a kernel takes them."""

    records: NDArray[Any]
    period: int
    beam_null: float
    is_simple: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Pulses:
    """The geometry of a block of pulses. Bin n of a profile lies at `reference_range + n/bins_per_metre`."""

    records: NDArray[Any]
    period: int
    """The bins in one unambiguous range."""
    beam_null: float
    """`Beam.null`, or 0 for no beam."""

    @classmethod
    def of(cls, phase_history: xr.Dataset) -> Pulses:
        band, beam = Band.of(phase_history), Beam.of(phase_history)
        # The cubics are worst at the edge of the band, which is all there is of a handful of samples.
        period = fft.next_fast_len(OVERSAMPLING * max(band.count, 16))
        carrier = band.start + band.step * (band.count // 2)
        records = np.zeros(len(carrier), RECORD)
        for antenna in ("tx", "rx"):
            records[antenna] = phase_history[f"{antenna}_position"].values
            if band.chirp_rate and f"{antenna}_velocity" in phase_history:
                metres_per_hertz = phase_history[f"{antenna}_velocity"].values / band.chirp_rate
                records[antenna] += metres_per_hertz * (carrier - band.position_frequency)[:, None]
                records[f"{antenna}_drift"] = metres_per_hertz * carrier[:, None]
        if beam:
            records["boresight"], records["cross_boresight"] = beam.ahead, beam.aside
        records["reference_range"] = band.reference_range
        records["bins_per_metre"] = 2 * band.step * period / SPEED_OF_LIGHT
        records["cycles_per_metre"] = 2 * carrier / SPEED_OF_LIGHT
        limits = (band.range_limits - band.reference_range) * records["bins_per_metre"]
        records["lowest_bin"], records["highest_bin"] = np.sort(limits.round().clip(-_UNBOUNDED, _UNBOUNDED), axis=0)
        return cls(records, period, beam.null if beam else 0.0)

    @classmethod
    def join(cls, blocks: Sequence[Pulses]) -> Pulses:
        return dataclasses.replace(blocks[0], records=np.concatenate([block.records for block in blocks]))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, which: Any) -> Pulses:
        return dataclasses.replace(self, records=self.records[which])

    @property
    def is_periodic(self) -> bool:
        return bool(self.records["lowest_bin"][0] == -_UNBOUNDED)

    @functools.cached_property
    def is_simple(self) -> bool:
        """Whether there is one antenna, which stands still during a pulse."""
        return bool((self.records["tx"] == self.records["rx"]).all() and not self.drift)

    @functools.cached_property
    def drift(self) -> float:
        """The most that motion during a sweep moves a range profile, in metres."""
        return float(
            max(np.linalg.norm(self.records[name], axis=1).max(initial=0) for name in ("tx_drift", "rx_drift"))
        )

    def reach(self, radius: float) -> int:
        """The most bins by which a point within `radius` metres of another can differ from it, with the margin."""
        return int((radius + self.drift) * np.abs(self.records["bins_per_metre"]).max()) + MARGIN

    def collection(self) -> Collection:
        return Collection(np.require(self.records, None, ("C", "W")), self.period, self.beam_null, self.is_simple)

    def token(self, grid: Grid) -> str:
        """A digest of the geometry of these pulses over `grid`."""
        return tokenize(grid.coords, grid.height, grid.origin, self.records.tobytes(), self.period, self.beam_null)

    def ranges(self, points: Real) -> Real:
        """R of each of `points(point, xyz)`, as `(point, pulse)`."""
        return half_path(points[:, None], self.records["tx"], self.records["rx"])

    def bins(self, point: Real) -> NDArray[np.int64]:
        """Each pulse's bin of `point`."""
        distance = self.ranges(point[None])[0] - self.records["reference_range"]
        return np.floor(distance * self.records["bins_per_metre"]).astype(np.int64)

    def light(self, centres: Real, radii: Real) -> NDArray[np.bool_]:
        """Whether each pulse's beam touches each ball, as `(ball, pulse)`."""
        if not 0 < self.beam_null < 1:
            return np.ones((len(centres), len(self)), bool)
        ahead, across = (
            np.einsum("bk,pk->bp", centres, self.records[name]) - np.vecdot(self.records["tx"], self.records[name])
            for name in ("boresight", "cross_boresight")
        )
        return beyond_beam(ahead, across, self.beam_null) <= radii[:, None]


def beyond_beam(ahead: Any, across: Any, null: float) -> Any:
    """The metres by which a point lies outside the beam's edge, given those along the boresight and across it."""
    return np.abs(across) * (1 - null) - ahead * np.sqrt(null * (2 - null))


def compress(phase_history: Complex, pulse_weights: Real, sample_weights: Real, period: int) -> Complex:
    """Range profiles `(pulse, bin)`: `Σ_k weight·phase_history[k]·exp(2jπ (k − count//2) bin/period)`."""
    count = phase_history.shape[1]
    middle = count // 2
    spectrum = np.zeros((len(phase_history), period), np.complex64)
    weights = sample_weights.astype(np.float32)
    np.multiply(phase_history[:, middle:], weights[middle:], out=spectrum[:, : count - middle])
    np.multiply(phase_history[:, :middle], weights[:middle], out=spectrum[:, period - middle :])
    if (pulse_weights != 1).any():
        spectrum *= pulse_weights.astype(np.float32)[:, None]
    return fft.ifft(spectrum, norm="forward", overwrite_x=True)


def compress_adjoint(profiles: Complex, pulse_weights: Real, sample_weights: Real) -> Complex:
    """The adjoint of `compress`."""
    count, spectrum = len(sample_weights), fft.fft(profiles)
    phase_history = np.concatenate(
        [spectrum[:, profiles.shape[1] - count // 2 :], spectrum[:, : count - count // 2]], axis=1
    )
    phase_history *= sample_weights.astype(np.float32)
    phase_history *= pulse_weights.astype(np.float32)[:, None]
    return phase_history


def cut(profiles: Complex, pulses: Pulses, ball: Ball) -> tuple[Complex, Pulses]:
    """Only those bins of whole `profiles` that points within `ball` can need."""
    reach = pulses.reach(ball.radius)
    if 2 * reach >= pulses.period:
        return profiles, pulses
    records = pulses.records.copy()
    records["first_bin"] = pulses.bins(ball.centre) - reach
    held = np.empty((len(profiles), 2 * reach), np.complex64)
    for row, whole, start in zip(held, profiles, (records["first_bin"] % pulses.period).tolist(), strict=True):
        head = whole[start : start + 2 * reach]
        row[: len(head)] = head
        if len(head) < len(row):
            row[len(head) :] = whole[: len(row) - len(head)]
    return held, dataclasses.replace(pulses, records=records)
