"""From a channel's stored vectors to phase history.

With Δτ a scatterer's delay less that of the SRP, and f₀ the middle of a vector's band, a vector holds

    FX domain:   exp(2jπ SGN f Δτ)                          at f = SC0 + n SCSS, from FX1 to FX2
    TOA domain:  exp(2jπ SGN f₀ Δτ) · sinc((FX2 − FX1)(t − Δτ))    at t = SC0 + n SCSS

so one Fourier transform leads from the second to the first.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from sarflow.plugin import Complex, Real
from sarflow_plugins.formats.cphd.layout import Channel
from sarflow_plugins.formats.cphd.vectors import Vectors
from sarflow_plugins.formats.nga.files import StoredFile, complex_samples

# FX1 and FX2 often are sample frequencies, which rounding must not push out of the band.
_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Spectra:
    """The frequency axis of one channel. Arrays run over `pulse`, and bins count steps from `zero`."""

    is_toa: bool
    zero: Real
    step: Real
    lowest: Real
    """The first bin within the band."""
    highest: Real
    gain: Real
    delay: Real
    """In seconds: the vector is multiplied by `exp(−2jπ delay (f − f₀))`."""
    middle: Real
    """The bin of f₀."""

    @classmethod
    def of(cls, vectors: Vectors, samples: int, is_toa: bool) -> Spectra:
        gain, spacing, centre = vectors["AmpSF"] * vectors.is_usable, vectors["SCSS"], vectors.center_frequency
        if is_toa:
            if (vectors.bandwidth * spacing > 1 + _SLACK).any():
                raise ValueError("its TOA samples are too far apart for the band from FX1 to FX2")
            zero, step, first, delay = centre, np.reciprocal(samples * spacing), -(samples // 2), vectors["SC0"]
            gain = gain * vectors.bandwidth * spacing
        else:
            zero, step, first, delay = vectors["SC0"], spacing, 0, np.zeros_like(gain)
        lowest = np.maximum(np.ceil((vectors["FX1"] - zero) / step - _SLACK), first)
        highest = np.minimum(np.floor((vectors["FX2"] - zero) / step + _SLACK), first + samples - 1)
        if (highest <= lowest).any():
            raise ValueError("one of its vectors has fewer than two samples in the band from FX1 to FX2")
        return cls(is_toa, zero, step, lowest, highest, gain, delay, (centre - zero) / step)

    def __getitem__(self, pulses: slice) -> Spectra:
        arrays: dict[str, Any] = {
            name: value[pulses] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return dataclasses.replace(self, **arrays)

    def signal(self, file: StoredFile, channel: Channel, sign: int, bins: range) -> da.Array:
        """The lazy phase history `(pulse, sample)` over `bins`, with the sign −1."""
        return file.lazy_rows(
            f"{channel.identifier} {bins} {self.delay.any()}",
            (channel.vectors, len(bins)),
            lambda pulses: functools.partial(self[pulses]._read, file, channel, pulses.start, sign, bins),
            channel.samples,
        )

    def _read(self, file: StoredFile, channel: Channel, first: int, sign: int, bins: range) -> Complex:
        from scipy import fft

        offset, size = channel.signal_offset + first * channel.vector_bytes, len(self.gain) * channel.vector_bytes
        block = complex_samples(file.read("signal", offset, size), channel.sample_part, channel.samples)
        if sign > 0:
            np.conjugate(block, out=block)
        index = np.arange(bins.start, bins.stop)
        block = (fft.fft(block, overwrite_x=True) if self.is_toa else block).take(index, axis=1)
        block *= self.gain.astype(np.float32)[:, None]
        if self.delay.any():
            turns = (self.delay * self.step)[:, None] * (index - self.middle[:, None])
            block *= np.exp(-2j * np.pi * (turns % 1).astype(np.float32))
        # Assigned, not multiplied: what lies outside the band or in an unusable vector may be NaN.
        block[(index < self.lowest[:, None]) | (index > self.highest[:, None]) | (self.gain == 0)[:, None]] = 0
        return block
