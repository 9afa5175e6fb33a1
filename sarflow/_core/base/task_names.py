"""Has dask name a task by what sarflow's code is, and not by the module that it stands in.

dask names a task by a pickle of its function and arguments, and a pickle names each function and class by its module.
Fingerprints are made of those names, so moving a private module would make every saved result stale. Importing this
module changes the tokens of sarflow's own functions, classes and objects. All their data still counts, and all
other objects keep dask's tokens. A test holds that no two of sarflow's functions or classes get one name.
"""

import contextlib
import dataclasses
import hashlib
import io
import pickle
import sys
from abc import ABCMeta
from types import CodeType, FunctionType
from typing import Any

from dask.hashing import hash_buffer_hex
from dask.tokenize import normalize_token, tokenize

# dask remembers the handler of each type that it has met, so `object` alone would not reach the others.
_HANDLERS = {cls: normalize_token.dispatch(cls) for cls in (object, FunctionType, type, ABCMeta)}
_dasks_token = _HANDLERS[object]


def is_own(module: object) -> bool:
    """Whether a module is of the framework or the built-in plugins, for whose code sarflow's release stands."""
    return isinstance(module, str) and module.partition(".")[0] in ("sarflow", "sarflow_plugins")


@normalize_token.register(tuple(_HANDLERS))
def _token(thing: Any) -> Any:
    if isinstance(thing, type | FunctionType):
        return own_name(thing) or next(_HANDLERS[cls] for cls in type(thing).__mro__ if cls in _HANDLERS)(thing)
    if hasattr(type(thing), "__dask_tokenize__") or not any(is_own(cls.__module__) for cls in type(thing).__mro__):
        return _dasks_token(thing)
    if dataclasses.is_dataclass(thing):
        fields = {field.name: getattr(thing, field.name, None) for field in dataclasses.fields(thing)}
        return normalize_token((type(thing), fields))
    stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
    pickler = _Pickler(stream, 5, buffer_callback=buffers.append)
    pickler.fast = True  # Equal parts then pickle alike, whether or not they are one object.
    # dask's own token serves for what pickle cannot name: a lambda, a cycle, or a script's class.
    with contextlib.suppress(Exception):
        pickler.dump(thing)
        if b"__main__" not in stream.getvalue():
            return [hash_buffer_hex(buffer) for buffer in (stream.getvalue(), *buffers)]
    return _dasks_token(thing)


class _Pickler(pickle.Pickler):
    def persistent_id(self, thing: Any) -> str | None:
        if type(thing) in (set, frozenset):  # Their order differs from one process to the next.
            return str(sorted(map(tokenize, thing)))
        return own_name(thing) if isinstance(thing, type | FunctionType) else None


def own_name(thing: Any) -> str | None:
    """For an importable function or class of sarflow's. Its instructions tell it from a namesake in another module."""
    if not is_own(thing.__module__):
        return None
    found: Any = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    if found is not thing:
        return None
    members = vars(thing).values() if isinstance(thing, type) else [thing]
    code = [_instructions(member.__code__) for member in members if isinstance(member, FunctionType)]
    bases = [base.__qualname__ for base in getattr(thing, "__bases__", ())]
    return f"sarflow:{thing.__qualname__}:{hashlib.sha256(repr((bases, code)).encode()).hexdigest()[:16]}"


def _instructions(code: CodeType) -> list[Any]:
    """With the names and numbers that they refer to, but neither the modules that they import nor any text."""
    inner = [_instructions(each) for each in code.co_consts if isinstance(each, CodeType)]
    numbers = [each for each in code.co_consts if isinstance(each, int | float | complex)]
    return [code.co_code, [name for name in code.co_names if not is_own(name)], numbers, inner]
