"""Joins what a reader found for each channel."""

from collections.abc import Sequence

import numpy as np

from sarflow.plugin import Real


def shared(channels: Sequence[Real]) -> Real:
    """The values that the channels share, or else each one's along a leading dimension."""
    return channels[0] if all(np.array_equal(one, channels[0]) for one in channels) else np.stack(channels)
