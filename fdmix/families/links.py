"""What the families with a link share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from fdmix.families.base import Family
from fdmix.families.laws import Context, Law

LOGISTIC_SD = np.pi / np.sqrt(3)
ODDS = "odds", "odds ratio"
# The logistic distribution as a mixture of normals, to within 6e-6: weights, and inverse sds.
_MIXTURE = (
    (0.059878066, 0.320480972),
    (0.369838844, 0.473528158),
    (0.460526268, 0.695796849),
    (0.109756822, 1.019095792),
)
_LARGEST_LOG = 40.0  # of a mean to draw from; NumPy refuses much more


@dataclass(frozen=True, repr=False)
class Linked(Family, Law):
    """A family that is its own `Law`, with a density of the sampler's.

    Its `bounds` and `observe` are those of a rough stand-in with normal noise on the link's scale.
    They serve the first look at the data, which chooses the sizes of the bases, and `fpca`.
    """

    @property
    def law(self) -> Law:
        """The family itself."""
        return self

    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return the expected value for eta ~ N(mean, sd^2)."""
        return self.mean(mean, np.square(sd), context)


def logistic_mean(eta: Any, variance: Any) -> np.ndarray:
    """Return the mean of 1 / (1 + e^-x) for x ~ N(eta, variance). Small ones keep their digits."""
    if not np.any(variance):
        return 1 / (1 + np.exp(np.minimum(-eta, 700)))
    # Far below 0 it is e^(eta + variance / 2) times its value at -eta - variance.
    low = -abs(eta)
    level = np.maximum(low, -low - variance)
    mixed = sum(w * ndtr(level * (k / np.sqrt(1 + k * k * variance))) for w, k in _MIXTURE)
    small = mixed * np.exp(np.minimum(low + variance / 2, 0))
    return np.where(eta < 0, small, 1 - small)


def drawable(log_mean: np.ndarray) -> np.ndarray:
    """Return the mean, held to what a random count can have."""
    return np.exp(np.minimum(log_mean, _LARGEST_LOG))
