"""Runs once what several variables of a lazy dataset come from, so that each can then be computed by itself."""

from collections.abc import Sequence

import dask
import dask.array as da
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from sarflow._core.runtime.cluster import client


def settled(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """`dataset` with the last delayed calls that all of its lazy variables `names` need replaced by their results.

    Unlike `persist`, this keeps no array's chunks in memory: what follows those calls is as lazy as it was.
    """
    lazy = {name: each.data for name, each in dataset.data_vars.items() if isinstance(each.data, da.Array)}
    graphs = [lazy[name].dask for name in names if name in lazy]
    # A cluster's scheduler would hold on to these tasks, and clash with a later graph that fuses them otherwise.
    if len(graphs) < 2 or client():
        return dataset
    first, common = graphs[0], set.intersection(*(set(graph.layers) for graph in graphs))
    last = common.difference(*(first.dependencies[layer] for layer in common))
    calls = [Delayed(layer, first) for layer in sorted(last) if layer in first.layers[layer]]
    known = {call.key: dict(call.dask) for call in dask.persist(*calls)}

    def cut(array: da.Array) -> da.Array:
        layers = {name: known.get(name, layer) for name, layer in array.dask.layers.items()}
        needs = {name: set[str]() if name in known else needed for name, needed in array.dask.dependencies.items()}
        return da.Array(HighLevelGraph(layers, needs), array.name, array.chunks, meta=array)

    return dataset.assign({name: dataset[name].variable.copy(data=cut(array)) for name, array in lazy.items()})
