from pathlib import Path

import matplotlib.image
import numpy as np
import xarray as xr

import sarflow as sf
from sarflow._cli.demo import scatterers


def test_every_scatterer_appears_at_its_level_and_nothing_else(run):
    result = run("demo")
    assert (result.status, result.err) == (0, "")
    for name in ("image.zarr", "image.png"):
        assert str(Path("sarflow-demo", name)) in result.out
    assert sorted(path.name for path in Path("sarflow-demo").iterdir()) == ["image.png", "image.zarr"]
    assert matplotlib.image.imread("sarflow-demo/image.png").std() > 0

    stored = sf.open("sarflow-demo/image.zarr").compute()
    assert stored.cost[-1] < stored.cost[0] - 1
    assert np.ptp(stored.phase_error.values) > 10
    image = abs(stored.image)
    positions, amplitudes = scatterers()
    x, y = xr.DataArray(positions[:, 0]), xr.DataArray(positions[:, 1])
    gain = image.sel(x=x, y=y, method="nearest").values / amplitudes
    np.testing.assert_allclose(gain, gain.mean(), rtol=0.1)
    far = np.hypot(image.x - x, image.y - y).min("dim_0") > 1.2
    assert image.where(far).max() < 0.1 * gain.mean()


def test_a_second_run_needs_overwrite_and_spares_other_files(run, refused):
    Path("out").mkdir()
    Path("out/image.png").write_text("mine")
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in refused("demo", "out")
    assert Path("out/image.png").read_text() == "mine"
    assert not Path("out/image.zarr").exists()

    assert run("demo", "out", "--overwrite").status == 0
    assert Path("out/image.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/notes.txt").read_text() == "mine"
