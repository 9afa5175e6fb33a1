import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import sarflow as sf
from stored import lazy_image

STALLED = """
import sys, time, dask.array as da, numpy as np, sarflow as sf

def stall(block):
    print("writing", flush=True)
    time.sleep(120)

pixels = da.ones((4, 4), dtype="c8").map_blocks(stall, meta=np.empty((0, 0), "c8"))
sf.save(sf.from_image(pixels), sys.argv[1])
"""


@pytest.mark.parametrize("name", ["{}/out.zarr", "{}/out.nc", "memory://{}/out.zarr"])
def test_of_two_saves_that_start_together_one_wins(tmp_path, name):
    def attempt(seed, path, start):
        image = lazy_image(seed)
        start.wait()
        try:
            sf.save(image, path)
        except sf.SarflowError:
            return None
        return image

    for round in range(3):
        path, start = name.format(tmp_path / str(round)), threading.Barrier(2)
        with ThreadPoolExecutor(2) as pool:
            (winner,) = filter(None, pool.map(attempt, (0, 1), [path] * 2, [start] * 2))
        xr.testing.assert_identical(sf.open(path), winner)
    assert not list(tmp_path.rglob(".sarflow-*"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals and file locks")
@pytest.mark.parametrize(("name", "ending"), [("a.nc", "SIGTERM"), ("a.zarr", "SIGTERM"), ("a.nc", "SIGKILL")])
def test_another_process_holds_the_path_until_it_ends_and_nothing_stays(tmp_path, name, ending):
    with subprocess.Popen([sys.executable, "-c", STALLED, tmp_path / name], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"writing\n"
            with pytest.raises(sf.SarflowError, match="being written by another save"):
                sf.save(lazy_image(), tmp_path / name, overwrite=True)
        finally:
            process.send_signal(signal.Signals[ending])
    assert process.returncode == -signal.Signals[ending]
    assert len(os.listdir(tmp_path)) == (2 if ending == "SIGKILL" else 0)
    sf.save(lazy_image(), tmp_path / name)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("handler", [signal.SIG_DFL, print])
def test_the_handler_of_sigterm_is_as_it_was(tmp_path, handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        sf.save(lazy_image(), tmp_path / "out.zarr")
    finally:
        after = signal.signal(signal.SIGTERM, before)
    assert after == handler
