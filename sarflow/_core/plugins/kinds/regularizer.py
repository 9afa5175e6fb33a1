"""A regularizer makes the point spread function uniform."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from sarflow._core.base.errors import SarflowError
from sarflow._core.base.options import Model
from sarflow._core.plugins.kinds.base import Plugin

if TYPE_CHECKING:
    from pathlib import Path

    from sarflow._core.base.arrays import Complex
    from sarflow._core.radar.spectral_support import View


class Regularizer(Plugin[Model]):
    """Makes an image's point spread function uniform. Write `scale` and `regularize`.

    sarflow cuts the image into overlapping tiles, takes the carrier and the focuser's window off each, and puts the
    carrier back on the result. A point must keep its place and its height.

    Attributes:
        devices: Which of "cpu", "cuda" and "torch-cpu" it can run on. It is refused on the others.
    """

    kind = "regularizer"
    devices: ClassVar[tuple[str, ...]] = ("cpu",)

    @abstractmethod
    def scale(self, fit: float, is_given: bool, options: Model) -> float:
        """The share of the reference's bandwidth that the result will have.

        `fit` is the largest share that every tile of every channel holds, and `is_given` whether the user chose the
        reference's widths. This runs before any work, so it is the place to refuse.
        """

    def doubt(self, views: Sequence[View], options: Model) -> str | None:
        """A warning, if some of these `views`, a sample of the image, are beyond what it is made for."""
        return None

    @abstractmethod
    def regularize(self, patch: Complex, view: View, options: Model) -> Complex:
        """The tile `patch` with a unit point's response made `view.reference`'s, of height 1. This runs in a task.

        The tile is at baseband, and its spectrum is flat over `view.support`. Its margins are thrown away.
        """

    def train(self, recipe: Mapping[str, Any], out: Path, resume: bool) -> Path:
        """For `sarflow train`: work in the folder `out`, from its checkpoint if `resume`, and return the weights."""
        raise SarflowError(f"The {self.name} regularizer learns nothing, so it cannot be trained.")
