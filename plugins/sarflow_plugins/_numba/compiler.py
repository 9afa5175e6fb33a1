"""How the built-in kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Singles: TypeAlias = NDArray[np.float32]
Record: TypeAlias = Any
"""One element of a structured array, whose fields a kernel reads as attributes."""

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
    """Compile a step of a kernel, to be inlined where it is called."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_SETTINGS)(function)


def writable(array: Any, dtype: Any = None) -> Any:
    """`array` as a kernel's argument. numba would compile again for a read-only one, as from another process."""
    return np.require(array, dtype, ("C", "W"))
