"""GPR-Net: a network, conditioned on the geometry, that can fill in the edge of a spectrum that is too narrow."""

from __future__ import annotations

import hashlib
import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sarflow import SarflowError
from sarflow.plugin import Complex, Options, Regularizer, View, parse_options

if TYPE_CHECKING:
    from sarflow_plugins.regularizers.gpr_net.network import Model

_SHIPPED = Path(__file__).with_name("weights.safetensors")
# Of the monostatic bandwidth. Most pairs within the trained ranges hold enough of it.
_SHARE = 0.8
# Views reach to the image's corners, so they may pass a trained range by this share of its span.
_SLACK = 0.1


class GprNetOptions(Options):
    weights: Path | None = None
    """A weights.safetensors that `sarflow train` made. By default the one that comes with sarflow."""

    @property
    def file(self) -> Path:
        return (self.weights or _SHIPPED).expanduser()

    def __dask_tokenize__(self) -> str:
        """Weights that were trained again at the same path must not pass for the earlier ones."""
        return hashlib.sha256(self.file.read_bytes()).hexdigest() if self.file.is_file() else str(self.file)


class GprNet(Regularizer[GprNetOptions]):
    name = "gpr-net"
    summary = "A trained network that also fills in the edge of a narrow spectrum; needs the torch extra"
    accepts = "a complex image on a grid, with its antennas' positions"
    options = GprNetOptions
    devices = "cpu", "cuda", "torch-cpu"

    def scale(self, fit: float, is_given: bool, options: GprNetOptions) -> float:
        least_fit = _model(options).card.recipe.geometries.least_fit
        return 1.0 if is_given else min(_SHARE, fit / least_fit)

    def doubt(self, views: Sequence[View], options: GprNetOptions) -> str | None:
        from sarflow_plugins.regularizers.gpr_net.frame import Frame

        card, faults = _model(options).card, []
        conditions = np.array([Frame.of(view).conditions for view in views])
        for index, (name, unit) in enumerate([("baseline", " m"), ("bistatic angle", "°"), ("squint", "°")]):
            least, most, values = card.least[index], card.most[index], conditions[:, index]
            beyond = np.maximum(least - values, values - most)
            # The first view is the image's middle, and needs next to no slack.
            is_out = beyond > (most - least) * np.r_[0.01, np.full(len(views) - 1, _SLACK)]
            if is_out[0] or is_out.mean() > 0.4:
                worst = values[0 if is_out[0] else beyond.argmax()]
                faults.append(f"a {name} of {worst:.4g}{unit} (trained on {least:g} to {most:g}{unit})")
        fit, least_fit = min(view.fit for view in views), card.recipe.geometries.least_fit
        if fit < 0.99 * least_fit:
            faults.append(f"a spectrum {fit:.2f} times as wide as the reference's (trained on {least_fit:g} and up)")
        if not faults:
            return None
        return f"gpr-net is outside its training with {' and '.join(faults)}. Check the result, or use 'spectral'."

    def regularize(self, patch: Complex, view: View, options: GprNetOptions) -> Complex:
        from sarflow_plugins.regularizers.gpr_net.frame import Frame

        frame = Frame.of(view)
        canonical = frame.enter(patch, frame.cover(patch.shape))
        return frame.leave(_model(options).on(view.device).apply(canonical, frame.conditions), patch.shape)

    def train(self, recipe: Mapping[str, Any], out: Path, resume: bool) -> Path:
        from sarflow_plugins.regularizers.gpr_net.recipe import Recipe

        parsed = parse_options(Recipe, recipe, "recipe")
        _require_extra()
        from sarflow_plugins.regularizers.gpr_net.training import train

        return train(parsed, out, resume)


def _require_extra() -> None:
    for name in ("torch", "safetensors"):
        try:
            importlib.import_module(name)
        except ImportError:
            raise SarflowError(
                f'gpr-net needs {name}. Install the torch extra, with pip install ".[torch]" in sarflow\'s folder, '
                "or use the method 'spectral'."
            ) from None


def _model(options: GprNetOptions) -> Model:
    _require_extra()
    from sarflow_plugins.regularizers.gpr_net.network import Model

    return Model.load(options.file)
