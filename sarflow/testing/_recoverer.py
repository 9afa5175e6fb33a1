"""The checks of a recoverer."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import xarray as xr

from sarflow._core.compression.verb import compress
from sarflow._core.focus.verb import focus
from sarflow._core.recovery.verb import recover
from sarflow.testing import _scenes
from sarflow.testing._conformance import VerbConformance, difference, noise, require
from sarflow.testing._scenes import Scene

_ROUNDS = 5


class RecovererConformance(VerbConformance):
    verb = recover
    # Iterations magnify rounding.
    tolerance = 2e-2
    names = "schema", "chunks", "pickling", "inputs", "effect"

    def candidates(self) -> Sequence[Scene]:
        whole = _scenes.stripmap() if self.data is None else Scene("the given data", self.data)
        truth = focus(whole.data, grid=self.grid).compute()
        return [Scene(whole.name, compress(whole.data, 0.7, 0.7).compute(), self.grid, truth)]

    def run(self, scene: Scene) -> xr.Dataset:
        return recover(scene.data, self.plugin.name, None, grid=scene.grid, **self.given)

    def inputs(self) -> None:
        truth, start = noise((32, 48), 0) ** 3, (noise((32, 48), 1), noise((32, 48), 2))
        held = [(array, array.copy()) for array in start]
        rounds = self.plugin.rounds(lambda image: (truth - image) / 2, *start, self.options)
        for pair in islice(rounds, _ROUNDS):
            held += [(array, array.copy()) for array in pair]
        require(
            all(np.array_equal(array, copy, equal_nan=True) for array, copy in held),
            "rounds modifies an array that it was given or has yielded, but the loop keeps the best. Make new ones.",
        )
        require(
            len(held) == 2 + 2 * _ROUNDS, "rounds must yield for as long as it is asked. The loop decides when to stop."
        )

    def effect(self) -> None:
        for scene, result in self.results:
            before, after = (difference(image, scene.truth) for image in (focus(scene.data, grid=scene.grid), result))
            require(
                after < 0.7 * before,
                f"from 49% of {scene.name}, its image is {after:.2f} from the whole data's. Filling in zeros is "
                f"{before:.2f} from it, and a recoverer must at least halve the energy of that error.",
            )
