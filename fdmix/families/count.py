"""Counts, as a rounded transform of the latent value."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from fdmix.families.base import Context, Family, normal_density, refuse
from fdmix.specs import choice

_EXACT_TERMS = 12
_LARGEST = 1e12  # beyond it, floats cannot tell log(y) from log(y + 1) to three digits


@dataclass(frozen=True, repr=False)
class Count(Family):
    """A count, Y = floor(exposure * exp(W)), or floor(exposure * max(W, 0)^2).

    This is the rounding model of Kowal and Canale, not a Poisson likelihood: the noise variance
    of W is learned, so counts may be more or less dispersed than Poisson ones.

    Parameters
    ----------
    transform : {"log", "sqrt"}
        The scale of W, on which coefficients act. The square root suits near-Poisson counts.
    exposure : str, optional
        A column of positive amounts, such as time at risk. On the log scale it is an offset.
    """

    transform: str = "log"
    exposure: str | None = None

    name = "count"

    def __post_init__(self) -> None:
        choice("transform", self.transform, ("log", "sqrt"))
        if not isinstance(self.exposure, str | None):
            raise TypeError(f"exposure must be the name of a column, not {self.exposure!r}.")

    @property
    def other_scale(self) -> Self:
        """The same count with the other transform."""
        return replace(self, transform="sqrt" if self.transform == "log" else "log")

    def check(self, y: np.ndarray) -> None:
        """Refuse a negative or fractional value."""
        super().check(y)
        reason = "is not a count (0, 1, 2, ...). Correct it, or use the family 'gaussian'."
        refuse(y, (y < 0) | (y > np.floor(y)), reason)
        refuse(y, y > _LARGEST, "is too large for a count. Model its log as 'gaussian'.")

    def _edge(self, count: np.ndarray | float, context: Context) -> np.ndarray:
        """Return the W from which Y is at least `count`, for a count above 0."""
        rate = count / context.exposure
        return np.log(rate) if self.transform == "log" else np.sqrt(rate)

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of W that round down to each count."""
        lower = np.where(y == 0, -np.inf, self._edge(np.maximum(y, 1), context))
        return lower, self._edge(y + 1, context)

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return the count that W rounds down to."""
        rate = np.exp(latent) if self.transform == "log" else np.maximum(latent, 0) ** 2
        return np.floor(context.exposure * rate)

    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return the sum over j of P(Y >= j): its first terms, then Euler-Maclaurin's formula."""
        head = sum(ndtr((mean - self._edge(j, context)) / sd) for j in range(1, _EXACT_TERMS + 1))
        start = _EXACT_TERMS + 0.5
        edge = self._edge(start, context)
        z = (mean - edge) / sd
        if self.transform == "log":
            above, slope = np.exp(mean + sd**2 / 2 + log_ndtr(z + sd)), 1 / start
        else:
            above = (mean**2 + sd**2) * ndtr(z) + sd * (mean + edge) * normal_density(z)
            slope = edge / (2 * start)
        tail = context.exposure * above - start * ndtr(z) - normal_density(z) * slope / (24 * sd)
        return head + np.maximum(tail, 0)
