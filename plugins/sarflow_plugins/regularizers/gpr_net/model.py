"""A network with what it was trained on: its file, and its use on a tile of any size."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import PositiveFloat

from sarflow import SarflowError
from sarflow.plugin import Complex, Device, Options, Real
from sarflow_plugins.regularizers.gpr_net.network import RIM, Network, threads
from sarflow_plugins.regularizers.gpr_net.recipe import Recipe

_KEY = "sarflow-gpr-net-1"
_BLEND = 12
_PIXELS_A_BATCH = 2**17

Six = tuple[float, float, float, float, float, float]


class Card(Options):
    """The metadata of a weights file. Its tuples run over `Frame.conditions`."""

    recipe: Recipe
    mean: Six
    deviation: tuple[PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat]
    least: Six
    most: Six
    step: int = 0
    validation: tuple[tuple[int, float], ...] = ()
    """Steps, each with the loss on the validation scenes."""

    def standardised(self, conditions: Real) -> torch.Tensor:
        clamped = np.clip(conditions, self.least, self.most)
        return torch.tensor((clamped - self.mean) / self.deviation, dtype=torch.float32)


def write(path: Path, tensors: dict[str, torch.Tensor], card: Card) -> None:
    """An interruption leaves the earlier file whole."""
    unfinished = path.with_suffix(".part")
    unfinished.write_bytes(safetensors.torch.save(tensors, {_KEY: card.model_dump_json()}))
    unfinished.replace(path)


def read(path: Path) -> tuple[dict[str, torch.Tensor], Card]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            card = Card.model_validate_json((file.metadata() or {})[_KEY])
            return {name: file.get_tensor(name).clone() for name in file.keys()}, card  # noqa: SIM118
    except (OSError, KeyError, ValueError, safetensors.SafetensorError) as error:
        raise _foreign(path) from error


def _foreign(path: Path) -> SarflowError:
    return SarflowError(f"{path} is damaged, or is not gpr-net's. Give a weights.safetensors from `sarflow train`.")


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    card: Card

    @staticmethod
    def load(path: Path) -> Model:
        if not path.is_file():
            raise SarflowError(f"There is no file {path}. Give a weights.safetensors from `sarflow train`.")
        return _load(path.resolve(), path.stat().st_mtime_ns)

    def on(self, device: Device) -> Model:
        """The model with its network on `device`, where `apply` then works."""
        return _moved(self, device.name) if device.uses_torch else self

    def apply(self, image: Complex, conditions: Real) -> Complex:
        """The result for a canonical image, blended from overlapping crops.

        Group normalisation takes its statistics from all that it is shown, so the crops are those of training.
        """
        sizes = self.card.recipe.network
        kept = sizes.crop - 2 * RIM
        hop, margin = kept - _BLEND, self.network.reach + RIM
        counts = [-(-(size + _BLEND) // hop) for size in image.shape]
        padding = [(_BLEND, count * hop - size) for count, size in zip(counts, image.shape, strict=True)]
        padded = np.pad(image, padding)
        result = np.zeros_like(padded)
        canvases = sliding_window_view(np.pad(padded, margin), (sizes.canvas, sizes.canvas))[::hop, ::hop]
        ramp = np.minimum((np.arange(kept) + 0.5) / _BLEND, 1)
        weights = np.outer(ramp * ramp[::-1], ramp * ramp[::-1]).astype(np.float32)
        places = np.argwhere(canvases[..., margin:-margin, margin:-margin].any(axis=(2, 3)))
        geometry, batch = self.card.standardised(conditions[None]), max(_PIXELS_A_BATCH // sizes.canvas**2, 1)
        device = next(self.network.parameters()).device
        with threads(1), torch.inference_mode():
            for start in range(0, len(places), batch):
                some = places[start : start + batch]
                # Double precision keeps the division in range at any level.
                canvas = torch.from_numpy(canvases[some[:, 0], some[:, 1]].astype(complex)).to(device)
                peak = self.network.peak(canvas)
                crops = self.network((canvas / peak).to(torch.complex64), geometry.to(device)) * peak
                for (row, column), crop in zip(some * hop, crops.numpy(force=True), strict=True):
                    result[row : row + kept, column : column + kept] += crop * weights
        return result[_BLEND : _BLEND + image.shape[0], _BLEND : _BLEND + image.shape[1]]


@functools.lru_cache(maxsize=4)
def _moved(model: Model, device: str) -> Model:
    return Model(copy.deepcopy(model.network).to(Device(device).tensor(0).device), model.card)


@functools.lru_cache(maxsize=4)
def _load(path: Path, modified: int) -> Model:
    tensors, card = read(path)
    with torch.random.fork_rng(devices=[]):
        network = Network(card.recipe.network)
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        raise _foreign(path) from error
    return Model(network.eval(), card)
