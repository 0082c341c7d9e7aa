"""Continuous responses: with normal or heavy-tailed noise, cut off at limits, or positive."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaln, ndtr, polygamma, stdtr

from fdmix.families.base import Context, Family, normal_density, refuse
from fdmix.families.count import NegativeBinomial
from fdmix.families.laws import Parameter
from fdmix.families.links import Linked
from fdmix.families.shares import Beta
from fdmix.specs import finite

_SKEWED = 0.5


@dataclass(frozen=True, repr=False)
class Gaussian(Family):
    """A continuous response, Y = W."""

    name = "gaussian"
    wording = "normal errors"
    exact = True

    def alternative(self, y: np.ndarray) -> Family:
        """Return the family for proportions, counts or amounts if y looks like those; or t."""
        if y.min() >= 0 and y.max() <= 1 and 0 < np.mean(y % 1 == 0) < 1:
            return Beta()
        if y.min() == 0 or (y.min() > 0 and is_skewed(y) and y.std() > 0.3 * y.mean()):
            return Gamma() if (y % 1).any() else NegativeBinomial()
        return StudentT()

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
    wording = "normal errors and censoring at its limits (a tobit model)"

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


@dataclass(frozen=True, repr=False)
class StudentT(Linked):
    """A continuous response whose noise has heavy tails, so that outliers weigh little.

    The coefficients are in the response's units. The noise is its scale times Student's t.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom, above 1. By default they are learned.
    """

    df: float | None = None

    name = "student"
    wording = "Student's t errors"
    exact = True
    scale_name = "scale"
    typical_log_scale = -1.0
    has_units = True

    def __post_init__(self) -> None:
        if self.df is not None:
            self._store(df=finite("df", self.df))
            if self.df <= 1:
                raise ValueError(f"df must be above 1, or there is no mean; not {self.df:g}.")

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return each value as a point."""
        return y, y

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return W."""
        return latent

    def others(self, y: np.ndarray) -> tuple[Parameter, ...]:
        """Return the degrees of freedom, which a priori are probably from 2 to 70."""
        prior = (np.log(7), 1.2) if self.df is None else (np.log(self.df - 1), 0.0)
        return (Parameter("degrees of freedom", float(prior[0]), prior[1], least=1.0),)

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the values."""
        return self.name, y, 0.0

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the median, and the standard deviation unless outliers make it."""
        median = float(np.median(y))
        return median, min(y.std(), 4 * np.median(abs(y - median)) or np.inf) or 1.0

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return eta."""
        return eta

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return that of Student's t."""
        (df,), z = context.others, (y - eta) / context.scale
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2
        return constant - np.log(context.scale) - (df + 1) / 2 * np.log1p(z * z / df)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the distribution function."""
        return stdtr(context.others[0], (y - eta) / context.scale)

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random values."""
        return eta + context.scale * rng.standard_t(context.others[0], eta.shape)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return that of the normal noise which tells as much. The t's own may be infinite."""
        (df,) = context.others
        return context.scale**2 * (df + 3) / (df + 1)

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return False."""
        return False


@dataclass(frozen=True, repr=False)
class Gamma(Linked):
    """A positive amount whose sd grows with its mean. The coefficients are log ratios of means.

    The variance is mean^2 / shape, and the shape is learned. Zeros need `zeros=` in `fdmix.fit`.
    """

    name = "gamma"
    wording = "a gamma distribution with the log link"
    scale_name = "shape"
    ratio = "mean", "ratio of means"
    takes_zeros = True

    def check(self, y: np.ndarray) -> None:
        """Refuse a negative value."""
        super().check(y)
        refuse(y, y < 0, "is negative. Correct it, or use the family 'gaussian' or 'student'.")

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return each log as a point. A zero tells nothing of the curve."""
        return np.where(y > 0, _log(y), -np.inf), np.where(y > 0, _log(y), np.inf)

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return e^W."""
        return np.exp(latent)

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the logs, and which values are 0."""
        return self.name, _log(y), y == 0

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the log of the positive values' mean, and 1."""
        return float(np.log(y[y > 0].mean())), 1.0

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the lognormal's mean."""
        return np.exp(eta + variance / 2)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return that of the gamma distribution."""
        shape, gap = context.scale, _log(y) - eta
        density = shape * (np.log(shape) + gap - np.exp(gap)) - gammaln(shape) - _log(y)
        return np.where(y > 0, density, -np.inf)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the distribution function."""
        return gammainc(context.scale, context.scale * y * np.exp(-eta))

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random amounts."""
        return rng.gamma(context.scale, np.exp(eta) / context.scale).clip(np.finfo(float).tiny)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return the variance of the log."""
        return polygamma(1, context.scale)

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return False."""
        return False


def is_skewed(y: np.ndarray) -> bool:
    """Tell whether values have a clearly longer tail on the right."""
    return bool(np.mean((y - y.mean()) ** 3) > _SKEWED * y.std() ** 3)


def _log(y: np.ndarray) -> np.ndarray:
    return np.log(np.where(y > 0, y, 1))
