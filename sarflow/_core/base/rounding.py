"""Warns of geometry that is stored too coarsely for the wavelength."""

from typing import Any

import numpy as np

from sarflow._core.base.errors import warn

# In radians RMS. It lowers a peak by 0.4 dB.
_TOLERATED_PHASE = 0.3


def warn_of_rounding(wavelength: float, **lengths: Any) -> None:
    """Warn if any of `lengths`, positions or ranges in metres, has a type whose steps disturb the phase."""
    for name, given in lengths.items():
        values = np.asarray(given)
        if values.dtype.kind != "f" or values.dtype.itemsize >= 8 or not values.size:
            continue
        # An error that every pulse shares blurs nothing.
        if not np.ptp(values) or (values.ndim == 1 and name.endswith("position")):
            continue
        step = float(np.spacing(np.abs(values).max()))
        if (phase := 4 * np.pi / wavelength * step / np.sqrt(12)) > _TOLERATED_PHASE:
            warn(
                f"{name} is {values.dtype}, which at this size has steps of {step:.2g} m. At a wavelength of "
                f"{wavelength:.2g} m that is a phase error of up to {phase:.2g} rad RMS, which blurs the image. "
                "Keep it in float64 from its source on, or subtract a nearby origin before it is rounded."
            )
            return
