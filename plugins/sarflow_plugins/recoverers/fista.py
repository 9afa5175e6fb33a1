"""Plain l1 recovery (Beck and Teboulle, 2009): minimises ½·misfit² + λ Σ|X|. It suits scenes of a few points."""

from collections.abc import Callable, Iterator

import numpy as np
from pydantic import PositiveFloat

from sarflow.plugin import Complex, Recoverer, Rounds
from sarflow_plugins.recoverers.sparsity import momenta, soft_threshold


class Lasso(Rounds):
    step: PositiveFloat = 1.0
    """For an operator of norm 1."""
    penalty: PositiveFloat = 0.5
    """λ, relative to the median magnitude of the zero-filled image."""


class Fista(Recoverer[Lasso]):
    name = "fista"
    summary = "Sparse pixels by accelerated soft thresholding; the baseline"
    accepts = "compressed echoes, through any focuser"
    options = Lasso

    def rounds(
        self, residual: Callable[[Complex], Complex], background: Complex, scatterers: Complex, options: Lasso
    ) -> Iterator[tuple[Complex, Complex]]:
        level = options.step * options.penalty * float(np.median(np.abs(residual(np.zeros_like(scatterers)))))
        earlier = scatterers
        for momentum in momenta():
            ahead, earlier = scatterers + momentum * (scatterers - earlier), scatterers
            scatterers = soft_threshold(ahead + options.step * residual(ahead), level)
            yield background, scatterers
