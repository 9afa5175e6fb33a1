"""The default: FPA to get near, minimum entropy to finish, and no change unless the image is sharper for it."""

import numpy as np

from sarflow.plugin import Aperture, Autofocuser, Estimate, Options
from sarflow_plugins.autofocusers.entropy import entropy
from sarflow_plugins.autofocusers.mea import Descent, Mea

# A smaller fall in entropy is not worth a change to the data.
_LEAST_GAIN = 1e-3


class Auto(Autofocuser[Options]):
    name = "auto"
    summary = "FPA, then minimum entropy; never leaves the image less sharp"
    accepts = "echoes or a complex image; errors of any size and roughness"

    def iterations(self, options: Options) -> int:
        return Mea().iterations(Descent()) + 1

    def estimate(self, aperture: Aperture, options: Options) -> Estimate:
        found = Mea().estimate(aperture, Descent())
        before, after = found.cost[0], entropy(aperture.image(found.phase))
        if after > before - _LEAST_GAIN:
            return Estimate(np.zeros(aperture.count), [*found.cost, before])
        return Estimate(found.phase, [*found.cost, after])
