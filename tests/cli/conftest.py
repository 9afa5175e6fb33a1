from typing import NamedTuple

import numpy as np
import pytest

import sarflow as sf
from sarflow._cli import main
from sarflow._core.runtime import progress


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # On a slow machine, lines of progress would join the messages under test.
    monkeypatch.setattr(progress, "LINE_INTERVAL", 3600)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Result(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Runs a command line that must fail with one plain message, and returns the message."""

    def refused(*arguments):
        result = run(*arguments)
        assert (result.status, result.out) == (1, "")
        assert result.err.startswith("Error: ")
        assert result.err.count("\n") == 1
        return result.err

    return refused


@pytest.fixture(scope="session")
def echoes(tmp_path_factory):
    """A store of phase history, 9 to 9.63 GHz, of a point at (3, 4, 0) m seen along 60 m of track."""
    frequency = 9e9 + 10e6 * np.arange(64)
    track = np.linspace((-30.0, -800.0, 600.0), (30.0, -800.0, 600.0), 96)
    reference = np.linalg.norm(track, axis=1)
    offset = np.linalg.norm(track - (3, 4, 0), axis=1) - reference
    signal = np.exp(-4j * np.pi * np.outer(offset, frequency) / 299_792_458)
    path = tmp_path_factory.mktemp("cli") / "echoes.zarr"
    sf.save(sf.from_phase_history(signal, frequency, track, reference_range=reference), path)
    return path
