"""The demo's picture: the scene before and after autofocus, and the phase error."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import sarflow as sf

_STAGES = ["Before autofocus", "After autofocus"]


def before_and_after(before: xr.Dataset, after: xr.Dataset, truth: xr.DataArray) -> Figure:
    """Both images on one grey scale, over the estimated and the true phase error `(pulse)` in radians."""
    figure = Figure(figsize=(12, 6.4), dpi=120, layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=(3, 2))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    # Channels share their grey scale.
    pair = xr.concat([before["image"], after["image"]], "channel").assign_coords(channel=_STAGES)
    sf.plot.image(pair.to_dataset().assign_attrs(after.attrs), ax=above.subplots(1, 2), dynamic_range_db=35)

    panel = below.subplots()
    panel.plot(truth.values, color="0.75", linewidth=5, label="true")
    estimate = after["phase_error"].values
    # A constant phase does not change the picture, so it cannot be estimated.
    panel.plot(estimate + np.mean(truth.values - estimate), color="C0", linewidth=1.3, label="estimated")
    panel.set(xlabel="pulse", ylabel="phase error (rad)")
    panel.margins(x=0)
    panel.legend(loc="upper center", ncols=2, frameon=False)
    return figure


def write(figure: Figure, path: Path) -> None:
    """Write a PNG. An earlier one is kept until the new one is whole."""
    target = path.expanduser().resolve()
    draft = target.with_name(f".sarflow-new-{target.name}")
    try:
        figure.savefig(draft, format="png", dpi="figure")
        draft.replace(target)
    except OSError as error:
        raise sf.SarflowError(f"Cannot write {path}: {error}. Check its permissions and the free space.") from error
    finally:
        draft.unlink(missing_ok=True)
