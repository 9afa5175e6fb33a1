"""Runs a regularizer over overlapping tiles, each with the geometry of its own middle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from scipy import fft

from sarflow._core.base.arrays import Complex, Real
from sarflow._core.base.options import Options
from sarflow._core.plugins.kinds import Regularizer
from sarflow._core.psf.survey import Spot, Survey
from sarflow._core.radar.spectral_support import REFERENCE_WIDTH
from sarflow._core.runtime.devices import Device

# In widths of the reference: a tile's margin, and the least and the most between tiles' centres.
_MARGIN, _LEAST_PITCH, _MOST_PITCH = 6, 12, 96
# Over this share of the range the support turns by about 4°, which moves its edges by less than a taper notices.
_STEADY = 0.14
_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Tiling:
    """Overlapping tiles on a lattice that does not depend on the chunks. Their weights add up to 1: no seams show."""

    survey: Survey
    axes: Real
    plugin: Regularizer[Any]
    options: Options
    pitch: tuple[float, float]
    margin: tuple[int, int]
    device: Device

    @classmethod
    def of(
        cls, survey: Survey, spot: Spot, axes: Real, plugin: Regularizer[Any], options: Options, device: Device
    ) -> Tiling:
        view = survey.view(spot, axes)
        widths = REFERENCE_WIDTH * np.linalg.norm(np.linalg.inv(view.reference), axis=1)
        distance = min(
            np.linalg.norm(survey.track[name].values - spot.point, axis=1).min()
            for name in ("tx_position", "rx_position")
        )
        pitch = np.clip(
            _STEADY * distance / np.linalg.norm(spot.steps, axis=1), _LEAST_PITCH * widths, _MOST_PITCH * widths
        )
        shape = np.array(survey.grid.shape)
        rows, columns = shape / np.ceil(shape / pitch)
        above, beside = np.ceil(_MARGIN * widths).astype(int).tolist()
        return cls(survey, axes, plugin, options, (rows, columns), (above, beside), device)

    def apply(self, pixels: da.Array) -> da.Array:
        # A chunk needs every tile that touches it, whole.
        depth = [
            min(int(1.25 * pitch) + margin + 2, size)
            for pitch, margin, size in zip(self.pitch, self.margin, pixels.shape, strict=True)
        ]
        blocks = []
        for top in range(0, pixels.shape[0], _CHUNK):
            blocks.append([self._chunk(pixels, (top, left), depth) for left in range(0, pixels.shape[1], _CHUNK)])
        return da.block(blocks)

    def _chunk(self, pixels: da.Array, corner: tuple[int, int], depth: list[int]) -> da.Array:
        wanted = [slice(start, min(start + _CHUNK, size)) for start, size in zip(corner, pixels.shape, strict=True)]
        held = [slice(max(part.start - reach, 0), part.stop + reach) for part, reach in zip(wanted, depth, strict=True)]
        chunks = tuple((part.stop - part.start,) for part in wanted)
        compute = self.device.task(self._compute)
        return pixels[tuple(held)].rechunk(-1).map_blocks(compute, held, wanted, chunks=chunks, meta=pixels._meta)

    def _compute(self, block: Complex, held: list[slice], wanted: list[slice]) -> Complex:
        result = np.zeros(block.shape, np.complex64)
        for (rows, row, down), (columns, column, across) in product(
            *(self._tiles(axis, wanted[axis]) for axis in (0, 1))
        ):
            local = tuple(_from(part, whole.start) for part, whole in zip((rows, columns), held, strict=True))
            tile = block[local]
            if tile.any() and (spot := self.survey.spot(row, column)) and abs(np.linalg.det(spot.in_pixels)) > 1e-12:
                carrier = self.survey.carrier(spot, rows, columns)
                baseband = tile * carrier.conj() * self.survey.levelling(spot, rows, columns)
                # Zeros beyond the margins keep the filters from wrapping round at the image's edges.
                padding = [
                    (0, fft.next_fast_len(size + margin) - size)
                    for size, margin in zip(tile.shape, self.margin, strict=True)
                ]
                padding = [(after // 2, after - after // 2) for _, after in padding]
                patch = self.survey.flattened(spot, np.pad(baseband, padding))
                view = replace(self.survey.view(spot, self.axes), device=self.device)
                patch = self.plugin.regularize(patch, view, self.options)
                tile = (
                    patch[
                        tuple(
                            slice(before, before + size) for (before, _), size in zip(padding, tile.shape, strict=True)
                        )
                    ]
                    * carrier
                )
            result[local] += tile * np.outer(down, across)
        return result[tuple(_from(part, whole.start) for part, whole in zip(wanted, held, strict=True))]

    def _tiles(self, axis: int, wanted: slice) -> list[tuple[slice, int, Real]]:
        """Along one axis, the span, centre and weights of each tile that reaches into `wanted`."""
        pitch, margin, size = self.pitch[axis], self.margin[axis], self.survey.grid.shape[axis]
        count, blend, tiles = round(size / pitch), pitch / 4, []
        for index in range(count):
            start, stop = index * pitch, (index + 1) * pitch
            if stop + blend / 2 <= wanted.start or start - blend / 2 >= wanted.stop:
                continue
            span = slice(max(int(start - blend / 2) - margin, 0), min(int(stop + blend / 2) + margin + 1, size))
            place = np.arange(span.start, span.stop) + 0.5
            rise = np.clip((place - start) / blend + 0.5, 0, 1) if index else 1
            fall = np.clip((stop - place) / blend + 0.5, 0, 1) if index < count - 1 else 1
            tiles.append((span, int((start + stop) / 2), (np.ones_like(place) * rise * fall).astype(np.float32)))
        return tiles


def _from(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
