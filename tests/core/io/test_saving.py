import errno
import os
import re

import fsspec
import pytest
import xarray as xr

import sarflow as sf
from sarflow._core.io.saving import check_destination
from stored import failing_image, lazy_image


@pytest.fixture(params=["disk", "memory"])
def folder(request, tmp_path):
    return str(tmp_path) if request.param == "disk" else f"memory://{tmp_path}"


def contents(folder):
    filesystem, path = fsspec.url_to_fs(folder)
    return {name[len(path) + 1 :]: filesystem.cat_file(name) for name in filesystem.find(path)}


def without_draft(files):
    """All but the draft of a store, which is kept to resume from."""
    return {name: content for name, content in files.items() if not re.search(r"\.sarflow-new-\w+\.\w+/", name)}


@pytest.mark.parametrize("name", ["new/deep/out.ZARR", "new/out[1].Png"])
def test_an_existing_result_survives_refusal_and_failure(folder, name):
    assert sf.save(lazy_image(), f"{folder}/{name}") is None
    before = contents(folder)
    assert before
    assert all(path.startswith(name) for path in before)
    with pytest.raises(sf.SarflowError, match=r"already exists.*overwrite=True"):
        sf.save(failing_image(), f"{folder}/{name}")
    with pytest.raises(ZeroDivisionError):
        sf.save(failing_image(), f"{folder}/{name}", overwrite=True)
    assert without_draft(contents(folder)) == before
    sf.save(lazy_image(seed=1), f"{folder}/{name}", overwrite=True)
    assert contents(folder).keys() == before.keys()
    assert contents(folder) != before


@pytest.mark.parametrize("name", ["out.zarr", "out.png"])
@pytest.mark.parametrize(
    ("error", "reported"),
    [
        (ZeroDivisionError(), ZeroDivisionError),
        (OSError(errno.ENOSPC, "No space left on device"), sf.SarflowError),
    ],
)
def test_a_save_that_fails_with_nothing_computed_leaves_nothing(folder, name, error, reported):
    with pytest.raises(reported):
        sf.save(failing_image(error).isel(y=slice(5, 10), x=slice(4, 8)), f"{folder}/{name}")
    assert contents(folder) == {}
    sf.save(lazy_image(), f"{folder}/{name}")


def test_a_store_can_replace_its_own_source(folder):
    sf.save(lazy_image(seed=1), f"{folder}/out1.zarr")
    path = f"{folder}/out[1].zarr"
    sf.save(lazy_image(), path)
    first = sf.open(path)
    sf.save(first.assign(image=first.image * 2), path, overwrite=True)
    second = sf.open(path)
    xr.testing.assert_equal(second.image, lazy_image().image * 2)
    assert first.image.data.name != second.image.data.name
    xr.testing.assert_identical(sf.open(f"{folder}/out1.zarr"), lazy_image(seed=1))


def test_the_old_store_returns_if_the_swap_fails(tmp_path, monkeypatch):
    sf.save(lazy_image(), tmp_path / "out.zarr")
    before, replace = contents(str(tmp_path)), os.replace

    def refuse_drafts(source, target):
        if "sarflow-new" in os.path.basename(source):
            raise PermissionError("denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_drafts)
    with pytest.raises(sf.SarflowError, match="denied"):
        sf.save(lazy_image(seed=1), tmp_path / "out.zarr", overwrite=True)
    assert without_draft(contents(str(tmp_path))) == before


@pytest.mark.parametrize("name", ["out.zarr", "out.png"])
def test_other_folders_are_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis.tex").write_text("years of work")
    with pytest.raises(sf.SarflowError, match="never replaced"):
        sf.save(lazy_image(), tmp_path / name, overwrite=True)
    assert contents(str(tmp_path)) == {f"{name}/thesis.tex": b"years of work"}


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.jpg", {}, r"one of .*\.png.*\.zarr"),
        ("out.mat", {"format": "gotcha"}, "cannot be written"),
        ("out.png", {"titel": "x"}, "Did you mean 'title'"),
        ("file/out.zarr", {}, "Cannot write"),
    ],
)
def test_bad_requests_are_refused_before_computing(tmp_path, name, options, cause):
    (tmp_path / "file").touch()
    with pytest.raises(sf.SarflowError, match=cause):
        sf.save(failing_image(), tmp_path / name, **options)
    assert os.listdir(tmp_path) == ["file"]


def test_the_check_before_a_save_refuses_the_same_and_writes_nothing(tmp_path):
    assert check_destination(tmp_path / "new" / "a.zarr").paths == [(tmp_path / "new" / "a.zarr").resolve().as_posix()]
    (taken := tmp_path / "taken.png").write_text("mine")
    check_destination(taken, overwrite=True)
    for path, cause in ((taken, "already exists"), (taken / "a.png", "not a folder"), (tmp_path / "a.txt", ".zarr")):
        with pytest.raises(sf.SarflowError, match=cause):
            check_destination(path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
