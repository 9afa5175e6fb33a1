import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import sarflow as sf
from sarflow._core.plugins.registry import Entry, registry
from sarflow.plugin import Focuser, Options


@pytest.fixture
def focus(run, echoes):
    def focus(options, inputs=(echoes,)):
        result = run("focus", *inputs, "out.zarr", *shlex.split(options))
        assert (result.status, result.err) == (0, "")
        assert "Wrote out.zarr" in result.out
        return sf.open("out.zarr").compute()

    return focus


def brightest(dataset):
    return abs(dataset.image).isel(abs(dataset.image).argmax(...))


@pytest.mark.parametrize(
    ("options", "x", "y", "spacing"),
    [
        ("", None, None, None),
        ("--spacing 0.2", None, None, 0.2),
        ("--x -1 5", (-1, 5), None, None),
        ("--y -2 6 --spacing 0.25", None, (-2, 6), 0.25),
        ("--extent 5", (-5, 5), (-5, 5), None),
        ("--extent 5 --x 1 4 --spacing 0.25", (1, 4), (-5, 5), 0.25),
    ],
)
def test_any_subset_of_a_cartesian_grid(focus, options, x, y, spacing):
    image = focus(options)
    peak = brightest(image)
    assert (peak.x.item(), peak.y.item()) == pytest.approx((3, 4), abs=0.15)
    for axis, span in ((image.x.values, x), (image.y.values, y)):
        if span:
            assert axis[[0, -1]] == pytest.approx(span, abs=axis[1] - axis[0])
        if spacing:
            assert np.diff(axis) == pytest.approx(spacing)


def test_a_huge_default_grid_is_announced(run, echoes, focus, monkeypatch):
    monkeypatch.setattr(sys.modules["sarflow._cli.focus"], "_MANY_PIXELS", 100)
    result = run("focus", echoes, "whole.zarr")
    assert result.status == 0
    assert "The default grid has" in result.err
    assert focus("--extent 5 --spacing 0.5").image.size > 100


def test_a_raised_grid_moves_the_point_away_from_the_radar(focus):
    peak = brightest(focus("--x 2 4 --y 3 7 --spacing 0.05 --height 2"))
    assert peak.y.item() == pytest.approx(np.sqrt(804**2 + 600**2 - 598**2) - 800, abs=0.05)


def test_a_polar_grid(focus):
    image = focus("--range 3 7 --bearing-deg 0 90 --shape 91 41")
    assert image.image.sizes == {"bearing": 91, "range": 41}
    peak = brightest(image)
    assert (peak["range"].item(), peak.bearing.item()) == pytest.approx((5, 53))


@pytest.fixture
def _tunable_focuser(monkeypatch):
    backprojection = registry().find(Focuser, "backprojection").plugin

    class Tuning(Options):
        error_db: float = -60
        label: str | None = "plain"
        looks: tuple[int, int] = (1, 1)
        note: str = ""

    class Tunable(Focuser):
        name, summary, accepts, options = "tunable", "Has options.", "phase history", Tuning

        def operator(self, echoes, imaging, options):
            return backprojection.operator(echoes, imaging, backprojection.parse({}))

    monkeypatch.setattr(registry(), "entries", [*registry().entries, Entry(Tunable(), "lab", "1")])


@pytest.mark.usefixtures("_tunable_focuser")
def test_method_window_and_options_reach_the_focuser(focus, echoes):
    options = "-o error-db=-4e1 -o label=None -o looks=[2,3] -o note=a=b"
    image = focus(f"--extent 5 --spacing 0.5 --method tunable --window kaiser:4 {options}")
    grid = sf.Grid.cartesian(x=(-5, 5), y=(-5, 5), spacing=0.5)
    expected = sf.focus(sf.open(echoes), grid=grid, window="kaiser:4")
    np.testing.assert_array_equal(image.image, expected.image)
    (step,) = (step for step in image.history if step["plugin"] == "tunable")
    assert step["options"].items() >= {"error_db": -40, "label": None, "looks": [2, 3], "note": "a=b"}.items()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--x 0 1 --range 1 2", "Choose one kind"),
        ("--range 1 2", "--bearing-deg and --shape"),
        ("--extent -3", "positive"),
        ("--extent 3 --x 0 1 --y 0 1", "Leave one out"),
        ("--spacing 0", "spacing"),
        ("--height nan", "height"),
        ("--method backprojektion", "Did you mean 'backprojection'"),
        ("--window han", "hann"),
        ("-o colour=red", "Unknown option 'colour'"),
        ("--method tunable -o error_db=lots", "error_db='lots' is not valid"),
        ("-o colour", "KEY=VALUE"),
        ("-o grid=3", "not a plugin option"),
        ("-o a=1 -o a=2", "twice"),
        ("-r colour=red", "Unknown option 'colour'"),
        ("--format jpeg", "jpeg"),
    ],
)
@pytest.mark.usefixtures("_tunable_focuser")
def test_bad_options_are_refused_and_nothing_is_written(refused, echoes, options, cause):
    assert cause in refused("focus", echoes, "out.png", *shlex.split(options))
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("out", "cause"),
    [("taken.png", "--overwrite"), ("out.jpg", ".png"), ("taken.png/out.png", "not a folder")],
)
def test_a_bad_destination_is_refused_before_the_input_is_opened(refused, out, cause):
    Path("taken.png").write_text("mine")
    assert cause in refused("focus", "absent", out)
    assert Path("taken.png").read_text() == "mine"


def test_overwrite_replaces_a_result(run, echoes):
    Path("out.png").write_text("old")
    assert run("focus", echoes, "out.png", "--overwrite").status == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("source", ["./raw.zarr/", "ra*.zarr"])
def test_overwrite_never_replaces_the_input(refused, echoes, source):
    shutil.copytree(echoes, "raw.zarr")
    assert "input" in refused("focus", source, "raw.zarr", "--overwrite")
    assert "signal" in sf.open("raw.zarr")


def test_the_output_takes_options(run, refused, echoes):
    assert run("focus", echoes, "placed.nitf", "--extent", 5, "-w", "geo_origin=[48.1,11.3,620]").status == 0
    assert sf.open("placed.nitf").attrs["geo_origin"] == pytest.approx([48.1, 11.3, 620])
    assert "Did you mean 'title'" in refused("focus", echoes, "out.png", "-w", "titel=x")


def test_an_image_is_not_focused_again(focus, refused):
    focus("--extent 1")
    assert "holds an image" in refused("focus", "out.zarr", "again.png", "--spacing", "1")


def test_gotcha_files_as_a_shell_expands_them(focus, data):
    files = sorted((data / "gotcha").glob("*.mat"))
    assert len(files) > 1
    image = focus("--extent 48 --spacing 0.25", inputs=files)
    peak = brightest(image)
    assert (peak.x.item(), peak.y.item()) == (-15.5, 21.5)
    assert sf.metrics.entropy(image) < 8.40
