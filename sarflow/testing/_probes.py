"""What the checks do to a dataset or a linear map to bring out a fault."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import xarray as xr

from sarflow._core.base.arrays import Complex

Thing = TypeVar("Thing")


def require(condition: object, complaint: str) -> None:
    """Unlike `assert`, this still works under `python -O`."""
    if not condition:
        raise AssertionError(complaint)


def shipped(thing: Thing, what: str) -> Thing:
    """`thing` as a worker would receive it."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(thing))
    except Exception as error:
        raise AssertionError(
            f"{what} cannot be pickled, so it cannot reach a cluster's workers ({type(error).__name__}: {error}). "
            "Open files, locks and the like within the task that uses them."
        ) from error


def samples(dataset: xr.Dataset) -> xr.DataArray:
    return dataset["image" if "image" in dataset else "signal"]


def difference(found: Any, expected: Any) -> float:
    """The norm of the error over that of `expected`. Infinite if the shapes differ, and NaN fails every bound."""
    found, expected = (
        np.asarray(samples(each) if isinstance(each, xr.Dataset) else each) for each in (found, expected)
    )
    if found.shape != expected.shape:
        return np.inf
    error = found.astype(np.complex128) - expected
    return float(np.linalg.norm(error) / (np.linalg.norm(expected.astype(np.complex128)) or 1))


def uneven_chunk(size: int) -> int:
    """A chunk length that cuts an axis of `size` into two unequal parts."""
    return 3 * size // 5 + 1


def chopped(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with its samples in uneven chunks along both axes."""
    whole = samples(dataset)
    return dataset.assign({whole.name: whole.chunk({dim: uneven_chunk(whole.sizes[dim]) for dim in whole.dims[-2:]})})


def untouchable(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with samples that fail the check if they are computed."""
    lazy = samples(dataset).chunk()
    wired = lazy.data.map_blocks(_trip, meta=lazy.data._meta, name=f"untouchable-{uuid.uuid4().hex}")
    return dataset.assign({lazy.name: lazy.copy(data=wired)})


def _trip(block: Complex) -> Complex:
    raise AssertionError(
        "it computes the samples while the graph is being built. Look only at shapes, positions and attributes there, "
        "and leave .values, .compute() and np.asarray of the samples to a task."
    )


def noise(shape: tuple[int, ...], seed: int) -> Complex:
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def require_adjoint(forward: Callable[[Any], Any], adjoint: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
    """The dot test, on a random input of `shape` and an output that overlaps its own, so the product is not near 0."""
    given = noise(shape, 0)
    mapped = np.asarray(forward(given.copy()), np.complex128)
    require(
        np.isfinite(mapped).all() and mapped.any(), "forward maps noise to zeros, or to values that are not finite."
    )
    # A complex factor shows up a missing conjugate of the input.
    probe = (mapped * (0.6 + 0.8j) + noise(mapped.shape, 1) * np.abs(mapped).mean()).astype(np.complex64)
    back = np.asarray(adjoint(probe.copy()), np.complex128)
    require(back.shape == shape, f"adjoint must return the shape {shape} that forward takes, not {back.shape}.")
    ratio = np.vdot(back, given) / np.vdot(probe, mapped)
    require(
        abs(ratio - 1) < 1e-3,
        f"vdot(adjoint(y), x) must equal vdot(y, forward(x)), but is {ratio:.4g} times that. The adjoint takes "
        "forward's steps in reverse order, each conjugated and transposed, and with the same scale. It is no inverse.",
    )


def require_untouched(name: str, function: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
    given = noise(shape, 0)
    function(given)
    require(
        np.array_equal(given, noise(shape, 0)),
        f"{name} modifies the array that it is given, which other tasks still need. Work on a copy.",
    )
