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

from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sarflow import Grid, SarflowError
from sarflow.plugin import Aperture, Autofocuser, Estimate, Operator, as_delayed
from sarflow_plugins.autofocusers.mea_2d.solver import Mea2dOptions, refocus
from sarflow_plugins.autofocusers.mea_2d.sweeps import Sweeps


class Mea2d(Autofocuser[Mea2dOptions]):
    name = "mea-2d"
    summary = "Entropy autofocus over sweep and bearing, for a radar that scans ahead"
    accepts = "echoes with antenna pointing, on a polar grid"
    options = Mea2dOptions

    def refusal(self, data: xr.Dataset) -> str | None:
        if data.attrs["sarflow_kind"] not in ("echoes", "phase_history"):
            return "it needs each sweep's own echo, which an image or compressed echoes have mixed with the others"
        if "boresight" not in data or "beamwidth_deg" not in data.attrs:
            return "it needs the antenna pointing, which is missing. Give boresight and beamwidth_deg on import"
        return None

    def iterations(self, options: Mea2dOptions) -> int:
        return options.iterations

    def estimate(self, aperture: Aperture, options: Mea2dOptions) -> Estimate:
        raise SarflowError("mea-2d's error varies with bearing, so it cannot be given as one phase for each pulse.")

    def refocus(
        self, history: xr.Dataset, operator: Operator, grid: Grid | None, options: Mea2dOptions
    ) -> dict[str, Any]:
        if grid is None or "bearing" not in grid.coords:
            raise SarflowError("mea-2d estimates a phase for each bearing, so it needs a grid from sf.Grid.polar.")
        inputs = as_delayed(history["signal"].data), operator.delayed(), Sweeps.of(history), grid, options
        results = dask.delayed(operator.device.task(refocus), pure=True, nout=5)(*inputs)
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
