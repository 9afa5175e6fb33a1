"""What the kernel needs to know about each pulse, and range compression."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.plugin import SPEED_OF_LIGHT, Band, Beam, Complex, Real

OVERSAMPLING = 2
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
        ("ahead", "f8", 3),
        ("aside", "f8", 3),
        ("reference_range", "f8"),
        ("bins_per_metre", "f8"),
        ("turns_per_metre", "f8"),
        # The bin in column 0 of the pulse's profile, and the bins that were recorded.
        ("first_bin", "i8"),
        ("lowest_bin", "i8"),
        ("highest_bin", "i8"),
    ]
)


@dataclasses.dataclass(frozen=True, eq=False)
class Pulses:
    """The geometry of a block of pulses. Bin n of a profile lies at `reference_range + n/bins_per_metre`."""

    records: NDArray[Any]
    period: int
    """The bins in one unambiguous range."""
    beam_null: float
    """`Beam.null`, or 0 for no beam."""

    @classmethod
    def of(cls, history: xr.Dataset) -> Pulses:
        band, beam = Band.of(history), Beam.of(history)
        # The cubics are worst at the edge of the band, which is all there is of a handful of samples.
        period = fft.next_fast_len(OVERSAMPLING * max(band.count, 16))
        carrier = band.start + band.step * (band.count // 2)
        records = np.zeros(len(carrier), RECORD)
        for antenna in ("tx", "rx"):
            records[antenna] = history[f"{antenna}_position"].values
            if band.chirp_rate and f"{antenna}_velocity" in history:
                metres_per_hertz = history[f"{antenna}_velocity"].values / band.chirp_rate
                records[antenna] += metres_per_hertz * (carrier - band.position_frequency)[:, None]
                records[f"{antenna}_drift"] = metres_per_hertz * carrier[:, None]
        if beam:
            records["ahead"], records["aside"] = beam.ahead, beam.aside
        records["reference_range"] = band.reference_range
        records["bins_per_metre"] = 2 * band.step * period / SPEED_OF_LIGHT
        records["turns_per_metre"] = 2 * carrier / SPEED_OF_LIGHT
        if band.periodic:
            records["lowest_bin"], records["highest_bin"] = -_UNBOUNDED, _UNBOUNDED
        else:
            limits = (np.stack([band.near, band.far]) - band.reference_range) * records["bins_per_metre"]
            records["lowest_bin"], records["highest_bin"] = np.sort(limits.round(), axis=0)
        return cls(records, period, beam.null if beam else 0.0)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, which: Any) -> Pulses:
        return dataclasses.replace(self, records=self.records[which])

    @property
    def is_periodic(self) -> bool:
        return bool(self.records["lowest_bin"][0] == -_UNBOUNDED)

    @property
    def is_simple(self) -> bool:
        """Whether there is one antenna, which stands still during a pulse."""
        return bool((self.records["tx"] == self.records["rx"]).all() and not self.drift)

    @functools.cached_property
    def drift(self) -> float:
        """The most that motion during a sweep moves a range profile, in metres."""
        return float(max(np.linalg.norm(self.records[name], axis=1).max() for name in ("tx_drift", "rx_drift")))

    def reach(self, radius: float) -> int:
        """The most bins by which a point within `radius` metres of another can differ from it, with the margin."""
        return int((radius + self.drift) * np.abs(self.records["bins_per_metre"]).max()) + MARGIN

    def bins(self, point: Real) -> NDArray[np.int64]:
        """Each pulse's bin of `point`."""
        records = self.records
        path = np.linalg.norm(point - records["tx"], axis=1) + np.linalg.norm(point - records["rx"], axis=1)
        return np.floor((path / 2 - records["reference_range"]) * records["bins_per_metre"]).astype(np.int64)


def compress(history: Complex, pulse_weights: Real, sample_weights: Real, period: int) -> Complex:
    """Range profiles `(pulse, bin)`: `Σ_k weight·history[k]·exp(2jπ (k − count//2) bin/period)`."""
    count = history.shape[1]
    middle = count // 2
    spectrum = np.zeros((len(history), period), np.complex64)
    weights = sample_weights.astype(np.float32)
    np.multiply(history[:, middle:], weights[middle:], out=spectrum[:, : count - middle])
    np.multiply(history[:, :middle], weights[:middle], out=spectrum[:, period - middle :])
    if (pulse_weights != 1).any():
        spectrum *= pulse_weights.astype(np.float32)[:, None]
    return fft.ifft(spectrum, norm="forward", overwrite_x=True)


def compress_adjoint(profiles: Complex, pulse_weights: Real, sample_weights: Real) -> Complex:
    """The adjoint of `compress`."""
    count, spectrum = len(sample_weights), fft.fft(profiles)
    history = np.concatenate([spectrum[:, profiles.shape[1] - count // 2 :], spectrum[:, : count - count // 2]], axis=1)
    history *= sample_weights.astype(np.float32)
    history *= pulse_weights.astype(np.float32)[:, None]
    return history


def cut(profiles: Complex, pulses: Pulses, ball: tuple[Real, float]) -> tuple[Complex, Pulses]:
    """Only those bins of whole `profiles` that points within a ball (centre, radius) can need."""
    centre, radius = ball
    reach = pulses.reach(radius)
    if 2 * reach >= pulses.period:
        return profiles, pulses
    records = pulses.records.copy()
    records["first_bin"] = pulses.bins(centre) - reach
    part = np.empty((len(profiles), 2 * reach), np.complex64)
    for row, whole, start in zip(part, profiles, (records["first_bin"] % pulses.period).tolist(), strict=True):
        head = whole[start : start + 2 * reach]
        row[: len(head)] = head
        if len(head) < len(row):
            row[len(head) :] = whole[: len(row) - len(head)]
    return part, dataclasses.replace(pulses, records=records)
