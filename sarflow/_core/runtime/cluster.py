"""What the client needs to know about the dask cluster in use, if there is one."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

from sarflow._core.base.errors import on_worker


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


class DeviceFunction:
    """A function that the scheduler can recognise within a task, however that was fused."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__name__ = function, getattr(function, "__name__", "device")

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)
