from itertools import pairwise

import pytest

import sarflow as sf
from sarflow_plugins.autofocusers import descent
from sarflow_plugins.autofocusers.entropy import Entropies


@pytest.mark.parametrize(("method", "options"), [("mea", {}), ("abw-mea", {"blocks": 2})])
@pytest.mark.parametrize(
    ("pulses", "beamwidth_deg", "window"), [(64, 30, None), (128, 30, "hann"), (256, 3, None)], ids=str
)
def test_ten_published_steps_fall_steadily(method, options, pulses, beamwidth_deg, window, monkeypatch):
    # The stored cost is the whole image's entropy, which ABW-MEA may trade for a block's. So watch what it minimises.
    states = []

    def record(*arguments):
        states.append(Entropies(*arguments))
        return states[-1]

    monkeypatch.setattr(descent, "Entropies", record)
    echoes = sf.simulate(
        [(-5, 0, 0, 1), (5, 0, 0, 0.4)],
        "vehicle-x-fmcw",
        pulses=pulses,
        prf=250,
        geometry={"beamwidth_deg": beamwidth_deg},
        phase_error={"model": "random", "rms": 0.3, "cycles": 8},
        noise_power=0.02,
    )
    grid = sf.Grid.cartesian(x=(-16, 16), y=(-1, 1), spacing=0.25)
    cost = sf.autofocus(echoes, method, grid=grid, window=window, published=True, **options).cost.values
    assert list(cost) == [state.values[0] for state in states[-11:]]
    for before, after in pairwise(states[-11:]):
        assert before.weights() @ (after.values - before.values) < 0.002
    assert cost[-1] < cost[0] - 0.1
