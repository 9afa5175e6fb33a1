"""The work of one task in torch, with all geometry in float64. Arguments and results are numpy arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from sarflow import Grid
from sarflow.plugin import Complex, Device, Real
from sarflow_plugins.focusers.backprojection.engine import Engine, pieces
from sarflow_plugins.focusers.backprojection.pulses import Pulses

if TYPE_CHECKING:
    from torch import Tensor


class TorchEngine(Engine):
    """It imports torch only when it works, because the client and the scheduler need not have it."""

    def __init__(self, device: Device, is_fused: bool) -> None:
        self.device, self.is_fused = device, is_fused

    def add_block(self, earlier: Complex | None, part: tuple[Complex, Pulses], tile: Grid) -> Complex:
        image = np.zeros(tile.shape, np.complex64) if earlier is None else earlier.copy()
        profiles = self._tensor(part[0])
        for piece, points in pieces(tile):
            image[piece] += self._image(profiles, part[1], points)
        return image

    def add_tile(self, earlier: Complex | None, image: Complex, pulses: Pulses, tile: Grid) -> Complex:
        from sarflow_plugins.focusers.backprojection import torch_kernel

        profiles = self._tensor(np.zeros((len(pulses), pulses.period), np.complex64) if earlier is None else earlier)
        for piece, points in _lit(image, tile):
            torch_kernel.project(profiles, pulses, points, self._tensor(image[piece]), self.device)
        return profiles.numpy(force=True)

    def backproject(self, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> None:
        image += self._image(self._tensor(profiles), pulses, points)

    def correlate(self, profiles: Complex, pulses: Pulses, points: Real, image: Complex) -> Complex:
        from sarflow_plugins.focusers.backprojection import torch_kernel

        sums = torch_kernel.correlate(self._tensor(profiles), pulses, points, self._tensor(image), self.device)
        return sums.numpy(force=True)

    def _image(self, profiles: Tensor, pulses: Pulses, points: Real) -> Complex:
        if self.is_fused:
            from sarflow_plugins.focusers.backprojection.triton_kernel import backproject
        else:
            from sarflow_plugins.focusers.backprojection.torch_kernel import backproject
        return backproject(profiles, pulses, points, self.device).numpy(force=True)

    def _tensor(self, array: Complex) -> Tensor:
        return self.device.tensor(np.asarray(array, np.complex64))


def _lit(image: Complex, tile: Grid) -> Iterator[tuple[tuple[slice, slice], Real]]:
    return ((piece, points) for piece, points in pieces(tile) if image[piece].any())
