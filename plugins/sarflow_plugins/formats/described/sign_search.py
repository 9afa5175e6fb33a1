"""Tells which of several readings of one recording focuses best.

With the wrong sign a scatterer's range history curves the wrong way, and it smears. That shows only if the aperture
is long enough to see the curve: from afar, the two images are equally sharp mirror images.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

import sarflow as sf

DECISIVE_DB = 3.0
"""Mirror images of equal sharpness differ by up to about 2 dB, through where their peaks fall among the pixels."""
_MOST_SAMPLES, _MOST_PIXELS, _MOST_PIXEL_PULSES = 2**23, 2**22, 2e9
_FEWEST, _GLANCE = 64, 512


def lead_db(candidates: Sequence[xr.Dataset]) -> tuple[int, float]:
    """The index of the sharpest, and its lead over the next in Σ|I|⁴, both as it is and over (Σ|I|²)².

    The first measure alone would favour a grid that holds more energy, and the second one that holds less.
    """
    channels = [echoes.isel(channel=0, missing_dims="ignore") for echoes in candidates]
    # A short stretch of a long track usually settles it, for a small part of the work.
    if channels[0].sizes["pulse"] > 2 * _GLANCE:
        best, lead = _compare([_middle(channel, _GLANCE, channel.sizes["sample"]) for channel in channels])
        if lead >= 2 * DECISIVE_DB:
            return best, lead
    return _compare(channels)


def _compare(channels: Sequence[xr.Dataset]) -> tuple[int, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SarflowWarning)
        try:
            pulses, samples = _affordable(channels[0])
        except sf.SarflowError:
            # Without a default grid there is nothing to compare, but the user may have a grid to give.
            return 0, 0.0
        scores = np.array([_sharpness_db(_middle(channel, pulses, samples)) for channel in channels])
    leads = [min((scores[index] - np.delete(scores, index, axis=0)).min(), 99.0) for index in range(len(channels))]
    return int(np.argmax(leads)), max(float(max(leads)), 0.0)


def _middle(echoes: xr.Dataset, pulses: int, samples: int) -> xr.Dataset:
    counts = {"pulse": pulses, "sample": samples}
    starts = {dim: max(echoes.sizes[dim] - count, 0) // 2 for dim, count in counts.items()}
    return echoes.isel({dim: slice(starts[dim], starts[dim] + count) for dim, count in counts.items()})


def _affordable(echoes: xr.Dataset) -> tuple[int, int]:
    """How many pulses and samples to try. The band is cut first, since it is the aperture that tells."""
    pulses, samples = echoes.sizes["pulse"], echoes.sizes["sample"]
    waveform = echoes.attrs.get("waveform", {})
    fewest = max(_FEWEST, 2 * math.ceil(waveform.get("pulse_length", 0) * waveform.get("sample_rate", 0)))
    while True:
        if pulses * samples <= _MOST_SAMPLES or pulses < _FEWEST:
            pixels = math.prod((operator := sf.operator(_middle(echoes, pulses, samples))).image_shape)
            is_on_samples = "azimuth" in operator.coords
            if is_on_samples or (pixels <= _MOST_PIXELS and pixels * pulses <= _MOST_PIXEL_PULSES):
                return pulses, samples
        if samples > fewest:
            samples = max(samples // 2, fewest)
        elif pulses >= _FEWEST:
            pulses //= 2
        else:
            raise sf.SarflowError("The scene is too large for a trial.")


def _sharpness_db(echoes: xr.Dataset) -> tuple[float, float]:
    signal = echoes["signal"].values.astype(np.complex128)
    # Leakage is the same in every pulse, so it would focus, like a far target, with either sign.
    signal -= signal.mean(axis=0)
    scale = np.abs(signal).max() or 1.0
    image = sf.focus(echoes.assign(signal=echoes["signal"].copy(data=signal / scale)))["image"].values
    power = np.abs(image).astype(np.float64) ** 2 + 1e-60
    fourth = 10 * np.log10(np.sum(power**2))
    return fourth + 40 * np.log10(scale), fourth - 20 * np.log10(power.sum())
