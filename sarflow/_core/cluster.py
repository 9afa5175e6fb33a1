"""What the client needs to know about the dask cluster in use, if there is one."""

import contextlib
import importlib
import sys
from typing import Any

from dask.system import CPU_COUNT

from sarflow._core.errors import SarflowError

# A task holds a few chunks and their copies, several tasks are alive for each thread, and Python needs its share.
_CHUNKS_A_THREAD = 60
_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**20, 32 * 2**20
_inventories: dict[Any, dict[str, Any]] = {}
_confirmed: set[tuple[frozenset[str], str]] = set()


def on_worker() -> bool:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker() is not None
    return False


def client() -> Any:
    """The client that `compute` would use, or None. Inside a task there is none to ask."""
    if (distributed := sys.modules.get("distributed")) and not on_worker():
        with contextlib.suppress(ValueError):
            found = distributed.default_client()
            return found if found.status == "running" and not found.asynchronous else None
    return None


def workers() -> dict[str, dict[str, Any]]:
    """Each worker's description, by address."""
    current = client()
    return current.scheduler_info(n_workers=-1)["workers"] if current else {}


def chunk_bytes() -> int:
    """The size to aim for in a chunk: a power of two that suits the memory of the smallest worker's threads."""
    shares = [worker["memory_limit"] / worker["nthreads"] for worker in workers().values() if worker["memory_limit"]]
    if not shares:
        import psutil

        shares = [psutil.virtual_memory().total / CPU_COUNT]
    budget = 1 << max(int(min(shares) / _CHUNKS_A_THREAD).bit_length() - 1, 0)
    return min(max(budget, _SMALLEST_CHUNK), _LARGEST_CHUNK)


def require_on_workers(name: str, package: str, version: str) -> None:
    """Raise a `SarflowError` unless every worker has this plugin, from the same release."""
    addresses = frozenset(workers())
    wanted = name, package, version
    # A worker that lacked the plugin is asked again, in case it has been installed since.
    if addresses and not (
        addresses in _inventories and all(wanted in found for found in _inventories[addresses].values())
    ):
        _inventories.clear()
        _inventories[addresses] = client().run(_inventory_function(), on_error="ignore")
    for address, found in _inventories.get(addresses, {}).items():
        if wanted not in found:
            others = [release for other, source, release in found if (other, source) == (name, package)]
            has = f"has {package} {others[0]}" if others else "lacks it"
            raise SarflowError(
                f"The plugin {name!r} comes from {package} {version}, but the worker at {address} {has}. "
                "Install the same packages on the scheduler and on every worker, and restart them."
            )


def require_code_on_workers(name: str, cls: type, code: str) -> None:
    """Raise a `SarflowError` unless every worker gets this class with this digest of its `code`.

    A script's classes travel with their tasks. Those of a module travel by name, and each worker imports its own.
    """
    module, addresses = cls.__module__, frozenset(workers())
    is_by_name = module != "__main__" and getattr(sys.modules.get(module), cls.__qualname__, None) is cls
    if not addresses or not is_by_name or (addresses, code) in _confirmed:
        return
    for address, found in client().run(_code_of, module, cls.__qualname__, on_error="ignore").items():
        if found != code:
            fault = "cannot import it" if found is None else "has other code under that name"
            raise SarflowError(
                f"The plugin {name!r} is defined in the module {module}, but the worker at {address} {fault}. "
                "Send the file with client.upload_file, or define the plugin in the script or notebook itself."
            )
    _confirmed.add((addresses, code))


def _code_of(module: str, name: str) -> str | None:
    from sarflow._core.loose_code import digest

    try:
        return digest(getattr(importlib.import_module(module), name), with_data=False)
    except (ImportError, AttributeError):
        return None


def _inventory_function() -> Any:
    # A nested function is pickled by value, so it also runs on a worker that has no sarflow.
    def inventory() -> list[tuple[str, str, str]]:
        try:
            from sarflow._core.registry import registry
        except ImportError:
            return []
        return [(entry.plugin.name, entry.package, entry.version) for entry in registry().entries]

    return inventory
