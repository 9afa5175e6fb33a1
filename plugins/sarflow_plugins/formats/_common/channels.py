"""What the formats need to know of channels: their common values, and their names."""

from collections.abc import Sequence

import numpy as np

from sarflow.plugin import Real


def shared(channels: Sequence[Real]) -> Real:
    """The values that the channels share, or else each one's along a leading dimension."""
    return channels[0] if all(np.array_equal(one, channels[0]) for one in channels) else np.stack(channels)


def is_polarisation(name: str) -> bool:
    """Whether a channel's name is the polarisation sent and then the one received, such as HV."""
    return name in ("HH", "HV", "VH", "VV")
