"""Estimates the Doppler centroid from raw echoes, as the sine of the squint.

Its part within one PRF is the phase of the correlation between neighbouring pulses. The number of whole PRFs
shows in the range walk: a scatterer of closest range R appears in the Doppler bin of squint θ at R/cos θ. Only
the right number lines up the range profiles of all the bins. Profiles are powers, so no phase error upsets this.
"""

from itertools import pairwise

import dask
import dask.array as da
import numpy as np
from scipy import fft

from sarflow.plugin import SPEED_OF_LIGHT, Complex, Real, warn
from sarflow_plugins.focusers.range_doppler.stripmap import Stripmap

_LOOKS = 24
# Interleaved Doppler bins hold independent speckle, so each subset gives an estimate of its own.
_SUBSETS = 4
_WIDEST_SQUINT = np.sin(np.radians(50))
_MOST_BINS, _MOST_SAMPLES = 2048, 2**23


def estimate_squint(signal: da.Array, strip: Stripmap) -> da.Array:
    """The lazy estimate, from a block at the middle of `signal` if that is large."""
    first = max(strip.whole - _MOST_BINS, 0) // 2
    bins = min(strip.whole, _MOST_BINS)
    columns = slice(first, first + bins + strip.samples - strip.whole)
    pulses = min(strip.pulses, max(_MOST_SAMPLES // (columns.stop - first), 256))
    block = signal[(strip.pulses - pulses) // 2 :][:pulses, columns]
    return da.from_delayed(dask.delayed(_estimate, pure=True)(block, strip, bins), (), float)


def _estimate(block: Complex, strip: Stripmap, bins: int) -> Real:
    block = block / (np.abs(block).max() or 1)
    correlation = sum(complex(np.vdot(*pair)) for pair in pairwise(block))
    baseband = float(np.angle(correlation)) / (2 * np.pi)
    most = int(_WIDEST_SQUINT / strip.ambiguity - 0.5)
    if most < 1 or len(block) < _LOOKS * _SUBSETS or correlation == 0:
        return np.array(np.clip(baseband * strip.ambiguity, -_WIDEST_SQUINT, _WIDEST_SQUINT))
    # Small numbers come first, to win a tie.
    candidates = np.array(sorted(range(-most, most + 1), key=abs))
    offsets, profiles = _look_profiles(block, strip, bins, baseband)
    sines = np.clip((candidates[:, None] + baseband + offsets) * strip.ambiguity, -0.99, 0.99)
    cosines = np.sqrt(1 - sines**2)
    walks = strip.middle * (cosines.mean(axis=1, keepdims=True) / cosines - 1) / strip.range_step
    scores = np.array([_alignment(profiles, walk, bins) for walk in walks])
    number, votes = candidates[scores[:, 0].argmax()], candidates[scores[:, 1:].argmax(axis=0)]
    doubt = np.std(votes, ddof=1) / np.sqrt(_SUBSETS)
    if abs(number) < 4 * doubt:
        number = 0
    # Too little walk to measure is also too little to blur the image.
    if doubt > 1 and doubt * np.ptp(walks[1] - walks[0]) > 1:
        warn(
            "The scene has too little contrast to tell how many PRFs the Doppler centroid lies from zero. "
            f"{(number + baseband) * strip.prf:.0f} Hz is used. If the image is blurred, give doppler_centroid."
        )
    return np.array((number + baseband) * strip.ambiguity)


def _look_profiles(block: Complex, strip: Stripmap, bins: int, baseband: float) -> tuple[Real, Complex]:
    """Each look's Doppler, in PRFs from the centroid, and the spectra `(subset, look, ·)` of its range profiles.

    The first subset is the sum of the others.
    """
    samples = block.shape[1]
    frequency = fft.fftfreq(samples, 2 * strip.range_step / SPEED_OF_LIGHT)
    matched = np.exp(1j * np.pi * frequency * (frequency / strip.pulse.chirp_rate + strip.pulse.pulse_length))
    spectrum = fft.fft2(block)
    offset = (fft.fftfreq(len(block)) - baseband + 0.5) % 1 - 0.5
    looks = np.array_split(np.argsort(offset), _LOOKS)
    power = np.empty((_SUBSETS, _LOOKS, 2 * bins))
    for look, rows in enumerate(looks):
        # Taking the power doubles the bandwidth, so the profiles are sampled twice as finely.
        padded = np.zeros((len(rows), 2 * samples), np.complex64)
        padded[:, fft.fftfreq(samples, 1 / samples).round().astype(int)] = spectrum[rows] * matched
        profile = np.abs(fft.ifft(padded, overwrite_x=True)[:, : 2 * bins]) ** 2
        power[:, look] = [profile[subset::_SUBSETS].mean(axis=0) for subset in range(_SUBSETS)]
    power = np.concatenate([power.sum(axis=0, keepdims=True), power])
    power -= power.mean(axis=-1, keepdims=True)
    spectra = fft.rfft(power / (np.abs(power).max() or 1))[..., :bins].astype(np.complex64)
    return np.array([offset[rows].mean() for rows in looks]), spectra


def _alignment(profiles: Complex, walk: Real, bins: int) -> Real:
    """For each subset, the energy of the looks' summed profile once each is moved back by `walk` bins."""
    phase = np.outer(2 * np.pi * walk / bins, np.arange(bins)).astype(np.float32)
    summed = np.einsum("slk,lk->sk", profiles, np.cos(phase) + 1j * np.sin(phase))
    return np.sum(np.abs(summed) ** 2, axis=1, dtype=np.float64)
