"""Integrals over the locations, on which the eigenfunctions of `fpca` and of a fit both rest."""

import numpy as np

_LEAST_NODES = 15


def trapezoid_weights(t: np.ndarray) -> np.ndarray:
    """Return the weights of the trapezoid rule on sorted locations; 1 for a lone location."""
    half = np.diff(t) / 2
    return np.append(half, 0) + np.append(0, half) if len(t) > 1 else np.ones(1)


def serves_for_integrals(t: np.ndarray, start: float, stop: float) -> bool:
    """Tell whether sorted locations are enough, and reach far enough, to stand for a range."""
    return len(t) >= _LEAST_NODES and min(t[-1], stop) - max(t[0], start) > 0.98 * (stop - start)
