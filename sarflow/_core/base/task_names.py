"""Has dask name a task by what sarflow's code is, and not by the module that it stands in.

dask names a task by a pickle of its function and arguments, and a pickle names each function and class by its module.
Fingerprints are made of those names, so moving a private module would make every saved result stale. Importing this
module changes the tokens of sarflow's own functions, classes and objects. All their data still counts, and all
other objects keep dask's tokens.
"""

import contextlib
import dataclasses
import hashlib
import io
import pickle
import sys
from abc import ABCMeta
from types import FunctionType
from typing import Any

from dask.hashing import hash_buffer_hex
from dask.tokenize import normalize_token, tokenize

_dasks_token = normalize_token.dispatch(object)


def is_own(module: str | None) -> bool:
    """Whether a module is of the framework or the built-in plugins, for whose code sarflow's release stands."""
    return (module or "").partition(".")[0] in ("sarflow", "sarflow_plugins")


# dask remembers the handler of each type that it has met, so `object` alone would not reach the others.
@normalize_token.register((object, FunctionType, type, ABCMeta))
def _token(thing: Any) -> Any:
    if isinstance(thing, type | FunctionType):
        return _name(thing) or _dasks_token(thing)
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
        return _name(thing) if isinstance(thing, type | FunctionType) else None


def _name(thing: Any) -> str | None:
    """For an importable function or class of sarflow's. Its instructions tell it from a namesake in another module."""
    if not is_own(thing.__module__):
        return None
    found: Any = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    if found is not thing:
        return None
    members = vars(thing).values() if isinstance(thing, type) else [thing]
    code = b"".join(member.__code__.co_code for member in members if isinstance(member, FunctionType))
    return f"sarflow:{thing.__qualname__}:{hashlib.sha256(code).hexdigest()[:16]}"
