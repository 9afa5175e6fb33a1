import contextlib
import copy
import functools
import http.server
import pickle
import random
import shutil
import threading
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.signal
import xarray as xr

import radarsat
import sarflow as sf
from described import CHANNELS, RAIL, SIGNAL, SWEEP, describe, mat, npy, opened, wav
from physics import C, brightest, line, point_history
from sarflow_plugins.formats.described import layout, schema

EXAMPLES = Path(__file__).parents[3] / "examples/descriptions"
STEPS = {"name": "stepped", "start_frequency": 9e9, "stop_frequency": 9.3e9}
PULSES = {"name": "pulsed", "carrier": 5e9, "chirp_rate": 1e11, "pulse_length": 5e-6, "sample_rate": 1e6}
PULSES |= {"prf": 100, "near_range": 900, "sign": -1}
TEXT = """\
data:
  file: capture.dat  # 20 °C
waveform:
  name: fmcw
  start_frequency: 9.6e9
  chirp_rate: 1.5e12
  sample_rate: 1e5
  sign: -1
track:
  name: rail
  step: 0.01
"""


def test_the_description_its_folder_and_its_data_open_alike(tmp_path):
    path = describe(tmp_path, npy(SIGNAL))
    (tmp_path / "recipe.yaml").write_text("steps: [focus]\noutputs: [a.png]")
    sf.save(expected := sf.open(path), tmp_path / "copy.zarr")
    for source in (tmp_path, tmp_path / "capture.dat", [path, tmp_path / "capture.dat"]):
        xr.testing.assert_equal(sf.open(source), expected)
    (other := tmp_path / "second.dat").write_bytes(npy(2 * SIGNAL))
    with pytest.raises(sf.SarflowError, match="run `sarflow init`"):
        sf.open(other)
    np.testing.assert_array_equal(sf.open(other, description=path)["signal"], 2 * SIGNAL)
    shutil.copy(path, tmp_path / "trial.yml")
    for source in (tmp_path, tmp_path / "capture.dat"):
        with pytest.raises(sf.SarflowError, match=r"2 descriptions.*radar\.yaml, trial\.yml"):
            sf.open(source)
    (tmp_path / "capture.yaml").write_text("data: [\nwaveform:\ntrack:")
    with pytest.raises(sf.SarflowError, match=r"capture\.yaml, line"):
        sf.open(tmp_path / "capture.dat")


def test_any_file_system_serves(tmp_path):
    describe(tmp_path, npy(SIGNAL)).rename(tmp_path / "capture.yaml")
    fsspec.filesystem("memory").put(f"{tmp_path}/", "/described", recursive=True)
    echoes = pickle.loads(pickle.dumps(sf.open("memory://described")))
    np.testing.assert_array_equal(echoes["signal"], SIGNAL)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            for name in ("capture.yaml", "capture.dat"):
                np.testing.assert_array_equal(sf.open(f"http://127.0.0.1:{server.server_port}/{name}").signal, SIGNAL)
        finally:
            server.shutdown()


def test_dask_names_follow_the_files(tmp_path):
    path = describe(tmp_path, npy(SIGNAL))
    names = [sf.open(path).signal.data.name, sf.open(path).signal.data.name]
    names.append(opened(tmp_path, npy(2 * SIGNAL)).signal.data.name)
    assert names[0] == names[1] != names[2]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.upper().replace("CAPTURE.DAT", "capture.dat").encode(),
        TEXT.replace("9.6", "9,6").replace("0.01", "0,01").replace("_", " ").encode(),
    ],
    ids=["bom", "utf-16", "code-page", "capitals", "commas"],
)
def test_any_editor_gives_the_same_echoes(tmp_path, content):
    (path := describe(tmp_path, npy(SIGNAL))).write_text(TEXT, encoding="utf-8")
    expected = sf.open(path)
    path.write_bytes(content)
    xr.testing.assert_equal(echoes := sf.open(tmp_path), expected)
    assert echoes.attrs["waveform"] == expected.attrs["waveform"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("9.6e9", "9.6", "Give it in hertz"),
        ("9.6e9", "9.6 GHz", "start_frequency='9.6 GHz' is not valid"),
        ("9.6e9", "", "start_frequency is required"),
        ("0.01", "1,250", "line 11.*decimals or thousands"),
        ("chirp_rate", "chirp_rte", "Did you mean 'chirp_rate'"),
        ("name: rail", "name: road", "track needs a name: one of rail"),
        ("step: 0.01", "speed: 2", "Add prf"),
        ("  step", "step", "Unknown key 'step'"),
        ("capture.dat", "absent.npy", "absent.npy does not exist"),
        ("capture.dat", "memory://capture.dat", "relative to the description"),
        ("capture.dat", "capture.dat\n  keep_pulses: [2, 9]", "but there are 5"),
    ],
)
def test_a_fault_names_the_description_and_the_cause(tmp_path, old, new, message):
    (path := describe(tmp_path, npy(SIGNAL))).write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(sf.SarflowError, match=rf"radar\.yaml.*{message}"):
        sf.open(path)


def test_gain_then_selection_then_the_mean(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "chunk_bytes", lambda: 256)
    (tmp_path / "agc.txt").write_text("gain\n99\n0\n20\n40\n20\n-20\n99\n")
    keep = {"keep_pulses": [1, 5], "keep_samples": [2, 8], "keep_channels": [1, 2]}
    echoes = opened(tmp_path, npy(CHANNELS), gain_db={"file": "agc.txt", "first": 1}, subtract_mean=True, **keep)
    scaled = CHANNELS[1, 1:, 2:] * np.array([[10], [100], [10], [0.1]])
    np.testing.assert_allclose(echoes["signal"], scaled - scaled.mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(echoes["tx_position"][:, 0], [0.01, 0.02, 0.03, 0.04])
    assert echoes["fast_time"][0] == pytest.approx(2e-5)
    with pytest.raises(sf.SarflowError, match="Add 'first: N'"):
        opened(tmp_path, npy(SIGNAL), gain_db={"file": "agc.txt"})


def test_waveforms_are_passed_on(tmp_path):
    sweep = SWEEP | {"chirp_rate": None, "stop_frequency": 9.1e9, "sweep_time": 1e-4, "sample_delay": 1e-5}
    waveform = opened(tmp_path, npy(SIGNAL), sweep).attrs["waveform"]
    assert (waveform["chirp_rate"], waveform["start_frequency"]) == pytest.approx((1e12, 9.01e9))
    echoes = opened(tmp_path, npy(SIGNAL), PULSES | {"sign": 1}, {"name": "rail", "speed": 50})
    numbers = {key: value for key, value in PULSES.items() if key not in ("name", "sign")}
    xr.testing.assert_allclose(echoes, sf.from_pulses(SIGNAL.conj(), **numbers, speed=50))
    frequency, track, ranges = 9e9 + 1e6 * np.arange(8), line((0, 1, 2), (3, 4, 5), 5), np.arange(5.0)
    content = mat({"s": {"echo": SIGNAL, "f": frequency, "r": ranges, "at": track.T}})
    steps = {"name": "stepped", "frequency": {"variable": "s.f"}, "reference_range": {"variable": "s.r"}}
    echoes = opened(tmp_path, content, steps | {"sign": -1, "range_bias": 2}, {"variable": "s.at"}, variable="s.echo")
    xr.testing.assert_allclose(echoes, sf.from_phase_history(SIGNAL, frequency, track, reference_range=ranges - 2))


def test_offsets_turn_with_the_arm(tmp_path):
    arc = {"name": "arc", "radius": 2, "bearing_deg": [0, 180], "beamwidth_deg": 40}
    echoes = opened(tmp_path, npy(CHANNELS), track=arc | {"rx_offset": [[0.1, 0, 0], [0, 0.2, 0.3]]}).isel(pulse=2)
    np.testing.assert_allclose(echoes["rx_position"], [[-0.1, 2, 0], [0, 1.8, 0.3]], atol=1e-12)
    np.testing.assert_allclose(echoes["boresight"], [0, 1, 0], atol=1e-12)
    with pytest.raises(sf.SarflowError, match=r"2 receiver\(s\), but the data 1"):
        opened(tmp_path, npy(SIGNAL), track=arc | {"rx_offset": [[0, 0, 0], [0, 0, 1]]})


def test_a_log_in_degrees_is_interpolated_and_georeferenced(tmp_path):
    # Along the equator, a degree of longitude is the same angle at the Earth's centre.
    rows = [f"12:00:0{second};0,0;{10 + second * 1e-4:.4f};130,0".replace(".", ",") for second in range(4)]
    (tmp_path / "gps.csv").write_text("\n".join(["Flight 3", "", "Time;Lat;Lon;Alt (m)", *rows]), encoding="utf-16")
    track = {"file": "gps.csv", "origin": [0, 10], "start": "12:00:00.5", "beamwidth_deg": 30, "look": "right"}
    echoes = opened(tmp_path, npy(SIGNAL), SWEEP | {"prf": 2}, track | {"ground_height": 100})
    angle, radius = np.radians(1e-4 * (0.5 + np.arange(5) / 2)), 6378137 + 130
    expected = np.column_stack([radius * np.sin(angle), 0 * angle, radius * np.cos(angle) - (6378137 + 100)])
    np.testing.assert_allclose(echoes["tx_position"], expected, atol=1e-6)
    np.testing.assert_allclose(echoes["tx_velocity"][:, 0], radius * np.radians(1e-4), rtol=1e-6)
    np.testing.assert_allclose(echoes["boresight"], np.tile([0, -1, 0], (5, 1)), atol=1e-6)
    assert echoes.attrs["geo_origin"] == [0, 10, 100]
    with pytest.warns(sf.SarflowWarning, match="which side the radar looks to"):
        opened(tmp_path, npy(SIGNAL), SWEEP | {"prf": 2}, {"file": "gps.csv", "ground_height": 100})
    for waveform, changes, message in [
        (SWEEP | {"prf": 2}, {}, "Add ground_height"),
        (SWEEP | {"prf": 1}, {"ground_height": 0}, "The pulses run from"),
        (SWEEP, {"ground_height": 0, "start": None}, "4 positions, but there are 5 pulses. Add prf"),
    ]:
        with pytest.raises(sf.SarflowError, match=message):
            opened(tmp_path, npy(SIGNAL), waveform, track | changes)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_sign_is_found_despite_leakage(tmp_path, sign):
    frequency = np.linspace(9e9, 9.3e9, 24)
    signal = point_history((0.2, 3, 0), frequency, line((0, 0, 0), (0.6, 0, 0), 40))
    signal += 10 * np.exp(-4j * np.pi * frequency * 0.4 / C)
    with pytest.warns(sf.SarflowWarning, match=f"'sign: \\{sign:+}' focuses better"):
        echoes = opened(tmp_path, npy(signal if sign < 0 else signal.conj()), STEPS, {"name": "rail", "length": 0.6})
    np.testing.assert_allclose(echoes["signal"], signal, atol=1e-5)
    assert echoes.attrs["history"][0]["options"]["found"] == {"sign": sign}


def test_a_short_rail_cannot_tell_the_sign(tmp_path):
    signal = point_history((1, 8, 0), np.linspace(9e9, 9.3e9, 24), line((0, 0, 0), (0.1, 0, 0), 12))
    with pytest.warns(sf.SarflowWarning, match="cannot tell its sign"):
        echoes = opened(tmp_path, npy(signal.conj()), STEPS, {"name": "rail", "length": 0.1})
    assert echoes.attrs["history"][0]["options"]["assumed"] == {"sign": -1}


def coffee_can(polarity, stops=40):
    """Triangular sweeps of 2.3 to 2.6 GHz, from a radar that is muted while it moves 5 cm, through a sound card."""
    rng, parts = np.random.default_rng(1), []
    for stop in range(stops):
        tick = (rng.integers(160) + np.arange(900)) % 160
        frequency = 2.3e9 + 3e8 * np.minimum(tick, 160 - tick) / 80
        beat = np.cos(4 * np.pi * frequency * np.hypot(0.05 * stop - 1.5, 6) / C)
        parts += [np.column_stack([np.where(tick < 80, polarity, -polarity), beat]), np.zeros((900, 2))]
    frames = np.vstack(parts)
    frames[:, 0] = scipy.signal.lfilter([1, -1], [1, -0.99], frames[:, 0])
    return wav(np.round(8000 * frames + rng.normal(0, 100, frames.shape)), rate=8000)


@pytest.mark.parametrize(("polarity", "level"), [(1, "high"), (-1, "low")])
def test_a_coffee_can_recording_focuses(tmp_path, polarity, level):
    sweep = {"name": "fmcw", "start_frequency": 2.3e9, "stop_frequency": 2.6e9}
    with pytest.warns(sf.SarflowWarning, match=f"'sync_level: {level}' focuses better"):
        echoes = opened(tmp_path, coffee_can(polarity), sweep, RAIL | {"step": 0.05}, sync_channel="left")
    assert echoes.sizes["pulse"] == 40
    image = sf.focus(echoes, "backprojection", sf.Grid.cartesian((0, 3), (4, 8), 0.1))
    assert brightest(image) == pytest.approx({"x": 1.5, "y": 6}, abs=0.01)
    assert abs(image["image"]).max() == pytest.approx(8000, rel=0.05)


def test_an_unbroken_square_wave_times_the_sweeps(tmp_path):
    tick = np.arange(7, 300)
    content = wav(np.column_stack([tick, np.where(tick % 50 < 20, 900, 0)]), rate=1000)
    echoes = opened(
        tmp_path,
        content,
        SWEEP | {"sample_rate": None, "chirp_rate": 1e9},
        {"name": "rail", "speed": 2},
        sync_channel=1,
        sync_level="high",
    )
    np.testing.assert_array_equal(echoes["signal"], 50 * np.arange(1, 6)[:, None] + np.arange(20))
    np.testing.assert_allclose(echoes["tx_position"][:, 0], 0.1 * np.arange(5))
    with pytest.raises(sf.SarflowError, match="no steady square wave"):
        opened(tmp_path, content, sync_channel=0)


def test_any_description_gives_echoes_or_a_sarflow_error(tmp_path):
    (tmp_path / "log.csv").write_text("t,x,y,z\n0,0,0,1\n1,1,0,1\n")
    (tmp_path / "a.mat").write_bytes(mat({"echo": SIGNAL, "v": np.ones(5)}))
    (tmp_path / "a.wav").write_bytes(wav(np.column_stack([np.arange(200), np.arange(200) % 40 < 20])))
    starts = [
        ("a.mat", {"variable": "echo"}, STEPS | {"sign": 1}, {"name": "arc", "radius": 1}),
        ("a.mat", {"variable": "echo"}, PULSES, {"file": "log.csv"}),
        ("a.wav", {"sync_channel": 1, "sync_level": "low"}, SWEEP, RAIL),
        ("a.wav", {"dtype": "int16", "header_bytes": 56, "samples": 10, "interleave": "iq"}, SWEEP, RAIL),
    ]
    values = [0, 1, -1, 2, 4, 2**70, 1e-300, 1e19, 1e300, True, None, "", "v", "iq", "iiqq", "left", "int8", "log.csv"]
    values += [[], [0, 2], [1, 2, 3], [[1, 2, 3]], ["sample", "pulse"], ["iq", "pulse", "sample"], {"variable": "v"}]
    rng = random.Random(0)
    for _ in range(120):
        name, *sections = copy.deepcopy(rng.choice(starts))
        fields = dict(zip(schema.SECTIONS, sections, strict=True))
        models = {"data": [schema.Data], "waveform": [schema.WAVEFORMS[fields["waveform"]["name"]]]}
        models["track"] = [schema.TRACKS[fields["track"].get("name", "measured")], schema.Mount]
        section = rng.choice(schema.SECTIONS)
        fields[section][rng.choice(["name", *rng.choice(models[section]).model_fields])] = rng.choice(values)
        with contextlib.suppress(sf.SarflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.SarflowWarning)
            assert np.isfinite(sf.open(tmp_path / name, "described", description=fields).signal.values).all()


@pytest.mark.parametrize(("name", "distance", "bearing"), [("10", 3.75, 104.25), ("7", 3.69, 104.75)])
def test_the_arc_captures_need_only_their_description(data, tmp_path, name, distance, bearing):
    shutil.copy(data / "arc-77ghz" / f"Prova_Esterna_{name}.bin", tmp_path)
    echoes = sf.open(shutil.copy(EXAMPLES / f"arc-77ghz-{name}.yaml", tmp_path))
    peak = brightest(sf.focus(echoes))
    assert peak["range"] == pytest.approx(distance, abs=C / (2 * 3.77e9))
    assert peak["bearing"] == pytest.approx(bearing, abs=0.3)
    xr.testing.assert_equal(sf.open(f"arc-77ghz-{name}"), echoes)


@pytest.mark.parametrize("block", radarsat.BLOCKS)
def test_the_radarsat_blocks_need_only_their_description(data, tmp_path, block):
    for path in (data / "radarsat1").iterdir():
        (tmp_path / path.name).symlink_to(path)
    image = sf.focus(sf.open(shutil.copy(EXAMPLES / f"radarsat1-{block}.yaml", tmp_path)))
    assert radarsat.sharpness(image) > 0.95 * radarsat.BLOCKS[block][3]
