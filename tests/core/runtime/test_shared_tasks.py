import dask
import dask.array as da
import numpy as np
import xarray as xr

from sarflow._core.runtime.shared_tasks import settled


def test_the_shared_call_runs_once_and_the_rest_stays_lazy():
    calls = []

    def estimate():
        calls.append("estimate")
        return np.arange(4.0), np.array(7)

    def chunk(block):
        calls.append("chunk")
        return 2 * block

    phase, count = dask.delayed(estimate, nout=2)()
    phase = da.from_delayed(phase, (4,), float)
    image = phase.rechunk(2).map_blocks(chunk, meta=np.empty(0))
    lazy = xr.Dataset({"image": ("x", image), "phase": ("x", phase), "count": ((), da.from_delayed(count, (), int))})
    known = settled(lazy, ("image", "phase", "count", "absent"))
    assert calls == ["estimate"]
    assert (known["count"].values, known["phase"].values.sum(), known["image"].values.sum()) == (7, 6, 12)
    assert calls == ["estimate", "chunk", "chunk"]
