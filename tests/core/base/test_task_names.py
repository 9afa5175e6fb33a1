"""Results stay up to date when private modules move, which is done here to a copy of the source."""

import importlib
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import FunctionType

import numpy as np
import pytest
from dask.base import tokenize

import sarflow as sf
import sarflow_plugins
from resumable import every_verb
from sarflow._core.base.task_names import is_own, own_name
from sarflow._core.io.catalog import _BUILT_IN

SCRIPT = """
import json, sys
import sarflow as sf
from resumable import every_verb
from sarflow.plugin import Focuser, fingerprint, register

GRID = sf.Grid.cartesian((-4, 4), (-4, 4), 0.25)

@register
class Loose(Focuser):
    name, summary, accepts = "loose", "A script's own", "any echoes"

    def operator(self, echoes, imaging, options):
        return sf.operator(echoes, "backprojection", GRID, imaging.window)

datasets = every_verb() | {"open": sf.open(sys.argv[1])}
datasets["loose"] = sf.focus(datasets["open"], "loose", GRID)
datasets["factorized"] = sf.focus(datasets["open"], "factorized", sf.Grid.cartesian((-8, 8), (-8, 8), 0.1))
datasets["edited"] = sf.autofocus(datasets["loose"].assign(image=2 * datasets["loose"]["image"]))
print(json.dumps({name: fingerprint(dataset) for name, dataset in datasets.items()} | {"home": sf.__file__}))
"""


def copy_with_every_private_module_moved(folder):
    """`_core` gets another name, and each built-in plugin's modules go one level down."""
    shutil.copytree(Path(sf.__file__).parent, folder / "sarflow", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(_BUILT_IN, folder / "catalogs")
    (folder / "sarflow/_core").rename(folder / "sarflow/_moved")
    source, home = Path(sarflow_plugins.__file__).parent, folder / "sarflow_plugins"
    shutil.copytree(source, home / "moved", ignore=shutil.ignore_patterns("__pycache__"))
    for file in folder.rglob("*.py"):
        text = file.read_text(encoding="utf-8").replace("sarflow._core", "sarflow._moved")
        file.write_text(re.sub(r"(?<=from )sarflow_plugins\b", "sarflow_plugins.moved", text), encoding="utf-8")
    # The installed entry points still name these.
    for name in ("__init__", *(package.parent.name for package in source.glob("[a-z]*/__init__.py"))):
        hook = f"from sarflow_plugins.moved.{name} import sarflow_plugins\n"
        (home / f"{name}.py").write_text("" if name == "__init__" else hook)


def marks(store, *first_on_path, seed):
    path = os.pathsep.join([*map(str, first_on_path), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": seed}
    command = [sys.executable, "-P", "-c", SCRIPT, store]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=300).stdout)


@pytest.mark.slow
def test_every_fingerprint_survives_the_move(tmp_path):
    sf.save(every_verb()["simulate points"], store := tmp_path / "echoes.zarr")
    copy_with_every_private_module_moved(copy := tmp_path / "copy")
    before, after = marks(store, seed="1"), marks(store, copy, seed="2")
    assert Path(after.pop("home")).is_relative_to(copy)
    assert not Path(before.pop("home")).is_relative_to(copy)
    assert after == before
    assert len(set(before.values())) == len(before)


def own_module(monkeypatch, name, source):
    monkeypatch.setitem(sys.modules, name, module := type(sys)(name))
    exec(source, vars(module))
    return module


def test_namesakes_in_two_modules_differ_unless_their_code_is_the_same(monkeypatch):
    source = "def kernel(x): return x {0} x\nclass Engine:\n def run(self, x): return x {0} x"
    modules = [own_module(monkeypatch, f"sarflow._m{i}", source.format(sign)) for i, sign in enumerate("++*")]
    for token in (lambda module: tokenize(module.kernel), lambda module: tokenize(module.Engine())):
        first, moved, other = map(token, modules)
        assert first == moved != other


def test_all_the_data_of_an_object_counts(monkeypatch):
    module = own_module(monkeypatch, "sarflow._m", "class Box: ...\ndef scaler(k): return lambda x: k * x")
    square = np.arange(4.0).reshape(2, 2)
    tokens = set()
    for content in (square, square.T, square + 1, {"a"}, {"b"}, module.scaler(1), module.scaler(2), None):
        box = module.Box()
        box.content = content
        assert tokenize(box) == tokenize(box)
        tokens.add(tokenize(box))
    assert len(tokens) == 8


@pytest.mark.parametrize(
    "source",
    [
        "def kernel(x): return x * {0}",
        "def kernel(x): return x.axis{0}",
        "def kernel(x): return [each * {0} for each in x]",
        "class Base{0}: ...\nclass kernel(Base{0}): ...",
    ],
)
def test_namesakes_with_the_same_instructions_differ_by_what_those_refer_to(monkeypatch, source):
    first, other = (own_module(monkeypatch, f"sarflow._m{i}", source.format(i)) for i in (2, 3))
    assert tokenize(first.kernel) != tokenize(other.kernel)


def test_no_two_functions_or_classes_of_the_source_share_a_name():
    """Namesakes of the same code could still call other helpers. If this fails, rename one."""
    things = {}
    for package in (sf, sarflow_plugins):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            try:
                module = importlib.import_module(found.name)
            except ModuleNotFoundError as error:
                if is_own(error.name):
                    raise
                continue  # An extra is not installed.
            for thing in vars(module).values():
                for each in (thing, *(vars(thing).values() if isinstance(thing, type) else ())):
                    # A dataclass's generated methods are alike everywhere, and are no task's function.
                    if isinstance(each, type | FunctionType) and (name := own_name(each)) and ".__" not in name:
                        things.setdefault(name, set()).add(each)
    assert len(things) > 1000
    assert not [namesakes for namesakes in things.values() if len(namesakes) > 1]


def test_other_objects_keep_their_tokens():
    things = "np.sum, np.ma.sum, json.dumps, json.JSONDecoder, abc.ABC, fractions.Fraction(1, 3), range(3), np.eye(2)"
    script = (
        f"import abc, fractions, json, numpy as np; from dask.base import tokenize; things = {things}\n"
        "before = [*map(tokenize, things)]; import sarflow.plugin; assert before == [*map(tokenize, things)]"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    # A proxy's class passes `__module__` on to what it wraps, so its own is no text.
    odd = type("Odd", (), {"__module__": property(lambda self: "numpy")})
    assert tokenize(odd) != tokenize(odd())
