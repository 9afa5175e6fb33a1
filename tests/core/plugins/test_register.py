"""Plugins that a script or a notebook registers."""

import importlib
import json
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import sarflow as sf
from physics import error_db
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Autofocuser, fingerprint, register

IMAGE = sf.from_image(np.eye(16, dtype=complex))
CELL = """
import functools
import numpy as np
from sarflow.plugin import Autofocuser, Estimate, register

TABLE = np.zeros(3)

@functools.cache
def helper(offset=0.0):
    return 1.0 + offset + TABLE.sum()

@register
class Constant(Autofocuser):
    name, summary, accepts = "constant", "The same phase everywhere", "anything"
    factor = 1.0

    def iterations(self, options):
        return 0

    def estimate(self, aperture, options):
        return Estimate(np.full(aperture.count, +self.factor * helper()), [0])
"""
FOCUSER = """
from sarflow.plugin import Focuser, Operator, register

class Crop(Operator):
    def _forward(self, signal):
        return 1 * signal[:3, :3]

    _adjoint = None

@register
class Cropping(Focuser):
    name, summary, accepts = "crop", "No focuser at all", "anything"

    def operator(self, echoes, imaging, options):
        return Crop(echoes["signal"].shape, imaging.grid.coords)
"""


@pytest.fixture(autouse=True)
def _forget(monkeypatch):
    monkeypatch.setattr(registry(), "entries", registry().entries)


@pytest.fixture(params=["notebook", "module"])
def run(request, tmp_path, monkeypatch):
    """Runs source as a notebook's cell, or saves it as a module and imports that anew."""
    if request.param == "notebook":
        monkeypatch.setitem(sys.modules, "__main__", main := types.ModuleType("__main__"))
        yield lambda source: exec(source, vars(main))
        return
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(source):
        (tmp_path / "edited.py").write_text(source)
        sys.modules.pop("edited", None)
        importlib.invalidate_caches()
        importlib.import_module("edited")

    yield load
    del sys.modules["edited"]


def marks(result):
    return result["image"].data.name, fingerprint(result), result.attrs["history"][-1]["version"]


@pytest.mark.parametrize(
    ("old", "new", "phase"),
    [
        ("+self", "-self", -1),
        ("factor = 1.0", "factor = 2.0", 2),
        ("return 1.0", "return 0.5", 0.5),
        ("offset=0.0", "offset=0.5", 1.5),
        ("zeros(3)", "full(3, 0.5)", 2.5),
    ],
)
def test_changed_code_replaces_the_plugin_and_never_passes_for_the_old(run, old, new, phase):
    run(CELL)
    first = sf.autofocus(IMAGE, "constant", require_evidence=False)
    run(CELL.replace(old, new))
    second = sf.autofocus(IMAGE, "constant", require_evidence=False)
    assert not set(marks(first)) & set(marks(second))
    np.testing.assert_allclose(second["phase_error"], phase)


def test_unchanged_code_keeps_its_marks_wherever_it_stands(run):
    run(CELL)
    first = marks(sf.autofocus(IMAGE, "constant", require_evidence=False))
    run("\n# A comment.\nimage = full = 3\n" + CELL)
    assert marks(sf.autofocus(IMAGE, "constant", require_evidence=False)) == first


def test_a_changed_operator_is_seen_through_the_sensor_that_wraps_it(run):
    raw, grid = sf.simulate([(0, 0, 0)], "vehicle-x-fmcw", pulses=8), sf.Grid.cartesian((0, 2), (0, 2), 1)
    found = []
    for source in (FOCUSER, FOCUSER.replace("1 *", "2 *"), FOCUSER):
        run(source)
        found.append(marks(sf.focus(raw, "crop", grid)))
    assert not set(found[0]) & set(found[1])
    assert found[0] == found[2]


def test_a_helper_redefined_after_registering_is_seen():
    exec(CELL, cell := {"__name__": "cell"})
    first = marks(sf.autofocus(IMAGE, "constant", require_evidence=False))
    exec("def helper(): return 3", cell)
    assert not set(first) & set(marks(sf.autofocus(IMAGE, "constant", require_evidence=False)))


@pytest.mark.parametrize("where", ["import functools", "    return 1.0"])
def test_a_change_in_another_module_is_seen(tmp_path, monkeypatch, where):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    indent, found = where[: -len(where.lstrip())], []
    for value in (1, 2):
        (tmp_path / "aside.py").write_text(f"def value(): return {value}")
        exec(CELL.replace(where, f"{indent}import aside\n{where}").replace("+ offset", "+ aside.value()"), {})
        found.append(marks(sf.autofocus(IMAGE, "constant", require_evidence=False)))
        sys.modules.pop("aside", None)
    assert not set(found[0]) & set(found[1])


def test_a_save_by_other_code_is_computed_anew(run, tmp_path):
    run(CELL)
    sf.save(sf.autofocus(IMAGE, "constant", require_evidence=False), path := tmp_path / "out.zarr")
    run(CELL.replace("factor = 1.0", "factor = 2.0"))
    sf.save(sf.autofocus(IMAGE, "constant", require_evidence=False), path, overwrite=True)
    np.testing.assert_allclose(sf.open(path)["phase_error"], 2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('= "constant"', '= "pga"', "'pga' is already provided by sarflow"),
        ("factor = 1.0", "interface = 2", "needs version 2"),
        ("def estimate", "def guess", "must define estimate"),
        ("factor = 1.0", "def __init__(self, factor): pass", "Give an instance"),
        ("(Autofocuser)", "", "not an instance of a plugin kind"),
        ("summary,", "about,", "does not state its summary"),
    ],
)
def test_a_refusal_names_the_cause_and_changes_nothing(old, new, cause):
    before = list(registry().entries)
    with pytest.raises(sf.SarflowError, match=cause):
        exec(CELL.replace(old, new), {})
    assert registry().entries == before


def test_an_instance_is_registered_with_its_state():
    exec(CELL, cell := {"__name__": "cell"})
    first, plugin = marks(sf.autofocus(IMAGE, "constant", require_evidence=False)), cell["Constant"]()
    plugin.factor = 3.0
    assert register(plugin) is plugin is registry().find(Autofocuser, "constant").plugin
    assert not set(first) & set(marks(sf.autofocus(IMAGE, "constant", require_evidence=False)))


@pytest.mark.slow
def test_a_scripts_plugins_of_every_kind_work_on_a_worker_process(tmp_path, monkeypatch):
    script = str(Path(__file__).parents[2] / "_support/notebook.py")
    report = json.loads(subprocess.check_output([sys.executable, script, "cluster"], cwd=tmp_path, timeout=300))
    monkeypatch.setitem(sys.modules, "__main__", main := types.ModuleType("__main__"))
    exec(Path(script).read_text(), vars(main))
    for name, result in main.chain().items():
        assert error_db(np.load(tmp_path / name), result["image"].values) < -80
        # So a second run of a script resumes the first one's save.
        assert fingerprint(result) == report[name]
    assert report["read"] == pytest.approx(abs(np.load(tmp_path / "recover")).max())
    # The cluster still held the first result when the code changed.
    held, changed = report["peaks"]
    assert changed == pytest.approx(2 * held)
    missing, uploaded, stale = report["refusals"]
    assert ("cannot import it" in missing, uploaded, "has other code" in stale) == (True, None, True)
