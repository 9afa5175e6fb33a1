import re
from pathlib import Path

import numpy as np
import pytest

import sarflow as sf
from described import SIGNAL, mat, npy, pairs, ti, wav
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Format, register

BLANKS = {"start_frequency": 9e9, "stop_frequency": 9.1e9, "carrier": 9e9, "chirp_rate": 1e11, "sample_rate": 1e6}
BLANKS |= {"pulse_length": 5e-6, "prf": 10, "near_range": 900, "step": 0.01, "radius": 1, "file": "log.csv"}
BLANKS |= {"dtype": "int16", "samples": 8}


def fill_in(path, interleave="none"):
    text = re.sub(
        r"(?m)^(  (\w+):) +#", lambda blank: f"{blank[1]} {BLANKS[blank[2]]} #", Path(path).read_text("utf-8")
    )
    text = text.replace("sign: auto", "sign: -1").replace("interleave: none", f"interleave: {interleave}")
    Path(path).write_text(text, "utf-8")


@pytest.mark.parametrize(
    ("name", "content", "options", "interleave"),
    [
        ("a.npy", npy(pairs(SIGNAL)), [], "none"),
        ("größe #1: 'b'.mat", mat({"f": np.ones(8), "s": {"echo": SIGNAL.T}}), ["--waveform", "stepped"], "none"),
        ("010.bin", ti(SIGNAL), ["--waveform", "pulsed", "--track", "measured"], "iiqq"),
        ("d.wav", wav(pairs(SIGNAL).reshape(-1, 2)), ["--track", "arc"], "iq"),
    ],
    ids=["npy", "mat", "binary", "wav"],
)
def test_filling_in_the_blanks_is_enough(run, refused, name, content, options, interleave):
    Path(name).write_bytes(content)
    Path("log.csv").write_text("time,x,y,z\n0,0,0,0\n1,1,0,0\n")
    assert "sarflow init" in refused("info", name)
    assert run("init", name, *options).status == 0
    assert re.search("still blank: .*(start_frequency|carrier)", refused("info", name))
    fill_in(Path(name).with_suffix(".yaml"), interleave)
    np.testing.assert_array_equal(sf.open(name)["signal"], SIGNAL)


def test_a_sync_channel_is_noticed_and_a_tone_is_not(run):
    tick = np.arange(1000)
    Path("can.wav").write_bytes(wav(np.column_stack([900 * np.sin(tick / 20), 900 * (tick % 100 < 50)]), rate=2500))
    Path("notes").mkdir()
    run("init", "can.wav", "--out", "notes/can.yaml")
    text = Path("notes/can.yaml").read_text()
    assert all(part in text for part in ("file: ../can.wav", "sync_channel: 1", "9 sweeps of 20 ms", "rate: 2500"))


def test_nothing_is_replaced_or_left_behind(run, refused):
    assert run("init").status == 0
    Path("radar.yaml").write_text("mine")
    assert "never replaced" in refused("init")
    assert Path("radar.yaml").read_text() == "mine"
    Path("cut.npy").write_bytes(npy(SIGNAL)[:200])
    assert "truncated" in refused("init", "cut.npy")
    assert "does not exist" in refused("init", "absent.npy")
    assert "Choose from: fmcw" in refused("init", "--out", "new.yaml", "--waveform", "cw")
    assert sorted(path.name for path in Path().iterdir()) == ["cut.npy", "radar.yaml"]


@pytest.mark.parametrize("out", ["huge.zarr", "huge.png"])
def test_a_grid_beyond_the_disk_is_refused_with_its_size(refused, echoes, out):
    message = refused("focus", echoes, out, "--extent", 4, "--spacing", 4e-6, "--method", "backprojection")
    assert re.search(r"2000001 x 2000001 and takes 29\.\d+ TiB", message)
    assert not list(Path().iterdir())


def test_any_format_can_draft_the_description(run, refused, monkeypatch):
    monkeypatch.setattr(registry(), "entries", list(registry().entries))

    @register
    class Mine(Format):
        name, summary, accepts = "mine", "A test", "any"

        def draft_description(self, data, name, waveform, track):
            return f"{name} {waveform} {track}"

    assert "mine" in refused("init", "a.raw")
    assert "png format has no descriptions" in refused("init", "--format", "png")
    assert run("init", "a.raw", "--format", "mine").status == 0
    assert Path("a.yaml").read_text() == "a.raw fmcw rail"
