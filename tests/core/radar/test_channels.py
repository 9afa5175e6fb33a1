import numpy as np
import xarray as xr

import sarflow as sf
from blur import GRID, spotlight
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Autofocuser, register


def test_positions_that_refocus_returns_for_each_channel_stay_apart(monkeypatch):
    monkeypatch.setattr(registry(), "entries", registry().entries)

    @register
    class Lifting(Autofocuser):
        name, summary, accepts = "lifting", "Lifts the antenna by the first sample", "echoes"
        iterations = estimate = None

        def refocus(self, history, operator, grid, options):
            return {"tx_position": history["tx_position"].variable + abs(history["signal"][0, 0].variable)}

    one = spotlight()
    echoes = one.assign(signal=xr.concat([one["signal"], 3 * one["signal"]], "channel"))
    result = sf.autofocus(echoes, "lifting", grid=GRID).compute()
    lift = (result["tx_position"] - one["tx_position"]).mean(["pulse", "xyz"])
    np.testing.assert_allclose(lift, abs(echoes["signal"][:, 0, 0]), rtol=1e-5)
    assert result["rx_position"].dims == ("pulse", "xyz")
