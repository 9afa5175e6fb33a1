"""The cubics of `cubics.py` in torch, for the bins that some pulses need at some points."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sarflow.plugin import Device, Real
from sarflow_plugins.focusers.backprojection.cubics import FILTERS, TAPS
from sarflow_plugins.focusers.backprojection.pulses import RECORD, Pulses


def table_width(pulses: Pulses, radius: float) -> int:
    """The bins to tabulate for points within `radius` metres of a centre: no more than hold distinct values."""
    most = pulses.period
    if not pulses.is_periodic:
        most = int((pulses.records["highest_bin"] - pulses.records["lowest_bin"]).max()) + 2 * TAPS
    return min(2 * pulses.reach(radius), most)


class Tables:
    """A table is `(pulse, width + 1, power)`, for the bins from `first`. Its last entry is zero, for all other bins."""

    def __init__(self, pulses: Pulses, ball: tuple[Real, float], device: Device) -> None:
        centre, radius = ball
        self.period, self.beam_null, self.width = pulses.period, pulses.beam_null, table_width(pulses, radius)
        self.wraps = pulses.is_periodic and self.width == self.period
        """Whether the table holds a whole period, and so serves every bin."""
        # np.array makes even a single record's strides whole, as torch needs them.
        self.fields = {name: device.tensor(np.array(pulses.records[name])) for name in RECORD.names or ()}
        """The pulses' records."""
        first = np.maximum(pulses.bins(centre) - pulses.reach(radius), pulses.records["lowest_bin"] - TAPS)
        self.first, self.filters = device.tensor(first), device.tensor(FILTERS)

    def tabulate(self, profiles: Tensor) -> Tensor:
        """The table of `profiles(pulse, column)`."""
        columns, is_held = self._columns(profiles.shape[1])
        line = profiles.gather(1, columns) * is_held
        table = profiles.new_zeros((len(profiles), self.width + 1, 4))
        for tap, weights in enumerate(self.filters):
            table[:, :-1] += line[:, tap : tap + self.width, None] * weights
        return table

    def add_adjoint(self, profiles: Tensor, table: Tensor) -> None:
        """Add to `profiles` the adjoint of `tabulate`."""
        columns, is_held = self._columns(profiles.shape[1])
        line = table.new_zeros(columns.shape)
        for tap, weights in enumerate(self.filters):
            line[:, tap : tap + self.width] += (table[:, :-1] * weights).sum(dim=2)
        scatter_add(profiles, columns, line * is_held)

    def entries(self, bins: Tensor) -> Tensor:
        """The place in the table of each of `bins(pulse, point)`."""
        index = bins - self.first[:, None]
        return index % self.period if self.wraps else index.where((index >= 0) & (index < self.width), self.width)

    def _columns(self, count: int) -> tuple[Tensor, Tensor]:
        """For each bin under the filters, its column among a profile's `count`, and whether it has one."""
        bins = self.first[:, None] + torch.arange(self.width + TAPS, device=self.first.device) - (TAPS // 2 - 1)
        first, lowest, highest = (self.fields[f"{name}_bin"][:, None] for name in ("first", "lowest", "highest"))
        columns = (bins - first) % self.period
        return columns.clamp(max=count - 1), (columns < count) & (bins >= lowest) & (bins <= highest)


def scatter_add(target: Tensor, index: Tensor, values: Tensor) -> None:
    """`target[p, index[p, n]] += values[p, n]` for complex tensors."""
    torch.view_as_real(target).scatter_add_(1, index[..., None].expand(-1, -1, 2), torch.view_as_real(values))
