"""Checks that a cluster's workers have the same plugins as the client."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

from sarflow._core.base.errors import SarflowError
from sarflow._core.plugins.code_digests import digest
from sarflow._core.runtime.cluster import client, workers

_inventories: dict[Any, dict[str, Any]] = {}
_confirmed: set[tuple[frozenset[str], str]] = set()


def require_on_workers(name: str, package: str, version: str, inventory: Callable[[], Any]) -> None:
    """Raise a `SarflowError` unless every worker has this plugin, from the same release.

    `inventory` runs on each worker, and lists the name, package and version of its plugins.
    """
    addresses = frozenset(workers())
    wanted = name, package, version
    # A worker that lacked the plugin is asked again, in case it has been installed since.
    if addresses and not (
        addresses in _inventories and all(wanted in found for found in _inventories[addresses].values())
    ):
        _inventories.clear()
        _inventories[addresses] = client().run(inventory, on_error="ignore")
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
    try:
        return digest(getattr(importlib.import_module(module), name), with_data=False)
    except (ImportError, AttributeError):
        return None
