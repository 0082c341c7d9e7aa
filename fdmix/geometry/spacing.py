"""Evenly spread samples of things in a row: subjects, groups or locations."""

import numpy as np


def evenly(count: int, most: int) -> np.ndarray:
    """Return at most so many evenly spread positions among `count`."""
    most = min(count, most)
    return ((np.arange(most) + 0.5) * count / max(most, 1)).astype(np.int64)
