import enum
import re
from importlib import metadata
from typing import Literal

import pydantic
import pytest

from sarflow._core.plugins import registry
from sarflow.plugin import Autofocuser, Estimate, Options, hookimpl


class DriftOptions(Options):
    looks: int = pydantic.Field(2, ge=2)
    """How many [bold] looks."""
    fit: Literal["line", "curve"] = "line"
    region: tuple[float, float] | None = None
    speed: float


class Drift(Autofocuser):
    name, summary, accepts, options = "drift", "Correlates [/looks].", "Any image.", DriftOptions

    def iterations(self, options):
        return 0

    def estimate(self, aperture, options):
        return Estimate(0 * aperture.lit, [0.0])


@pytest.fixture
def install(monkeypatch):
    """Replaces the installed plugins by one package for each name. The package `broken` fails to import."""

    class Module:
        @hookimpl
        def sarflow_plugins(self):
            return [Drift()]

    class Point(metadata.EntryPoint):
        def load(self):
            return super().load() if self.name == "broken" else Module()

    def install(*names):
        points = [Point(name, "no_such_module", "sarflow") for name in names]
        monkeypatch.setattr(registry, "registry", lambda: registry.Registry(points))

    return install


def cells(text):
    return [re.split(r" {2,}", line) for line in text.splitlines()]


def test_the_built_in_plugins_load_and_describe_themselves(run):
    result = run("plugins")
    assert (result.status, result.err) == (0, "")
    rows = cells(result.out)[1:]
    assert ["focuser", "backprojection", "sarflow"] in [row[:3] for row in rows]
    for _, name, _, summary in rows:
        assert summary in run("plugins", name).out


def test_options_come_from_the_model(run, install):
    install("lab")
    assert cells(run("plugins", "drift").out)[-4:] == [
        ["looks", "integer >= 2", "2", "How many [bold] looks."],
        ["fit", "line | curve", "line"],
        ["region", "[number, number] | none", "none"],
        ["speed", "number", "required"],
    ]


def test_a_broken_plugin_is_reported_and_the_rest_listed(run, install):
    install("broken", "lab")
    result = run("plugins")
    assert re.fullmatch(r"Warning: .*broken.*No module named 'no_such_module'\n", result.err)
    assert cells(result.out)[1:] == [["autofocuser", "drift", "lab", "Correlates [/looks]."]]


def test_a_plugin_for_another_interface_is_reported(run, install, monkeypatch):
    install("lab")
    monkeypatch.setattr(Drift, "interface", 2)
    listing, detail = run("plugins"), run("plugins", "drift")
    assert (listing.status, detail.status, len(cells(listing.out))) == (0, 1, 1)
    assert "lab: Drift needs version 2" in listing.err
    assert "'drift' is installed, but failed to load" in detail.err


def test_nested_options_and_enums_are_spelt_out(run, install, monkeypatch):
    class Pace(enum.Enum):
        SLOW, FAST = "slow", "fast"

    class Search(Options):
        pace: Pace = Pace.SLOW
        then: "Search | None" = None

    class Nested(Options):
        search: Search | None = None

    install("lab")
    monkeypatch.setattr(Drift, "options", Nested)
    assert cells(run("plugins", "drift").out)[-3:] == [
        ["search", "mapping | none", "none"],
        ["search.pace", "slow | fast", "slow"],
        ["search.then", "mapping | none", "none"],
    ]


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("backprojection", "Devices: cpu, cuda, torch-cpu"),
        ("png", "Writes: .png"),
        ("fpa", "Defaults inside recovery: threshold=0.5, floor=0.05"),
        ("linear", "Interface version: 1"),
    ],
)
def test_what_a_kind_states_is_shown(run, name, line):
    assert line in run("plugins", name).out.splitlines()


def test_a_clash_names_both_packages(run, install):
    install("lab", "rival")
    assert "'drift' is provided by lab and rival" in run("plugins").err


def test_a_misspelt_name_gets_a_suggestion(refused):
    assert "Did you mean 'backprojection'?" in refused("plugins", "backprojektion")
