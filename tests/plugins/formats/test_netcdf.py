import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr

import sarflow as sf
from stored import DATED, DATED_AS_TEXT, annotated, assert_same, image_of, lazy_image, noise


@pytest.fixture
def path(tmp_path):
    sf.save(lazy_image(), tmp_path / "out.nc")
    return tmp_path / "out.nc"


@pytest.mark.parametrize("prefix", ["", "memory://"])
def test_round_trip_is_exact(tmp_path, prefix):
    pixels = da.from_array(noise((2, 12, 10)), chunks=(2, (3, 7, 2), (4, 6)))
    dataset = image_of(pixels, ("channel", "y", "x"), channel=["HH", "Vé"], height=(("y", "x"), pixels[0].real))
    dataset = dataset.assign(kept=("pulse", da.arange(4, chunks=3) > 1), cost=da.ones(4).sum(), none=("n", np.zeros(0)))
    dataset = dataset.assign_coords(site="roof", rate=3e12).assign_attrs(
        flag=True, blank="", one=[1], NAME="x", no=None
    )
    sf.save(dataset, path := f"{prefix}{tmp_path}/out.nc")
    opened = sf.open(path)
    assert isinstance(opened.image.data, da.Array)
    assert isinstance(opened.tx_position.data, np.ndarray)
    assert_same(opened, dataset)


def test_attributes_change_no_value_and_times_come_back(tmp_path):
    sf.save(annotated().assign_attrs(DATED), tmp_path / "out.nc")
    assert_same(sf.open(tmp_path / "out.nc"), annotated().assign_attrs(DATED_AS_TEXT))
    with xr.open_dataset(tmp_path / "out.nc", engine="h5netcdf", drop_variables="day") as plain:
        xr.testing.assert_equal(plain, annotated().drop_vars("day"))


def test_raw_echoes_round_trip(tmp_path):
    echoes = sf.from_sweeps(noise((5, 8)), np.arange(15.0).reshape(5, 3), 9e9, 3e12, 1e7)
    sf.save(echoes, tmp_path / "out.nc")
    assert_same(sf.open(tmp_path / "out.nc"), echoes)


def test_shared_work_runs_once(tmp_path):
    runs = []

    @dask.delayed
    def solve():
        runs.append(1)
        return noise((6, 6))

    pixels = da.from_delayed(solve(), (6, 6), np.complex64)
    sf.save(image_of(pixels * 2).assign(cost=("step", abs(pixels).sum(0))), tmp_path / "out.nc")
    assert runs == [1]


def test_a_file_can_replace_its_own_source_which_is_then_refused(path):
    opened = sf.open(path)
    sf.save(opened.assign(image=opened.image * 2), path, overwrite=True)
    xr.testing.assert_equal(sf.open(path).image, lazy_image().image * 2)
    with pytest.raises(sf.SarflowError, match="has changed"):
        opened.compute()


def test_truncated_newer_and_linked_files_are_refused(path):
    content = path.read_bytes()
    path.write_bytes(content[:-100])
    with pytest.raises(sf.SarflowError, match=r"Cannot read.*truncated"):
        sf.open(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as root:
        root.attrs["sarflow_format"] = 99
    with pytest.raises(sf.SarflowError, match=r"sarflow_format 99.*Upgrade"):
        sf.open(path)
    with h5py.File(path, "r+") as root:
        root["more"] = h5py.ExternalLink("other.nc", "image")
    with pytest.raises(sf.SarflowError, match="never followed"):
        sf.open(path)


def test_another_netcdf_file_goes_to_its_description(tmp_path):
    xr.Dataset({"echo": (("a", "b"), noise((5, 8)))}).to_netcdf(tmp_path / "own.nc", engine="h5netcdf")
    with pytest.raises(sf.SarflowError, match="sarflow init"):
        sf.open(tmp_path / "own.nc")
    (tmp_path / "own.yaml").write_text(
        "data: {file: own.nc, variable: echo}\ntrack: {name: rail, step: 0.015}\n"
        "waveform: {name: stepped, start_frequency: 9e9, stop_frequency: 10e9, sign: -1}\n"
    )
    np.testing.assert_array_equal(sf.open(tmp_path / "own.nc").signal, noise((5, 8)))
