from pathlib import Path

import pytest
import xarray as xr

import sarflow as sf
from stored import lazy_image


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("absent.zarr", "absent.zarr does not exist"),
        ("*.mat", r"No file matches \*.mat"),
        ("empty.bin", "empty.bin is empty"),
        ("bare", "bare is empty"),
        ("notes.txt", "notes.txt is not in a known format.*gotcha, .*zarr.*sarflow init"),
        (["notes.txt", "absent"], "absent does not exist"),
        (["notes.txt", "memory://x"], "different file systems"),
        ([], "list of files to open is empty"),
        ("", "Expected a path"),
        (3, "Expected a path"),
        ("nonesuch://user:secret@x/y", "Cannot use nonesuch://x/y: "),
    ],
)
def test_bad_sources_are_named(source, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("empty.bin").touch()
    Path("bare").mkdir()
    Path("notes.txt").write_text("not radar data")
    with pytest.raises(sf.SarflowError, match=cause):
        sf.open(source)


@pytest.mark.parametrize("source", ["~/run[1]/a*b::c", "~/run[1]/a*b::c/", "~/run[1]/a*", ["~/run[1]/a*b::c"]])
def test_home_expands_and_existing_names_are_literal(source, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    sf.save(lazy_image(), "~/run[1]/a*b::c", format="zarr")
    sf.save(lazy_image(seed=1), tmp_path / "run1/ab::c", format="zarr")
    xr.testing.assert_identical(sf.open(source), lazy_image())


def test_format_and_options_are_checked(tmp_path):
    sf.save(lazy_image(), tmp_path / "a.zarr")
    sf.save(lazy_image(), tmp_path / "b.zarr")
    for arguments, cause in [
        ({"format": "zar"}, "Did you mean 'zarr'"),
        ({"format": "png"}, "cannot be read"),
        ({"format": "gotcha"}, "holds no Gotcha data"),
        ({"colour": 1}, "Unknown option 'colour'"),
    ]:
        with pytest.raises(sf.SarflowError, match=cause):
            sf.open(tmp_path / "a.zarr", **arguments)
    with pytest.raises(sf.SarflowError, match="one Zarr store at a time"):
        sf.open(tmp_path / "*.zarr")
