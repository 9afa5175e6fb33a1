"""The `sarflow` engine of `xarray.open_dataset`.

xarray imports every installed engine before it opens anything, so this module imports only xarray.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

import sarflow as sf


class SarflowBackend(BackendEntrypoint):
    description = "Open radar echoes and images in any format that sarflow reads"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "format")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        format: str | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """What `sf.open` gives, with xarray's own lazy arrays in place of dask's, so that `chunks` decides."""
        dropped = [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or ())
        dataset = sf.open(filename_or_obj, format, **options).drop_vars(dropped, errors="ignore")
        variables = {name: _lazy(variable) for name, variable in dataset.variables.items()}
        return xr.Dataset(
            {name: variables[name] for name in dataset.data_vars},
            {name: variables[name] for name in dataset.coords},
            dataset.attrs,
        )


def _lazy(variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None:
        return variable
    encoding = {"preferred_chunks": dict(variable.chunksizes)}
    return xr.Variable(variable.dims, indexing.LazilyIndexedArray(_Graph(variable.data)), variable.attrs, encoding)


class _Graph(BackendArray):
    """A dask array, of which indexing computes only the part that is asked for."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        # With `chunks` this runs inside a task, which must not wait for others.
        return np.asarray(self.array[key].compute(scheduler="synchronous"))
