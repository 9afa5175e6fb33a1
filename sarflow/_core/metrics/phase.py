"""What is left of a phase error after autofocus."""

from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from sarflow._core.base.arrays import Real, real_array
from sarflow._core.base.errors import SarflowError
from sarflow._core.metrics.comparison import require_same_coordinates

Phases = xr.Dataset | xr.DataArray | ArrayLike

_STARTS = 4
_SPARSEST = 64


def phase_residual(estimate: Phases, truth: Phases, weights: ArrayLike | None = None) -> float:
    """The RMS in radians of `estimate` − `truth`, less the constant and linear terms that do not blur an image.

    Whole cycles count for nothing, so either phase may be wrapped or white. The measure therefore levels off near
    π/√3 = 1.81, the value for unrelated phases.

    Args:
        estimate: An autofocus result, or phases in radians along `pulse`, `doppler` or a bare array's first axis.
            Each bearing or channel has its own constant and linear terms.
        truth: Phases of the same shape. A bare array is taken to be in the estimate's order.
        weights: How much each phase counts, such as its pulse's energy: one for each phase, or for each pulse.
    """
    phases, other, shares = paired(estimate, truth, weights)
    return float(np.sqrt(np.average(residual(phases, other, shares) ** 2, weights=shares)))


def labelled_phases(phases: Phases, name: str) -> xr.DataArray:
    """`phases` in memory. A bare array runs along `pulse`."""
    if isinstance(phases, xr.Dataset):
        if "phase_error" not in phases:
            raise SarflowError(f"The {name} has no 'phase_error' variable. Pass the result of sf.autofocus.")
        phases = phases["phase_error"]
    values = real_array(f"The {name}", phases)
    if not values.ndim or not values.size:
        raise SarflowError(f"The {name} must be an array of phases, not of shape {values.shape}.")
    if isinstance(phases, xr.DataArray):
        return phases.copy(data=values)
    return xr.DataArray(values, dims=("pulse", *(f"dim_{axis}" for axis in range(1, values.ndim))))


def in_order(phases: xr.DataArray) -> xr.DataArray:
    """`phases` with the dimension that they run along first, and sorted, since Doppler bins come in FFT order."""
    dim = next((dim for dim in ("pulse", "doppler") if dim in phases.dims), phases.dims[0])
    return (phases.sortby(dim) if dim in phases.coords else phases).transpose(dim, ...)


def paired(estimate: Phases, truth: Phases, weights: ArrayLike | None = None) -> tuple[xr.DataArray, Real, Real]:
    """The estimate `in_order`, and the truth and the weights to match."""
    if not isinstance(estimate, xr.Dataset | xr.DataArray) and isinstance(truth, xr.Dataset | xr.DataArray):
        estimate = _like(labelled_phases(truth, "truth"), estimate, "estimate")
    phases = labelled_phases(estimate, "estimate")
    other = _like(phases, truth, "truth")
    shares = xr.ones_like(phases)
    if weights is not None:
        dim = in_order(phases).dims[0]
        pattern = phases[dim] if np.ndim(weights) == 1 else phases
        shares = shares * _like(pattern, weights, "weights").variable
        if (shares < 0).any() or not shares.any():
            raise SarflowError("weights cannot be negative, nor all zero.")
    phases, other, shares = map(in_order, (phases, other, shares / shares.max()))
    return phases, other.values, shares.values


def _like(pattern: xr.DataArray, given: Any, name: str) -> xr.DataArray:
    """The values of `given` under the labels of `pattern`."""
    other = labelled_phases(given, name)
    is_labelled = isinstance(given, xr.Dataset | xr.DataArray)
    if is_labelled and set(other.dims) != set(pattern.dims):
        raise SarflowError(f"The {name} must lie on {pattern.dims} like the estimate, not on {other.dims}.")
    if is_labelled:
        other = other.transpose(*pattern.dims)
    if other.shape != pattern.shape:
        raise SarflowError(f"The {name} must have shape {pattern.shape} to match, not {other.shape}.")
    if is_labelled:
        require_same_coordinates(pattern, other, "phase_residual")
    return pattern.copy(data=other.values)


def residual(phases: xr.DataArray, truth: Real, weights: Real) -> Real:
    """The wrapped difference of what `paired` returns, less each line's best constant and linear terms."""
    slots = _slots(phases[phases.dims[0]].values)
    lines = zip(*(array.reshape(len(slots), -1).T for array in (phases.values - truth, weights)), strict=True)
    return np.transpose([_detrended(line, shares, slots) for line, shares in lines]).reshape(phases.shape)


def _slots(coordinate: Any) -> Any:
    """Whole-number places on an even axis, which leave gaps where pulses have been dropped."""
    if coordinate.dtype.kind in "fiu" and len(coordinate) > 1 and (steps := np.diff(coordinate)).min() > 0:
        ratios = steps / steps.min()
        if np.allclose(ratios, np.rint(ratios), rtol=0, atol=0.05) and ratios.mean() < _SPARSEST:
            return np.append(0, np.rint(ratios).cumsum()).astype(np.intp)
    return np.arange(len(coordinate))


def _detrended(difference: Real, weights: Real, slots: Any) -> Real:
    # A linear phase is a tone, so the strongest tones start a least-squares fit with no need to unwrap.
    phasors = np.zeros(scipy.fft.next_fast_len(8 * (int(slots[-1]) + 1)), complex)
    phasors[slots] = weights * np.exp(1j * difference)
    spectrum = scipy.fft.fft(phasors)
    level = np.abs(spectrum)
    tones = np.flatnonzero((level >= np.roll(level, 1)) & (level >= np.roll(level, -1)))
    basis = np.stack([np.ones(len(slots)), slots / len(slots)], axis=1)
    fit = np.linalg.pinv(basis * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    candidates = []
    for tone in tones[np.argsort(level[tones])[-_STARTS:]]:
        left = _wrapped(difference - np.angle(spectrum[tone]) - 2 * np.pi * tone / len(level) * slots)
        for _ in range(50):
            trend = basis @ (fit @ left)
            left = _wrapped(left - trend)
            if np.abs(trend).max() < 1e-9:
                break
        candidates.append(left)
    return min(candidates, key=lambda left: float(weights @ left**2))


def _wrapped(phase: Real) -> Real:
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))
