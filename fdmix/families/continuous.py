"""Responses that are the latent value itself, or that value cut off at limits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fdmix.families.base import Context, Family, normal_density, refuse
from fdmix.specs import finite


@dataclass(frozen=True, repr=False)
class Gaussian(Family):
    """A continuous response, Y = W."""

    name = "gaussian"
    exact = True

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return each value as a point."""
        return y, y

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return W."""
        return latent

    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return the mean."""
        return mean


@dataclass(frozen=True, repr=False)
class Censored(Family):
    """A continuous response with detection limits, Y = min(max(W, lower), upper).

    A value equal to a limit says only that W is at or beyond it. Results on the response scale
    describe Y, and those on the latent scale the uncensored W.

    Parameters
    ----------
    lower, upper : float, optional
        The limits, in the response's units. Give at least one.
    """

    lower: float | None = None
    upper: float | None = None

    name = "censored"

    def __post_init__(self) -> None:
        given = {"lower": self.lower, "upper": self.upper}
        limits = {key: finite(key, value) for key, value in given.items() if value is not None}
        if not limits:
            raise ValueError("A censored response needs a limit, as in fdmix.Censored(upper=10).")
        self._store(**limits)
        if self._limits[0] >= self._limits[1]:
            raise ValueError(f"lower={self.lower} must be below upper={self.upper}.")

    @property
    def _limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the values, with a limit for any that differs from it only by rounding."""
        y = np.asarray(values, dtype=float)
        with np.errstate(over="ignore"):
            precision = np.where(y.astype(np.float32) == y, 2.0**-23, 2.0**-48)
        for limit in filter(np.isfinite, self._limits):
            y = np.where(abs(y - limit) < precision * abs(limit), limit, y)
        return super().encode(y)

    def check(self, y: np.ndarray) -> None:
        """Refuse a value beyond the limits."""
        super().check(y)
        lower, upper = self._limits
        reason = f"is beyond the limits of {self!r}. Record a censored value as the limit itself."
        refuse(y, (y < lower) | (y > upper), reason)

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return a half line at a limit, and a point between the limits."""
        lower, upper = self._limits
        return np.where(y <= lower, -np.inf, y), np.where(y >= upper, np.inf, y)

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return W cut off at the limits."""
        return np.clip(latent, *self._limits)

    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return E[W] + E[(lower - W)+] - E[(W - upper)+]."""
        result = mean
        for sign, limit in ((1, self.lower), (-1, self.upper)):
            if limit is not None:
                z = sign * (limit - mean) / sd
                result = result + sign * sd * (z * ndtr(z) + normal_density(z))
        return np.clip(result, *self._limits)
