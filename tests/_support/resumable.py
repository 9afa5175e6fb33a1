"""Datasets whose tasks leave a trace on disk, so that a test can count them across processes."""

import os
import signal
import uuid
from pathlib import Path

import dask.array as da
import numpy as np

import sarflow as sf
from stored import image_of, noise

TILES = 9
FAULTS = {"task": ZeroDivisionError, "interrupt": KeyboardInterrupt}


def traced_image(trace, seed=0):
    """Two variables that share nine tasks. If the file `trace/fault` names a fault, the fifth task meets it, once."""
    Path(trace).mkdir(exist_ok=True)
    pixels = da.from_array(noise((12, 10), seed), chunks=(5, 4))
    return _with_power(pixels.map_blocks(_traced, str(trace), meta=pixels._meta))


def expected_image(seed=0):
    return _with_power(noise((12, 10), seed))


def take_count(trace):
    """How many tiles were computed since the last call."""
    return len([path.unlink() for path in Path(trace).glob("tile-*")])


def _with_power(pixels):
    return image_of(pixels * 2).assign(part=(("y", "x"), pixels.real))


def _traced(block, trace):
    fault = Path(trace, "fault")
    if fault.exists() and len(list(Path(trace).glob("tile-*"))) >= 4:
        kind = fault.read_text()
        fault.unlink()
        if kind == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        raise FAULTS[kind]
    Path(trace, f"tile-{uuid.uuid4().hex}").touch()
    return block


def every_verb(amplitude=1.0):
    """Lazy results, by name, of scenes that differ only in one `amplitude`."""
    scene = np.ones((64, 64))
    scene[3, 3] = amplitude
    point, grid = [(0, 0, 0, amplitude)], sf.Grid.cartesian(x=(-4, 4), y=(-4, 4), spacing=0.25)
    fan = sf.Grid.polar(range=(280, 320), bearing_deg=(-8, 8), shape=(17, 21))
    strip = sf.simulate(scene, "airborne-x", snr_db=10)
    spot = sf.simulate(point, "airborne-spotlight", pulses=64, phase_error={"model": "random", "rms": 1})
    pair = sf.simulate(point, "bistatic-x-fmcw", pulses=64)
    return {
        "simulate a picture": strip,
        "simulate points": spot,
        "range-Doppler": sf.focus(strip),
        "backprojection": sf.focus(spot, grid=grid, window="hann"),
        "autofocus echoes": sf.autofocus(spot, grid=grid),
        "autofocus an image": sf.autofocus(sf.focus(strip), "pga"),
        "autofocus a scan": sf.autofocus(sf.simulate([(0, 0, 0, amplitude)], "forward-w"), "mea-2d", grid=fan),
        "compress": sf.compress(strip),
        "recover a strip": sf.recover(sf.compress(strip)),
        "recover a spot": sf.recover(sf.compress(spot), grid=grid),
        "regularize": sf.regularize(sf.focus(pair, grid=grid), "spectral"),
    }
