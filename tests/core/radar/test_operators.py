"""What an operator's default graphs share with other results is computed once."""

import dask
import dask.array as da
import numpy as np
import pytest

import sarflow as sf
from blur import GRID, spotlight, stripmap_image
from sarflow.plugin import Operator
from sarflow_plugins.autofocusers.fpa import Fpa
from wrappers import register

WHOLE = dask.delayed([(np.arange(4), np.arange(6))], pure=True)


class Scaled(Operator):
    def __init__(self, gain):
        super().__init__((4, 6), {"azimuth": np.arange(4), "range": np.arange(6)})
        self.parameters = {"gain": gain}

    def _forward(self, signal):
        return self.parameters["gain"] * signal

    _adjoint = _forward


@pytest.mark.parametrize("chunks", [-1, (3, 4)])
@pytest.mark.parametrize("in_parameters", [False, True])
@pytest.mark.parametrize(
    "apply",
    [
        Scaled.forward,
        Scaled.adjoint,
        lambda operator, signal: da.from_delayed(operator.parts(signal, WHOLE).combine(np.ones(4)), (4, 6), complex),
    ],
)
def test_an_estimate_that_feeds_an_operator_runs_once(apply, in_parameters, chunks):
    runs = []
    estimate = da.from_delayed(dask.delayed(lambda: runs.append(1) or np.array(3.0))(), (), float)
    ones = da.ones((4, 6), chunks=chunks, dtype=np.complex64)
    lazy = apply(Scaled(estimate), ones) if in_parameters else apply(Scaled(1), estimate * ones)
    result, value = dask.compute(lazy, estimate)
    assert (result == value).all()
    assert len(runs) == 1


@pytest.fixture
def runs(monkeypatch):
    seen, estimate = [], Fpa.estimate
    monkeypatch.setattr(Fpa, "estimate", lambda *given: seen.append(1) or estimate(*given))
    return seen


@pytest.mark.parametrize("focuser", ["mine", "backprojection"])
def test_autofocus_estimates_once(focuser, runs, monkeypatch):
    register(monkeypatch)
    sf.autofocus(spotlight(), "fpa", focuser=focuser, grid=GRID, iterations=1, require_evidence=False).compute()
    assert len(runs) == 1


@pytest.mark.parametrize("on_grid", [True, False])
def test_an_autofocus_that_feeds_another_estimates_once(on_grid, runs):
    image = sf.focus(spotlight(), grid=GRID) if on_grid else sf.from_image(stripmap_image()[0])
    for _ in range(2):
        image = sf.autofocus(image, "fpa", iterations=1, max_pixels=4096, require_evidence=False)
    image.compute()
    assert len(runs) == 2
