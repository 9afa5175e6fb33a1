import subprocess
import sys
import warnings
from importlib import metadata

import pytest

import sarflow as sf

HEAVY = {"numpy", "scipy", "xarray", "dask", "pydantic", "numba", "torch", "matplotlib", "zarr"}


# typer itself loads pydantic to parse a command's options.
@pytest.mark.parametrize(("arguments", "heavy"), [(["--help"], HEAVY), (["focus", "-h"], HEAVY - {"pydantic"})])
def test_help_imports_nothing_heavy(arguments, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "sarflow", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & heavy
    assert result.stdout.startswith("Usage: sarflow")


def test_version_is_the_installed_one(run):
    assert run("--version") == (0, f"sarflow {metadata.version('sarflow')}\n", "")


def test_misuse_exits_with_two(run):
    result = run("focus", "--spacing", "fine", "in", "out.png")
    assert result.status == 2
    assert "--spacing" in result.err


def test_names_stay_text(refused):
    assert "[bold]a[/red]:smile:\\x1b" in refused("plugins", "[bold]a[/red]:smile:\x1b")


def test_an_error_cannot_steer_the_terminal(refused, monkeypatch):
    def fail(source, format):
        raise sf.SarflowError("[red]\x1b[2J\udcff")

    monkeypatch.setattr(sf, "open", fail)
    assert refused("info", "in") == "Error: [red]\\x1b[2J\\udcff\n"


def test_a_warning_is_one_line_and_the_work_goes_on(run, echoes, monkeypatch):
    dataset = sf.open(echoes)

    def warn(source, format):
        warnings.warn("Mind [b]the\ngap.", sf.SarflowWarning, stacklevel=1)
        return dataset

    monkeypatch.setattr(sf, "open", warn)
    result = run("info", "in")
    assert (result.status, result.err) == (0, "Warning: Mind [b]the gap.\n")


def test_an_interrupt_is_quiet(run, monkeypatch):
    def interrupt(source, format):
        raise KeyboardInterrupt

    monkeypatch.setattr(sf, "open", interrupt)
    assert run("info", "in") == (130, "", "")


def test_an_early_end_of_file_is_not_taken_for_an_interrupt(refused, monkeypatch):
    def fail(source, format):
        raise EOFError("Ran out of input")

    monkeypatch.setattr(sf, "open", fail)
    assert "ended too early (EOFError('Ran out of input'))" in refused("info", "in")
