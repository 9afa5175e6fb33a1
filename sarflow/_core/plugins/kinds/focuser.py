"""A focuser supplies the operator from echoes to an image."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from sarflow._core.base.options import Model
from sarflow._core.plugins.kinds.base import Plugin
from sarflow._core.runtime.devices import CPU, Device

if TYPE_CHECKING:
    import xarray as xr

    from sarflow._core.radar.grid import Grid
    from sarflow._core.radar.operators import Operator
    from sarflow._core.radar.windows import Window


@dataclass(frozen=True)
class Imaging:
    """The settings that all focusers share."""

    grid: Grid | None
    """Always set for a focuser with `uses_grid`, never for another."""
    window: Window | None
    device: Device = CPU
    """One of the focuser's `devices`."""


class Focuser(Plugin[Model]):
    """Supplies the operator from echoes to an image."""

    kind = "focuser"
    devices: ClassVar[tuple[str, ...]] = ("cpu",)
    """Which of "cpu", "cuda" and "torch-cpu" it can run on. It is refused on the others."""
    uses_grid: ClassVar[bool] = True
    """If true it is handed phase history and a grid; if false, the echoes as they are."""

    def refusal(self, echoes: xr.Dataset) -> str | None:
        """Why it cannot focus these echoes, as a clause such as "the track is curved", or None if it can."""
        return None

    def cost(self, echoes: xr.Dataset, imaging: Imaging) -> float | None:
        """Rough work, in pixel-pulses of direct backprojection. None means: run only when named."""
        return None

    @abstractmethod
    def operator(self, echoes: xr.Dataset, imaging: Imaging, options: Model) -> Operator:
        """The operator for one channel of `echoes`. It must not read the signal."""
