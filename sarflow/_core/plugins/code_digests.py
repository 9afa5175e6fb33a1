"""Tells one version of *loose* code from another: that of a script, a notebook or a package being edited.

No release number stands for such code. Pickle, by which dask names a task, knows a module's class by its name alone
and a script's by a random number. So an edit could pass for the old code, and an unchanged script for a new one.
"""

import dis
import functools
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from dask.tokenize import normalize_token, tokenize

from sarflow._core.base.options import Options
from sarflow._core.base.task_names import is_own
from sarflow._core.plugins.kinds import Plugin
from sarflow._core.radar.operators import Operator
from sarflow._core.radar.phase_history import Conversion

_PLAIN = (type(None), int, float, complex, str, bytes)


def digest(thing: object, *, with_data: bool = True) -> str:
    """Of `thing` and all the loose classes, functions and values that it uses. It is the same in every process.

    Without `with_data`, arrays and other changeable objects are left out: each process fills its own caches.
    """
    return hashlib.sha256(repr(_Reader(with_data).read(thing)).encode()).hexdigest()[:16]


@normalize_token.register((Plugin, Options, Operator, Conversion))
def _token(thing: Any) -> Any:
    # The framework wraps a stranger's operator in one of its own.
    if not any(_is_loose(type(part).__module__) for part in (thing, *vars(thing).values())):
        return normalize_token.dispatch(object)(thing)
    state = thing.__dask_tokenize__() if hasattr(thing, "__dask_tokenize__") else thing.__getstate__()
    return digest(type(thing)), normalize_token(state)


def _is_loose(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if is_own(package) or package in sys.builtin_module_names:
        return False
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (module or "", package))
    file = next(filter(None, files), None)
    return package == "__main__" or file is None or not _is_installed(file)


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(
        sysconfig.get_path("stdlib")
    )


class _Reader:
    """Turns an object into nested plain values. File names and line numbers are no part of them."""

    def __init__(self, with_data: bool) -> None:
        self.with_data = with_data
        self.seen: dict[int, object] = {}

    def read(self, thing: Any) -> Any:
        if isinstance(thing, _PLAIN):
            return thing
        if isinstance(thing, tuple):
            return [self.read(item) for item in thing]
        if isinstance(thing, frozenset):
            return sorted(repr(self.read(item)) for item in thing)
        if isinstance(thing, CodeType):
            return thing.co_code, thing.co_exceptiontable, thing.co_names, self.read(thing.co_consts)
        if isinstance(thing, ModuleType):
            return thing.__name__
        if isinstance(thing, property | functools.cached_property | functools.partial):
            return [self.read(getattr(thing, part, None)) for part in ("fget", "func", "args", "keywords")]
        if isinstance(thing, type | FunctionType):
            name = "sarflow" if is_own(thing.__module__) else thing.__module__, thing.__qualname__
            if not _is_loose(thing.__module__) or not self._is_new(thing):
                return name
            return name, self._class(thing) if isinstance(thing, type) else self._function(thing)
        # Static and class methods, caches and numba's kernels all keep their function here.
        if isinstance(inner := getattr(thing, "__wrapped__", None), FunctionType):
            return self.read(inner)
        return self._data(thing) if self.with_data else None

    def _is_new(self, thing: object) -> bool:
        is_new = id(thing) not in self.seen
        self.seen[id(thing)] = thing
        return is_new

    def _class(self, cls: type) -> Any:
        # Python and pydantic keep their own books under such names, and fill them as the class is used.
        members = [
            (name, self.read(value))
            for name, value in sorted(vars(cls).items())
            if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
        ]
        return self.read(cls.__bases__), members

    def _function(self, function: FunctionType) -> Any:
        names, attributes, imported = _mentions(function.__code__)
        used = [function.__globals__.get(name) for name in names]
        used += [cell.cell_contents for cell in function.__closure__ or () if cell != type(cell)()]
        used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        modules = [value for value in used if isinstance(value, ModuleType)]
        for module in modules:
            found = [vars(module).get(name) for name in attributes] if _is_loose(module.__name__) else []
            modules += [value for value in found if isinstance(value, ModuleType) and value not in modules]
            used += found
        return self.read(function.__code__), self.read(tuple(used)), [_sources(name) for name in imported]

    def _data(self, thing: Any) -> Any:
        if isinstance(thing, set):
            return self.read(frozenset(thing))
        if isinstance(thing, list | Mapping):
            items = thing if isinstance(thing, list) else thing.items()
            return self.read(tuple(items)) if self._is_new(thing) else None
        if hasattr(thing, "__dict__") and _is_loose(type(thing).__module__):
            return (self.read(type(thing)), self.read(vars(thing))) if self._is_new(thing) else None
        return tokenize(thing)


@functools.lru_cache(1024)
def _mentions(code: CodeType) -> list[list[str]]:
    """The globals, the attributes and the packages that `code` names."""
    steps = list(_instructions(code))
    groups = ("LOAD_GLOBAL", "LOAD_NAME"), ("LOAD_ATTR", "LOAD_METHOD"), ("IMPORT_NAME",)
    return [sorted({step.argval.partition(".")[0] for step in steps if step.opname in group}) for group in groups]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _sources(package: str) -> list[bytes]:
    """The text of a loose package that a function imports only once it runs."""
    try:
        spec = None if not package or is_own(package) else importlib.util.find_spec(package)
    except ValueError:  # A module made at run time.
        return []
    if spec is None or not spec.has_location or spec.origin is None or _is_installed(spec.origin):
        return []
    origin = Path(spec.origin)
    files = sorted(origin.parent.rglob("*.py")) if spec.submodule_search_locations else [origin]
    return [file.read_bytes() for file in files]
