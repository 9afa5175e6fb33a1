import io
import sys
import threading

import dask
import pytest

from sarflow._cli import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "[b]Work" in text:
            self.drawn.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def _capable_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)


def test_long_work_shows_a_bar_that_fills(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "DELAY", 0)
    with progress.progress("[b]Work"):
        waits = [dask.delayed(lambda: terminal.drawn.wait(10))() for _ in range(3)]
        assert dask.delayed(all)(waits).compute()
    assert "100%" in terminal.getvalue()


@pytest.mark.parametrize(("stream", "delay"), [(Terminal, 600), (io.StringIO, 0)], ids=["short", "piped"])
def test_short_or_piped_work_prints_nothing(monkeypatch, stream, delay):
    monkeypatch.setattr(sys, "stderr", stderr := stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    with progress.progress("Work"):
        dask.delayed(abs)(-1).compute()
    assert stderr.getvalue() == ""
