import pytest

import sarflow as sf
from physics import error_db

pytest.importorskip("torch", reason="needs the gpu extra")
GRID = ["--x", "-3", "3", "--y", "2", "6", "--spacing", "0.4"]


@pytest.mark.parametrize("extra", [[], ["--autofocus", "fpa", "-o", "iterations=1"]])
def test_the_device_is_used_and_recorded(run, echoes, extra):
    for device in ("cpu", "torch-cpu"):
        assert run("focus", echoes, f"{device}.zarr", *GRID, *extra, "--device", device).status == 0
        assert sf.open(f"{device}.zarr").attrs["history"][-1]["options"]["device"] == device
    assert error_db(sf.open("torch-cpu.zarr")["image"].values, sf.open("cpu.zarr")["image"].values) < -60


def test_an_absent_device_is_refused(run, echoes):
    result = run("focus", echoes, "out.zarr", *GRID, "--device", "cuda:99")
    assert result.status != 0
    assert "'cuda:99' cannot be used" in result.err
