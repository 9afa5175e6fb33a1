"""How the built-in kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would only put atomic operations in their loops.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile an entry point: serial, since dask supplies the threads, and cached where that is possible."""
    # The cache does not tell checked code from unchecked.
    if not numba.config.BOUNDSCHECK:
        try:
            return numba.njit(cache=True, **_SETTINGS)(function)
        except RuntimeError:  # No cache folder is writable.
            pass
    return numba.njit(**_SETTINGS)(function)


def inlined(function: Function) -> Function:
    """Compile a part of a kernel, to be inlined where it is called."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_SETTINGS)(function)
