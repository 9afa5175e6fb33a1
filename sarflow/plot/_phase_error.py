"""The picture of an autofocus result's phase error."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sarflow._core.base.arrays import Real
from sarflow._core.base.errors import SarflowError
from sarflow._core.metrics.phase import Phases, in_order, labelled_phases, paired, residual

_LABELS = {"doppler": "Doppler (cycles a sample)", "bearing": "bearing (deg)"}
_SMOOTH = 0.7
"""A phase whose steps are smaller than this, in radians RMS, can be unwrapped."""


def phase_error(result: Phases, truth: Phases | None = None) -> Figure:
    """Draw the `phase_error` of an autofocus result, and its `cost` by iteration if it has one.

    Args:
        result: One channel of an autofocus result, or phases in radians.
        truth: The true error, shaped alike. The estimate is then drawn with the truth's constant and linear terms
            and whole cycles, and what remains between them is drawn too, as `sf.metrics.phase_residual` measures it.
    """
    if truth is None:
        phases, left = in_order(labelled_phases(result, "result")), None
    else:
        phases, true, weights = paired(result, truth)
        left = residual(phases, true, weights)
    if phases.sizes.get("channel", 1) > 1 or phases.ndim - ("channel" in phases.dims) > 2:
        raise SarflowError(
            f"Cannot draw phases of size {dict(phases.sizes)}. Select one channel, as in result.isel(channel=0)."
        )
    phases = phases.squeeze([dim for dim in phases.dims[1:] if phases.sizes[dim] == 1])
    cost = result.get("cost") if isinstance(result, xr.Dataset) else None

    count = 1 + (left is not None) + (cost is not None)
    figure = Figure(figsize=(8, 0.6 + 2.7 * count), dpi=110, layout="constrained")
    panels = list(figure.subplots(count, squeeze=False).ravel())
    if left is None:
        _draw(panels[0], phases, _unwrapped(phases.values), "phase error (rad)")
    else:
        true, left = _unwrapped(true.reshape(phases.shape)), left.reshape(phases.shape)
        _draw(panels[0], phases, true + left, "phase error (rad)")
        if phases.ndim == 1:
            panels[0].plot(phases[phases.dims[0]].values, true, "k--", linewidth=0.9)
            panels[0].legend(["estimate", "truth"], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        _draw(panels[1], phases, left, "residual (rad)")
        rms = np.sqrt(np.mean(left**2))
        panels[1].set_title(f"{rms:.3g} rad RMS, less the constant and linear terms", fontsize="medium")
    if cost is not None:
        _draw_cost(panels[-1], cost)
    return figure


def _unwrapped(phases: Real) -> Real:
    """A smooth phase without its jumps of whole cycles. A rough one, or a table, stays as it is."""
    if phases.ndim > 1 or len(phases) < 2:
        return phases
    unwrapped = np.unwrap(phases)
    if np.sqrt(np.mean(np.diff(unwrapped) ** 2)) > _SMOOTH:
        return phases
    middle = len(phases) // 2
    return unwrapped + phases[middle] - unwrapped[middle]


def _draw(panel: Axes, phases: xr.DataArray, values: Real, label: str) -> None:
    axes = [phases[dim].values for dim in phases.dims]
    names = [_LABELS.get(str(dim), str(dim)) if dim in phases.coords else str(dim) for dim in phases.dims]
    panel.set_xlabel(names[0], parse_math=False)
    if values.ndim == 1:
        panel.plot(axes[0], values, linewidth=1.2)
        panel.set_ylabel(label)
        panel.margins(x=0)
        return
    limit = float(np.abs(values).max()) or 1.0
    mesh = panel.pcolormesh(*axes, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    panel.set_ylabel(names[1], parse_math=False)
    panel.figure.colorbar(mesh, ax=panel, label=label)


def _draw_cost(panel: Axes, cost: xr.DataArray) -> None:
    values = np.ravel(cost.values)
    iterations = cost["iteration"].values if "iteration" in cost.dims else np.arange(len(values))
    panel.plot(iterations, values, marker=".")
    panel.set(xlabel="iteration", ylabel="cost")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
