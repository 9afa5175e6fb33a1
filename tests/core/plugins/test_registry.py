import subprocess
import sys
from importlib import metadata

import pytest

import sarflow as sf
from sarflow._core.plugins.registry import Registry
from sarflow.plugin import Focuser

TWIN = """
from sarflow.plugin import hookimpl
from sarflow_plugins.focusers.backprojection import BackprojectionFocuser

@hookimpl
def sarflow_plugins():
    return [BackprojectionFocuser()]
"""


@pytest.fixture
def with_module(tmp_path, monkeypatch):
    def build(source):
        (tmp_path / "stranger.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        return Registry(
            [metadata.EntryPoint("stranger", "stranger", "sarflow"), *metadata.entry_points(group="sarflow")]
        )

    yield build
    sys.modules.pop("stranger", None)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import not_installed", "not_installed"),
        ("import sys; sys.exit('no licence')", "SystemExit: no licence"),
        ("def (", "SyntaxError"),
        (TWIN.replace("return [", "["), "returns None"),
        ("x = 1", "no sarflow_plugins"),
        (TWIN.replace("Focuser()]", "Focuser]"), "not an instance"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_rest_work(with_module, source, cause):
    registry = with_module(source)
    assert registry.find(Focuser, "backprojection").package == "sarflow"
    with pytest.raises(sf.SarflowError, match=f"failed to load: stranger.*{cause}"):
        registry.find(Focuser, "strange")


def test_ctrl_c_during_an_import_is_no_failure_of_the_plugin(with_module):
    with pytest.raises(KeyboardInterrupt):
        with_module("raise KeyboardInterrupt")


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("interface = 2", "needs version 2 of the plugin interface, but this sarflow has version 1. Upgrade sarflow"),
        ("interface = 0", "Upgrade the plugin"),
        ("interface = '1'", "whole number"),
        ("options = dict", "subclass of sarflow.plugin.Options"),
        ("summary = None", "does not state its summary"),
    ],
)
def test_an_unusable_plugin_is_reported_and_its_neighbour_works(with_module, statement, cause):
    registry = with_module(
        TWIN.replace("[BackprojectionFocuser()]", "[Odd(), Plain()]")
        + f"class Odd(BackprojectionFocuser):\n    name = 'odd'\n    {statement}\n"
        + "class Plain(BackprojectionFocuser):\n    name = 'plain'\n"
    )
    assert registry.find(Focuser, "plain").package == "stranger"
    with pytest.raises(sf.SarflowError, match=f"focuser 'odd' failed to load: stranger.*{cause}"):
        registry.find(Focuser, "odd")


def test_a_name_clash_names_both_packages(with_module):
    with pytest.raises(sf.SarflowError, match="stranger and sarflow"):
        with_module(TWIN).find(Focuser, "backprojection")


def test_loading_every_plugin_imports_nothing_heavy():
    script = (
        "import sys; from sarflow._core.plugins.registry import registry; assert not registry().failures; "
        "print(sorted({'numba', 'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
