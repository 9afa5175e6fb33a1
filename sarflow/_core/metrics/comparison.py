"""How far an image is from a reference."""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow._core.base.errors import SarflowError, unknown
from sarflow._core.metrics.pixels import Image, labels_of, pixels_of, relative, require_finite, summarize


def psnr(image: Image, reference: Image, *, fit_scale: bool = False) -> float:
    """10 log₁₀(max|reference|² / mean((|image| − |reference|)²)), in dB. Equal magnitudes give infinity.

    The image is taken as it is, unless `fit_scale` first multiplies it by the number that makes the error least.
    """
    error, _, count = _compare(image, reference, "psnr", magnitudes=True, fit_scale=fit_scale)
    return 10 * math.log10(count) - 20 * math.log10(error) if error else math.inf


def nmse(
    image: Image, reference: Image, *, compare: Literal["magnitude", "complex"] = "magnitude", fit_scale: bool = False
) -> float:
    """Σ(|image| − |reference|)² / Σ|reference|², as a plain ratio.

    With `compare="complex"` the numerator is Σ|image − reference|², so phase counts too. `fit_scale` first
    multiplies the image by the one number, complex in that case, that makes the error least.
    """
    if compare not in ("magnitude", "complex"):
        raise SarflowError(unknown("compare", compare, ("magnitude", "complex")))
    error, norm, _ = _compare(image, reference, "nmse", magnitudes=compare == "magnitude", fit_scale=fit_scale)
    return (error / norm) * (error / norm)


def require_same_coordinates(first: xr.DataArray, second: xr.DataArray, metric: str) -> None:
    """Refuse two arrays of one shape that label a dimension differently, by more than a hundredth of a step."""
    for dim in first.dims:
        if dim not in first.coords or dim not in second.coords:
            continue
        ours, theirs = first[dim].values, second[dim].values
        if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
            ours, theirs = ours.astype(float), theirs.astype(float)
            step = np.abs(np.diff(ours)).min() if len(ours) > 1 else 0
            differs = ~np.isclose(ours, theirs, rtol=0 if step else 1e-6, atol=step / 100)
        else:
            differs = ours != theirs
        if differs.any():
            index = differs.argmax()
            raise SarflowError(
                f"{metric} needs both on the same coordinates, but {dim}[{index}] is {ours[index]} in one and "
                f"{theirs[index]} in the other. Form them on one grid, or pass bare arrays to compare by index."
            )


class _Piece(NamedTuple):
    """Peaks, then norms in units of the peaks, so that no square overflows."""

    image_peak: float
    reference_peak: float
    image_norm: float = 0.0
    reference_norm: float = 0.0
    error: float = 0.0
    """In units of the reference's peak after a fit, otherwise of the larger peak."""
    scale: complex = 0.0
    """The piece's own best scale, with each side in units of its peak."""


def _compare(
    image: Image, reference: Image, metric: str, *, magnitudes: bool, fit_scale: bool
) -> tuple[float, float, int]:
    """The norms of the error and of the reference, in units of the reference's peak, and the pixel count."""
    arrays = _aligned(image, reference, metric)
    pieces = summarize(functools.partial(_piece, magnitudes=magnitudes, fit_scale=fit_scale), *arrays)
    image_peaks, peaks, image_norms, norms, errors, scales = map(np.array, zip(*pieces, strict=True))
    require_finite(image_peaks, metric)
    require_finite(peaks, metric, "reference")
    peak = float(peaks.max())
    if not peak:
        raise SarflowError(f"{metric} is relative to the reference, whose pixels are all zero. Check the order.")
    shares = peaks / peak
    if fit_scale:
        # A piece's error is its own least, plus what the common scale adds at right angles to that.
        sizes = image_norms * (image_peaks / (image_peaks.max() or 1))
        fitted = scales * image_norms * shares
        common = (sizes @ fitted) / (sizes @ sizes or 1)
        error = math.hypot(*(errors * shares), *np.abs(common * sizes - fitted))
    else:
        with np.errstate(over="ignore"):
            error = math.hypot(*(errors * np.maximum(image_peaks, peaks) / peak))
    return error, math.hypot(*(norms * shares)), int(arrays[0].size)


def _piece(image: NDArray[Any], reference: NDArray[Any], *, magnitudes: bool, fit_scale: bool) -> _Piece:
    if magnitudes:
        image, reference = np.abs(image), np.abs(reference)
    peaks = float(np.abs(image).max()), float(np.abs(reference).max())
    if not np.isfinite(peaks).all() or not any(peaks):
        return _Piece(*peaks)
    ours, theirs = relative(image, peaks[0]), relative(reference, peaks[1])
    norms = _norm(ours), _norm(theirs)
    if not fit_scale:
        return _Piece(*peaks, *norms, _norm(relative(image, max(peaks)) - relative(reference, max(peaks))))
    scale = (ours.conj() * theirs).sum() / (norms[0] ** 2 or 1)
    return _Piece(*peaks, *norms, _norm(scale * ours - theirs), scale)


def _norm(values: NDArray[Any]) -> float:
    return math.sqrt((values.conj() * values).real.sum())


def _aligned(image: Image, reference: Image, metric: str) -> tuple[Any, Any]:
    ours, theirs = pixels_of(image, metric), pixels_of(reference, metric)
    first, second = labels_of(image), labels_of(reference)
    if first is not None and second is not None:
        if set(first.dims) != set(second.dims):
            raise SarflowError(
                f"{metric} needs both on the same dimensions, but the image is on {first.dims} and the reference "
                f"on {second.dims}. Form them on one grid, or pass bare arrays to compare by index."
            )
        theirs = theirs.transpose(second.get_axis_num(first.dims))
    if ours.shape != theirs.shape:
        raise SarflowError(
            f"{metric} needs both of one shape, but the image has {ours.shape} and the reference {theirs.shape}."
        )
    if first is not None and second is not None:
        require_same_coordinates(first, second, metric)
    return ours, theirs
