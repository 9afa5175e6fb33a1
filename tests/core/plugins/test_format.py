"""The framework follows what a format declares, whatever its name."""

import dataclasses
import inspect
import shutil

import pytest

import sarflow as sf
from sarflow._cli import main
from sarflow._core.batch.recipe import Recipe
from sarflow._core.io.locations import gather
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Format, Source, register
from stored import failing_image, lazy_image


@pytest.fixture
def stranger(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry(), "entries", list(registry().entries))

    def write(self, dataset, filesystem, path, options):
        filesystem.pipe_file(path, b"odd")

    usual = {"name": "odd", "summary": "A test", "accepts": "any", "suffixes": (".odd",), "write": write}
    return lambda **members: register(type("Odd", (Format,), usual | members))


def fail(self, *given):
    raise ValueError("one file only")


def test_a_format_that_raises_breaks_no_other_and_is_named_if_none_reads(stranger, tmp_path):
    stranger(detect=fail, is_unfinished=fail, saved_fingerprint=fail, read=fail)
    for _ in range(2):
        sf.save(lazy_image(), "a.zarr", overwrite=True)
    assert sf.open("a.zarr")["image"].equals(lazy_image()["image"])
    (tmp_path / "notes.txt").write_text("Not radar.")
    with pytest.raises(sf.SarflowError, match=r"not in a known format.*odd \(ValueError: one file only\)"):
        sf.open("notes.txt")


def test_a_failure_in_clearing_up_does_not_hide_the_first(stranger):
    stranger(saved_fingerprint=fail, write=lambda self, dataset, *rest: dataset.compute())
    with pytest.raises(ZeroDivisionError):
        sf.save(failing_image(), "a.odd")


def test_a_kind_that_it_does_not_write_is_refused(stranger):
    stranger(writes_kinds=("compressed",))
    with pytest.raises(sf.SarflowError, match=r"odd format needs compressed echoes, but this is an image.*\.zarr"):
        sf.save(lazy_image(), "a.odd")


def test_its_size_on_disk_must_be_free_and_the_dataset_must_fit_the_disk(stranger, monkeypatch):
    stranger(size_on_disk=lambda self, dataset, options: 3)
    usage = shutil.disk_usage(".")
    for limits, cause in (({"free": 2}, "takes 3 B, but only 2 B is free"), ({"free": 3, "total": 9}, "fits on")):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, limits=limits: usage._replace(**limits))
        with pytest.raises(sf.SarflowError, match=f"is 12 x 10 and .*{cause}"):
            sf.save(lazy_image(), "a.odd")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=3))
    sf.save(lazy_image(), "a.odd")


def test_its_marked_folders_are_not_searched(stranger, tmp_path):
    (tmp_path / "inner").mkdir()
    for name in ("inner/MARK", "inner/part", "plain"):
        (tmp_path / name).touch()
    assert len(gather(".").files) == 3
    stranger(folder_marks=("MARK",))
    assert gather(".").files == [f"{tmp_path}/plain"]


@pytest.mark.parametrize("kind", [Format, Source])
def test_help_describes_every_member(kind):
    fields = {field.name for field in dataclasses.fields(kind)} if kind is Source else set()
    for name in {name for name in dir(kind) if not name.startswith("_")} - {"kind"} | fields:
        member = inspect.getattr_static(kind, name, None)
        is_method = inspect.isfunction(getattr(member, "func", member))
        assert member.__doc__ if is_method else f"    {name}: " in kind.__doc__, name


def test_a_batch_makes_its_other_outputs_from_any_store(stranger, tmp_path):
    zarr, opened = type(registry().find(Format, "zarr").plugin), []

    @register
    class Vault(zarr):
        name, suffixes = "vault", (".vault",)

        def read(self, source, options):
            opened.append(source.paths[0])
            return super().read(source, options)

    stranger()
    sf.save(lazy_image(), "a.zarr")
    (tmp_path / "r.yaml").write_text("{read: {format: zarr}, steps: [], outputs: ['{stem}.odd', '{stem}.vault']}")
    with pytest.raises(SystemExit, match="0"):
        main(["run", "r.yaml", "a.zarr"])
    assert f"{tmp_path}/results/a.vault" in opened
    assert (tmp_path / "results/a.odd").read_bytes() == b"odd"


def test_a_recipe_is_refused_if_an_output_cannot_hold_its_result(stranger):
    stranger(writes_kinds=("phase_history",))
    with pytest.raises(sf.SarflowError, match="needs phase history, but the last step gives an image"):
        Recipe.of({"steps": ["focus"], "outputs": ["a.odd"]}, "It")
