"""`sf.correct`: takes an autofocus result's estimate off echoes."""

from __future__ import annotations

import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.autofocus.doppler import correct_azimuth, doppler_axis
from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.base.provenance import own_step, require_kind, stamp
from sarflow._core.radar.channels import channels, join_channels
from sarflow._core.radar.echoes import prepare

# In metres: the farthest that an antenna may be from one that the estimate was made for.
_SAME_TRACK = 20.0


def correct(echoes: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The lazy `echoes` without the error that `result` found, for other grids, channels and tools.

    Args:
        echoes: raw echoes or phase history: those that `result` was made from, or other channels of the same pulses.
        result: from `autofocus` or `recover` on echoes. Compute or save it first, or its estimate is made again.
    """
    echoes = prepare(echoes, "correct")
    require_kind(result, "correct's second argument", "image")
    if "phase_error" not in result:
        raise SarflowError("correct needs a result of sf.autofocus or sf.recover, but this one has no phase_error.")
    pairs = zip(channels(echoes), _estimates(echoes, result), strict=True)
    corrected = [_corrected(channel, estimate) for channel, estimate in pairs]
    steps = [step for step in result.attrs.get("history", []) if step.get("step") in ("autofocus", "recover")]
    step = own_step("correct", estimate=steps[-1] if steps else None)
    return stamp(join_channels(corrected, echoes), echoes.attrs["sarflow_kind"], step)


def _estimates(echoes: xr.Dataset, result: xr.Dataset) -> list[xr.Dataset]:
    """The channel of `result` for each of those of `echoes`."""
    count, found = echoes.sizes.get("channel", 1), channels(result)
    if len(found) == 1:
        return found * count
    if "channel" in echoes.coords and "channel" in result.coords:
        names, wanted = result["channel"].values.tolist(), np.atleast_1d(echoes["channel"]).tolist()
        if set(wanted) <= set(names):
            return [found[names.index(name)] for name in wanted]
    elif len(found) == count:
        return found
    raise SarflowError(
        f"The result's {len(found)} channels are not those of the echoes. "
        "Choose the one whose estimate to apply, as in result.isel(channel=0)."
    )


def _corrected(channel: xr.Dataset, estimate: xr.Dataset) -> xr.Dataset:
    phase, signal = estimate["phase_error"], channel["signal"].data
    is_strip = "azimuth" in estimate.dims and "tx_position" in estimate
    if phase.dims != ("pulse",) and not (phase.dims == ("doppler",) and is_strip):
        raise SarflowError(
            f"This result's phase_error runs over {' and '.join(map(str, phase.dims))} of its image, so no one phase "
            "belongs to a pulse. Autofocus the echoes with a method such as 'auto'."
        )
    if estimate.sizes["pulse"] != len(signal):
        raise SarflowError(
            f"The result was made from {estimate.sizes['pulse']} pulses, but the echoes have {len(signal)}. "
            "Select the same pulses of both."
        )
    if "tx_position" in estimate:
        stray = float(
            np.abs(estimate["tx_position"].transpose("pulse", ...).values - channel["tx_position"].values).max()
        )
        if stray > _SAME_TRACK:
            raise SarflowError(f"The result was made on another track: its antenna is up to {stray:.3g} m from these.")
    values = da.asarray(phase.data)
    if phase.dims == ("pulse",):
        signal = signal * da.exp(-1j * values).astype(np.complex64)[:, None]
    else:
        # A row of the image is a pulse, so its Doppler bins are those of the echoes.
        resampled = values.rechunk(-1).map_blocks(_resampled, len(signal), chunks=((len(signal),),), dtype=float)
        signal = correct_azimuth(signal, resampled)
    return channel.assign(signal=channel["signal"].copy(data=signal))


def _resampled(phase: Real, count: int) -> Real:
    return np.angle(np.interp(doppler_axis(count), doppler_axis(len(phase)), np.exp(1j * phase), period=1))
