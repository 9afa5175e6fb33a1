"""Two-dimensional entropy autofocus for a radar that scans ahead (Park, Chun, Lee and Song, 2018).

A displaced antenna turns each echo by an amount that depends on the sweep and on the bearing, so the error is a
table over both. By default:

1. The sweeps' range profiles are aligned, where the motion is a fair part of a range cell.
2. Prominent scatterers are found from the sweeps' power.
3. An offset and a slope across bearing are fitted to them for each sweep, and refined by entropy.
4. The prominent scatterers' echoes are turned back to the recorded track by their own phases, and the rest of
   the echoes by the table. A table alone would turn a scatterer's skirts by the phases of their bearings, not its
   own, and so break its response up into speckle.
"""

from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr
from pydantic import PositiveFloat, PositiveInt

from sarflow import Grid, SarflowError
from sarflow.plugin import Aperture, Autofocuser, Estimate, Operator, Options


class ScanOptions(Options):
    table: Literal["motion", "free", "published"] = "motion"
    """Tie the table to the motion, or leave each entry free. "published" also keeps the cost that erases targets."""
    iterations: PositiveInt = 30
    """The most steps of the entropy descent."""
    align: bool | Literal["auto"] = "auto"
    """Whether to align the range profiles first. By default only if they are measurably out of line."""
    restore: bool = True
    """With table="motion", correct each prominent scatterer by its own phases rather than by the table's."""
    scatterers: PositiveInt = 64
    """The most prominent scatterers to use."""
    position_error: PositiveFloat | None = None
    """The RMS motion in metres, which bounds the search for slopes. By default the alignment measures it."""


class Mea2d(Autofocuser[ScanOptions]):
    name = "mea-2d"
    summary = "Entropy autofocus over sweep and bearing, for a radar that scans ahead"
    accepts = "echoes with antenna pointing, on a polar grid"
    options = ScanOptions

    def refusal(self, data: xr.Dataset) -> str | None:
        if data.attrs["sarflow_kind"] not in ("echoes", "phase_history"):
            return "it needs each sweep's own echo, which an image or compressed echoes have mixed with the others"
        if "boresight" not in data or "beamwidth_deg" not in data.attrs:
            return "it needs the antenna pointing, which is missing. Give boresight and beamwidth_deg on import"
        return None

    def iterations(self, options: ScanOptions) -> int:
        return options.iterations

    def estimate(self, aperture: Aperture, options: ScanOptions) -> Estimate:
        raise SarflowError("mea-2d's error varies with bearing, so it cannot be given as one phase for each pulse.")

    def refocus(
        self, history: xr.Dataset, operator: Operator, grid: Grid | None, options: ScanOptions
    ) -> dict[str, Any]:
        from sarflow_plugins.autofocusers.scan import solver
        from sarflow_plugins.autofocusers.scan.sweeps import Sweeps

        if grid is None or "bearing" not in grid.coords:
            raise SarflowError("mea-2d estimates a phase for each bearing, so it needs a grid from sf.Grid.polar.")
        inputs = history["signal"].data, operator.delayed(), Sweeps.of(history), grid, options
        results = dask.delayed(operator.device.task(solver.refocus), pure=True, nout=5)(*inputs)
        pulses = history.sizes["pulse"]
        layout = {
            "image": (("bearing", "range"), grid.shape, np.complex64),
            "phase_error": (("pulse", "bearing"), (pulses, grid.shape[0]), float),
            "range_offset": (("pulse",), (pulses,), float),
            "cost": (("iteration",), (options.iterations + 1,), float),
            "iterations": ((), (), int),
        }
        return {
            name: (dims, da.from_delayed(result, shape, dtype))
            for (name, (dims, shape, dtype)), result in zip(layout.items(), results, strict=True)
        }
