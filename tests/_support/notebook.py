"""A script that registers a plugin of every kind, and uses them all on a worker process. A test runs it."""

import importlib
import json
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import sarflow as sf
from loopback import loopback
from sarflow import plugin
from sarflow.plugin import register

C, TONES = plugin.SPEED_OF_LIGHT, 9.45e9 + 12.5e6 * np.arange(24)
GRID = sf.Grid.cartesian((-2, 3.6), (-2, 3.6), 0.4)
SYSTEM = {"sensor": {"name": "mine"}, "geometry": {"name": "mine"}, "prf": 3, "pulses": 24}


class Gain(plugin.Options):
    gain: float = 1.0


class Stated:
    name, summary, accepts = "mine", "Made in a script", "anything"


@register
class Rail(Stated, plugin.Geometry):
    def antennas(self, time, options):
        return plugin.Antennas(np.outer(time - time.mean(), [1, 0, 0]) + np.array([0, -300, 0]), np.eye(3)[0])


class Reversal(plugin.Conversion):
    frequency, reference_range, range_window = TONES, 300.0, (-6, 6)

    def forward(self, raw):
        return raw[:, ::-1]

    adjoint = forward


@register
class Falling(Stated, plugin.Sensor):
    def conversion(self, echoes, waveform):
        return Reversal()

    def sample_axis(self, waveform):
        return "fast_time", 1e-6 * np.arange(len(TONES))

    def echo(self, waveform, distance):
        return np.exp(-4j * np.pi * TONES[::-1] * (distance(0.0) - 300) / C)

    def doubt(self, samples, fast_time, waveform):
        return None


class Matrix(plugin.Operator):
    def __init__(self, echoes, grid):
        super().__init__(echoes["signal"].shape, grid.coords)
        ranges = np.linalg.norm(grid.points()[:, :, None] - echoes["tx_position"].values, axis=-1) - 300
        self.table = np.exp(4j * np.pi * ranges[..., None] * TONES / C).astype(np.complex64)

    def _forward(self, signal):
        return np.tensordot(self.table, signal)

    def _adjoint(self, image):
        return np.tensordot(image, self.table.conj())


@register
class Direct(Stated, plugin.Focuser):
    def operator(self, echoes, imaging, options):
        return Matrix(echoes, imaging.grid)


@register
class Brightest(Stated, plugin.Autofocuser[Gain]):
    options = Gain

    def iterations(self, options):
        return 0

    def estimate(self, aperture, options):
        phase = options.gain * np.angle(aperture.range_lines(aperture.initial, 1)[0])
        return plugin.Estimate(aperture.without_shift(phase), [0])


@register
class Landweber(Stated, plugin.Recoverer):
    def rounds(self, residual, background, scatterers, options):
        while True:
            yield background, (scatterers := scatterers + residual(scatterers))


def tapered(patch, view):
    return np.fft.ifft2(np.fft.fft2(patch) * view.window(patch.shape))


@register
class Taper(Stated, plugin.Regularizer):
    def scale(self, fit, is_given, options):
        return fit

    def regularize(self, patch, view, options):
        return tapered(patch, view)


@register
class Npy(Stated, plugin.Format):
    def read(self, source, options):
        return sf.from_image(da.from_delayed(dask.delayed(np.load, pure=True)(source.paths[0]), GRID.shape, "c8"))

    def write(self, dataset, filesystem, path, options):
        with filesystem.open(path, "wb") as file:
            np.save(file, dataset["image"].values)


def chain():
    raw = sf.simulate([(1.2, 2, 0)], SYSTEM, grid=GRID, phase_error=3 * np.linspace(-1, 1, 24) ** 2)
    return {
        "autofocus": sf.regularize(sf.autofocus(raw, "mine", focuser="mine", require_evidence=False, gain=1), "mine"),
        "recover": sf.recover(
            sf.compress(raw), "mine", "mine", focuser="mine", require_evidence=False, iterations=3, refine_phase=False
        ),
    }


def refusal():
    try:
        sf.autofocus(sf.from_image(np.eye(8, dtype=complex)), "beside")
    except sf.SarflowError as error:
        return str(error)
    return None


BESIDE = """
from sarflow.plugin import Autofocuser, register
class Beside(Autofocuser):
    name, summary, accepts, estimate = "beside", "Made in a module", "anything", None
    def iterations(self, options):
        return {}
"""


def on_cluster(client):
    report = {}
    for name, result in chain().items():
        report[name] = plugin.fingerprint(result)
        sf.save(result, name, format="mine")
    image = sf.focus(sf.simulate([(0, 0, 0)], SYSTEM, grid=GRID), "mine")
    held = sf.regularize(image, "mine").persist()
    report["read"] = float(abs(sf.open("recover", "mine")["image"]).max())

    class Doubled(Taper):
        def regularize(self, patch, view, options):
            return 2 * tapered(patch, view)

    register(Doubled)
    report["peaks"] = [float(abs(each["image"]).max()) for each in (held, sf.regularize(image, "mine"))]

    (module := Path("modules/beside.py")).parent.mkdir()
    sys.path.append("modules")
    module.write_text(BESIDE.format(1))
    register(importlib.import_module("beside").Beside)
    report["refusals"] = [refusal()]
    client.upload_file(str(module), load=False)
    report["refusals"].append(refusal())
    module.write_text(BESIDE.format(100))
    sys.path.insert(0, "modules")
    register(importlib.reload(sys.modules["beside"]).Beside)
    report["refusals"].append(refusal())
    return report


if __name__ == "__main__" and sys.argv[1:] == ["cluster"]:
    # Without this, a new worker would run the script itself, and so register the plugins.
    del sys.modules["__main__"].__file__
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback()) as cluster, Client(cluster) as client:
        print(json.dumps(on_cluster(client)))
