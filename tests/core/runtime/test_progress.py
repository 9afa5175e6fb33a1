import io
import sys
import threading

import dask
import pytest

import sarflow as sf
from sarflow._core.runtime import progress
from sarflow.plugin import report_progress


class Log(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def next_with(self, text):
        """Waits until `text` is written, and returns all that came meanwhile."""
        with self.written:
            start = len(self.getvalue())
            assert self.written.wait_for(lambda: text in self.getvalue()[start:], 20)
            return self.getvalue()[start:]


class Terminal(Log):
    def isatty(self):
        return True


@pytest.fixture
def stderr(monkeypatch):
    """Installs a stream, and the seconds that progress waits before it writes there."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)

    def install(kind, wait=0.01):
        monkeypatch.setattr(sys, "stderr", stream := kind())
        monkeypatch.setattr(progress, "DELAY", wait)
        monkeypatch.setattr(progress, "LINE_INTERVAL", wait)
        return stream

    return install


@pytest.mark.parametrize("kind", [Terminal, Log])
@pytest.mark.parametrize("scheduler", ["threads", "sync"])
def test_a_loop_shows_beside_the_tasks_until_its_task_ends(stderr, kind, scheduler):
    stream = stderr(kind)

    def converges_early():
        report_progress("[i]Loop", 3, 7)
        return stream.next_with("3/7")

    with sf.progress("[b]Work\a"):
        during = dask.delayed(converges_early)().compute(scheduler=scheduler)
        stream.next_with("1/1 tasks")
        after = stream.next_with("1/1 tasks")
    for text in (r"[b]Work\x07", "0/1 tasks", "[i]Loop"):
        assert text in during
    assert "Loop" not in after
    assert ("\x1b" in stream.getvalue()) == (kind is Terminal)


def test_threads_with_one_label_each_have_their_count(stderr):
    stream, together = stderr(Log), threading.Barrier(2, timeout=20)

    def loop(done):
        report_progress("Loop", done, 9)
        together.wait()
        stream.next_with("\n")
        seen = stream.next_with("Loop")
        together.wait()
        return seen

    with sf.progress():
        seen, _ = dask.compute(*map(dask.delayed(loop), (1, 2)), num_workers=2)
    assert "Loop 1/9" in seen
    assert "Loop 2/9" in seen


@pytest.mark.parametrize("kind", [Terminal, Log])
def test_short_work_and_unheard_reports_print_nothing(stderr, kind):
    stream = stderr(kind, wait=600)
    report_progress("Loop", 1, 2)
    with sf.progress("Work"):
        dask.delayed(abs)(-1).compute()
    assert stream.getvalue() == ""


def test_an_error_frees_the_display_and_only_the_outer_block_shows(stderr):
    stream = stderr(Log)
    with pytest.raises(ZeroDivisionError), sf.progress("Failed"):
        dask.delayed(divmod)(1, 0).compute()
    with sf.progress("Outer"), sf.progress("Inner"):
        stream.next_with("Outer")
        stream.next_with("Outer")
    assert "Inner" not in stream.getvalue()
