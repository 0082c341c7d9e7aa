"""Counts: Poisson, negative binomial, or a rounded transform of the latent value."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betainc, expit, gammaincc, gammaln, log_expit, log_ndtr, ndtr

from fdmix.families.base import Context, Family, normal_density, refuse
from fdmix.families.links import Linked, drawable
from fdmix.specs import choice

_EXACT_TERMS = 12
_LARGEST = 1e12  # beyond it, floats cannot tell log(y) from log(y + 1) to three digits
_LARGEST_LINKED = 1e9  # beyond it, the sampler's rounding would show beside the noise


def check_counts(y: np.ndarray, largest: float = _LARGEST_LINKED) -> None:
    """Refuse a value that is negative, fractional or vast."""
    reason = "is not a count (0, 1, 2, ...). Correct it, or use the family 'gaussian'."
    refuse(y, (y < 0) | (y > np.floor(y)), reason)
    refuse(y, y > largest, "is too large for a count. Model its log as 'gaussian'.")


def _check_name(exposure: Any) -> None:
    if not isinstance(exposure, str | None):
        raise TypeError(f"exposure must be the name of a column, not {exposure!r}.")


@dataclass(frozen=True, repr=False)
class Count(Family):
    """A count, Y = floor(exposure * exp(W)), or floor(exposure * max(W, 0)^2).

    This is the rounding model of Kowal and Canale, not a Poisson likelihood: the noise variance
    of W is learned, so counts may be more or less dispersed than Poisson ones. Where many counts
    are small or 0 it fits badly, and `NegativeBinomial` is the better choice.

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
    wording = "a rounded normal variable on the {0.transform} scale"
    takes_zeros = True

    def __post_init__(self) -> None:
        choice("transform", self.transform, ("log", "sqrt"))
        _check_name(self.exposure)

    def alternative(self, y: np.ndarray) -> Family:
        """Return the negative binomial."""
        return NegativeBinomial(self.exposure)

    @property
    def other_scale(self) -> Self:
        """The same count with the other transform."""
        return replace(self, transform="sqrt" if self.transform == "log" else "log")

    def check(self, y: np.ndarray) -> None:
        """Refuse a negative or fractional value."""
        super().check(y)
        check_counts(y, _LARGEST)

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


@dataclass(frozen=True, repr=False)
class _Rate(Linked):
    """A count whose mean is the exposure times e^eta."""

    exposure: str | None = None

    ratio = "rate", "rate ratio"
    takes_zeros = True

    def __post_init__(self) -> None:
        _check_name(self.exposure)

    @property
    def other_scale(self) -> Family:
        """The rounded count on the square root's scale, whose means do not rest on a tail."""
        return Count("sqrt", self.exposure)

    def check(self, y: np.ndarray) -> None:
        """Refuse a negative or fractional value."""
        super().check(y)
        check_counts(y)

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return those of `Count`."""
        return Count().bounds(y, context)

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return that of `Count`."""
        return Count().observe(latent, context)

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return each count and the log of its exposure."""
        return self.name, y, np.log(context.exposure)

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the log of the overall rate, and 1."""
        return float(np.log(max(y.mean(), 0.5 / len(y)) / np.mean(context.exposure))), 1.0

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the exposure times the lognormal's mean."""
        return context.exposure * np.exp(eta + variance / 2)


@dataclass(frozen=True, repr=False)
class Poisson(_Rate):
    """A Poisson count, given the subject's curve. The coefficients are log rate ratios.

    Most counts vary more than that allows, and need `NegativeBinomial`.

    Parameters
    ----------
    exposure : str, optional
        A column of amounts, such as time at risk, that the mean is proportional to.
    """

    name = "poisson"
    wording = "a Poisson distribution with the log link"

    def alternative(self, y: np.ndarray) -> Family:
        """Return the negative binomial."""
        return NegativeBinomial(self.exposure)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log probability of each count."""
        log_mean = eta + np.log(context.exposure)
        return y * log_mean - np.exp(log_mean) - gammaln(y + 1)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the probability of a smaller count."""
        return (y > 0) * gammaincc(np.maximum(y, 1), context.exposure * np.exp(eta))

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random counts."""
        return rng.poisson(drawable(eta + np.log(context.exposure))).astype(float)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return that of a lognormal with the same mean and variance."""
        return np.log1p(1 / typical)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(_Rate):
    """A count with the variance mean + mean^2 / size. The coefficients are log rate ratios.

    The size is learned; a large one makes the count Poisson.

    Parameters
    ----------
    exposure : str, optional
        A column of amounts, such as time at risk, that the mean is proportional to.
    """

    name = "negative_binomial"
    wording = "a negative binomial distribution with the log link"
    scale_name = "size"

    def _log_odds(self, eta: np.ndarray, context: Context) -> np.ndarray:
        return eta + np.log(context.exposure) - np.log(context.scale)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log probability of each count."""
        odds, size = self._log_odds(eta, context), context.scale
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + y * odds + (y + size) * log_expit(-odds)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the probability of a smaller count."""
        share = expit(-self._log_odds(eta, context))
        return (y > 0) * betainc(context.scale, np.maximum(y, 1), share)

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return Poisson counts whose means are gamma."""
        mean = rng.gamma(context.scale, drawable(self._log_odds(eta, context)))
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return that of a lognormal with the same mean and variance."""
        return np.log1p(1 / typical + 1 / context.scale)
