"""An autofocuser estimates a phase error."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from sarflow._core.base.options import Model
from sarflow._core.plugins.kinds.base import Plugin

if TYPE_CHECKING:
    import xarray as xr

    from sarflow._core.radar.aperture import Aperture, Estimate
    from sarflow._core.radar.grid import Grid
    from sarflow._core.radar.operators import Operator


class Autofocuser(Plugin[Model]):
    """Estimates a phase error. Write `iterations` and `estimate`.

    `estimate` works on an `Aperture` in memory, and so serves every focuser, bare images and recovery alike. The
    phase is the error, not its correction: the corrected data is `data * exp(-1j*phase)`.

    Attributes:
        in_recovery: Options that replace its defaults inside recovery's loop, where the image is noisy and may be
            nearly sharp.
    """

    kind = "autofocuser"
    in_recovery: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def iterations(self, options: Model) -> int:
        """The most iterations that `estimate` can take. A lazy result needs the length of its cost history."""

    @abstractmethod
    def estimate(self, aperture: Aperture, options: Model) -> Estimate:
        """The phase error of `aperture`, passed through `aperture.without_shift`. This runs inside a task."""

    def refusal(self, data: xr.Dataset) -> str | None:
        """Why it cannot work on these echoes, compressed echoes or this image, as a clause, or None if it can."""
        return None

    def refocus(
        self, history: xr.Dataset, operator: Operator, grid: Grid | None, options: Model
    ) -> Mapping[str, Any] | None:
        """For an error that varies over the scene, and so fits no `Aperture`: the result's lazy variables by name.

        `operator` maps the signal of `history`, which is one channel of phase history if there is a `grid`.
        """
        return None
