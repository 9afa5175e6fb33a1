"""A recoverer forms an image from compressed echoes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar, TypeVar

from pydantic import NonNegativeFloat, PositiveInt

from sarflow._core.base.options import Options
from sarflow._core.plugins.kinds.base import Plugin

if TYPE_CHECKING:
    from sarflow._core.base.arrays import Complex


class Rounds(Options):
    """The options of the loop that every recoverer runs in. A recoverer's own options extend these."""

    iterations: PositiveInt = 100
    """The most rounds."""
    tolerance: NonNegativeFloat = 2e-3
    """Stop when a round changes the image by less than this share, but not before autofocus has run."""
    autofocus_every: PositiveInt | None = None
    """Rounds between runs of the autofocuser. By default it runs twice, after rounds 8 and 20."""
    refine_phase: bool = True
    """Once autofocus has run, also fit the phase to the measurements in every round."""
    range_block: PositiveInt | None = None
    """Range cells that share a phase error, for one that varies with range. By default all do."""


Schedule = TypeVar("Schedule", bound=Rounds)


class Recoverer(Plugin[Schedule]):
    """Forms an image from compressed echoes, as the sum of a background and bright scatterers."""

    kind = "recoverer"
    options: ClassVar[type[Rounds]] = Rounds

    @abstractmethod
    def rounds(
        self, residual: Callable[[Complex], Complex], background: Complex, scatterers: Complex, options: Schedule
    ) -> Iterator[tuple[Complex, Complex]]:
        """Yield a better background and scatterers, as new arrays, for as long as they are asked for.

        `residual(image)` is the image of the measurements that `image` leaves unexplained. It is scaled so that
        `image + residual(image)` is a stable step for any focuser. After autofocus this is called anew.
        """
