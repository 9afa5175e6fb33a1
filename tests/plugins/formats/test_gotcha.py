import contextlib
import io

import fsspec
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import sarflow as sf
from stored import noise

FREQUENCY = np.linspace(9.288e9, 9.910e9, 16)


def fields(degree, seed=0, **changes):
    angle = np.radians(degree + np.arange(3 + degree % 2) / 4)
    x, y, z = 7100.3 * np.cos(angle), 7100.3 * np.sin(angle), np.full(angle.size, 7260.7)
    vectors = {"freq": FREQUENCY[:, None], "x": x, "y": y, "z": z, "r0": np.sqrt(x**2 + y**2 + z**2)}
    content = {name: vector.astype(np.float32) for name, vector in vectors.items()}
    return {"fp": noise((16, angle.size), degree + seed), **content, "af": {"r_correct": x}} | changes


def write(folder, degree, polarisation="HH", number=1, compress=False, **changes):
    path = folder / f"data_3dsar_pass{number}_az{degree}_{polarisation}.mat"
    folder.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, {"note": "text", "data": fields(degree, **changes)}, do_compression=compress)
    return path


def test_files_are_ordered_by_pass_and_azimuth(tmp_path):
    order = [(2, 9), (2, 10), (2, 200), (10, 1)]
    paths = [write(tmp_path, degree, number=number, compress=degree == 10) for number, degree in order]
    (tmp_path / "README.txt").write_text("notes")
    (tmp_path / f"._{paths[0].name}").write_bytes(b"resource fork")
    scipy.io.savemat(tmp_path / "other.mat", {"data": np.ones(3)})
    for source in (tmp_path, tmp_path / "data*.mat", paths[::-1]):
        echoes = sf.open(source)
        assert echoes.signal.chunks is not None
        np.testing.assert_array_equal(echoes.signal, np.hstack([fields(degree)["fp"] for _, degree in order]).T)
        np.testing.assert_array_equal(echoes.tx_position[:, 1], np.hstack([fields(d)["y"] for _, d in order]))
        np.testing.assert_allclose(echoes.frequency, FREQUENCY, atol=1024)
        assert echoes.attrs["history"][-1]["plugin"] == "gotcha"
    with pytest.warns(sf.SarflowWarning, match="README.txt"):
        sf.open([*paths, tmp_path / "README.txt"])


def test_polarisations_become_channels(tmp_path):
    for degree in (1, 2):
        write(tmp_path / "pass1/VV", degree, "VV", seed=50)
        write(tmp_path / "pass1/HH", degree, "HH")
    echoes = sf.open(tmp_path)
    assert list(echoes.channel.values) == ["HH", "VV"]
    np.testing.assert_array_equal(echoes.signal.sel(channel="VV")[:4], fields(1, seed=50)["fp"].T)
    write(tmp_path / "pass1/VV", 2, "VV", z=np.zeros(3))
    np.testing.assert_array_equal(sf.open(tmp_path).tx_position[:, -1, 2], [np.float32(7260.7), 0])
    write(tmp_path / "pass1/VV", 2, "VV", freq=FREQUENCY + 1e6)
    with pytest.raises(sf.SarflowError, match="differ in pulse count or frequency"):
        sf.open(tmp_path)
    write(tmp_path / "pass1/HH", 3, "HH")
    with pytest.raises(sf.SarflowError, match="3 HH files but 2 VV"):
        sf.open(tmp_path)


def test_reference_range_is_recomputed_only_where_it_is_the_distance(tmp_path):
    echoes = sf.open(write(tmp_path, 1).rename(tmp_path / "renamed"))
    np.testing.assert_allclose(echoes.reference_range, np.linalg.norm(echoes.tx_position, axis=1), rtol=1e-14)
    shifted = fields(1)["r0"] + np.float32(0.02)
    np.testing.assert_array_equal(sf.open(write(tmp_path, 1, r0=shifted)).reference_range, shifted)


def test_files_may_differ_in_band(tmp_path):
    write(tmp_path, 1)
    write(tmp_path, 2, freq=FREQUENCY + 1e6)
    np.testing.assert_allclose(sf.open(tmp_path).start_frequency, 9.288e9 + np.repeat([0, 1e6], [4, 3]), atol=1024)


def test_samples_are_read_when_computed(tmp_path):
    echoes = sf.open(write(tmp_path, 1, fp=np.full((16, 4), np.nan, np.complex64)))
    with pytest.raises(sf.SarflowError, match=r"az1_HH\.mat.*non-finite"):
        echoes.compute()


@pytest.mark.parametrize("length", [0, 60, 128, 300, -9])
@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_file_is_named(tmp_path, length, compress):
    write(tmp_path, 1)
    path = write(tmp_path, 2, compress=compress)
    path.write_bytes(path.read_bytes()[:length])
    for source in (tmp_path, path):
        with pytest.raises(sf.SarflowError, match=r"az2_HH\.mat(: it is truncated| is empty)"):
            sf.open(source)


def test_files_that_do_not_join_are_named(tmp_path):
    write(tmp_path / "a", 1)
    write(tmp_path / "b", 1)
    with pytest.raises(sf.SarflowError, match="same pulses"):
        sf.open(tmp_path)
    write(tmp_path / "a", 2, freq=FREQUENCY[:8], fp=noise((8, 3)))
    with pytest.raises(sf.SarflowError, match="16 frequencies but"):
        sf.open(tmp_path / "a")


@settings(max_examples=150)
@given(st.integers(120, 1500), st.integers(0, 255))
def test_corruption_gives_data_or_a_sarflow_error(offset, value):
    file = io.BytesIO()
    scipy.io.savemat(file, {"data": fields(1)})
    content = bytearray(file.getvalue())
    content[offset % len(content)] = value
    fsspec.filesystem("memory").pipe_file("/fuzz.mat", bytes(content))
    with contextlib.suppress(sf.SarflowError):
        assert sf.open("memory://fuzz.mat").compute().signal.shape == (4, 16)


def test_measured_files_agree_with_scipy(data):
    structs = [scipy.io.loadmat(path)["data"][0, 0] for path in sorted((data / "gotcha").glob("*.mat"))]
    echoes = sf.open(data / "gotcha")
    np.testing.assert_array_equal(echoes.signal, np.hstack([one["fp"] for one in structs]).T)
    np.testing.assert_allclose(echoes.reference_range, np.linalg.norm(echoes.tx_position, axis=1), rtol=1e-14)


def test_a_file_rewritten_at_the_same_path_gets_another_dask_name(tmp_path):
    path = write(tmp_path, 1)
    before = sf.open(path).signal.data.name
    assert sf.open(path).signal.compute().size
    assert sf.open(path).signal.data.name == before
    write(tmp_path, 1, seed=1)
    assert sf.open(path).signal.data.name != before
