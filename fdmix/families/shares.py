"""Shares: of successes among trials, or measured as a number from 0 to 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import betainc, betaln, expit, log_expit, logit, ndtr

from fdmix.families.base import refuse
from fdmix.families.categorical import LINKS
from fdmix.families.count import check_counts
from fdmix.families.laws import Context, Parameter
from fdmix.families.links import LOGISTIC_SD, ODDS, Linked, logistic_mean
from fdmix.specs import choice

# Each link, its inverse, and the log of that.
_FUNCTIONS = {"logit": (logit, expit, log_expit), "probit": (special.ndtri, ndtr, special.log_ndtr)}
_NEVER = 40.0  # the cutpoint of an end that no value takes


@dataclass(frozen=True, repr=False)
class Binomial(Linked):
    """The number of successes in some trials. Means and predictions are shares of the trials.

    Parameters
    ----------
    trials : str
        The column with the number of trials. A row with none says nothing, and is left out.
    link : {"logit", "probit"}
        With "logit" the coefficients are log odds ratios, for a given subject.
    """

    trials: str = "n"
    link: str = "logit"

    name = "binomial"
    wording = "a binomial distribution with the {0.link} link"
    takes_zeros = is_share = per_trial = saturates = True

    def __post_init__(self) -> None:
        if not isinstance(self.trials, str):
            raise TypeError(
                f"trials must be the name of a column, not {self.trials!r}. For one number, add "
                "it as a column, as in df.assign(n=10)."
            )
        self._store(ratio=ODDS if choice("link", self.link, LINKS) == "logit" else None)

    @property
    def exposure(self) -> str:
        """The column of the trials."""
        return self.trials

    def check(self, y: np.ndarray) -> None:
        """Refuse a negative or fractional value."""
        super().check(y)
        reason = (
            "is not a number of successes (0, 1, 2, ...). Multiply a proportion by its trials, or "
            "use the family 'beta'."
        )
        refuse(y, y > np.floor(y), reason)
        check_counts(y)

    def check_exposure(self, y: np.ndarray, exposure: np.ndarray) -> None:
        """Refuse trials that are no count, or fewer than the successes."""
        odd = ~np.isnan(y) & ((exposure < 0) | (exposure > np.floor(exposure)))
        refuse(exposure, odd, "it must be a whole number of trials (0, 1, 2, ...).")
        refuse(exposure, y > exposure, "there are more successes than trials. Correct one of them.")

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the link of the share, with one more trial that fails or succeeds."""
        link, slots = _FUNCTIONS[self.link][0], context.exposure + 1
        return link(y / slots), link(np.minimum((y + 1) / slots, 1))

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Undo `bounds`."""
        share = _FUNCTIONS[self.link][1](latent)
        return np.minimum(np.floor(share * (context.exposure + 1)), np.ceil(context.exposure))

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the successes and the trials."""
        return f"binomial_{self.link}", y, context.exposure

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the link of the overall share, and the unit that makes it a probit."""
        share = (y.sum() + 0.5) / (len(y) * np.mean(context.exposure) + 1)
        return float(_FUNCTIONS[self.link][0](share)), self.latent_variance(0, context) ** 0.5

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the probability of a success."""
        if self.link == "logit":
            return logistic_mean(eta, variance)
        return ndtr(eta / np.sqrt(1 + variance))

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log probability of each number of successes."""
        log_share, failures = _FUNCTIONS[self.link][2], context.exposure - y
        ways = -betaln(y + 1, failures + 1) - np.log1p(context.exposure)
        return ways + y * log_share(eta) + failures * log_share(-eta)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the probability of fewer successes."""
        failing = _FUNCTIONS[self.link][1](-eta)
        return (y > 0) * betainc(context.exposure - y + 1, np.maximum(y, 1), failing)

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random numbers of successes."""
        trials = np.asarray(context.exposure, np.int64)
        return rng.binomial(trials, _FUNCTIONS[self.link][1](eta)).astype(float)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return that of one trial's noise."""
        return LOGISTIC_SD**2 if self.link == "logit" else 1.0


@dataclass(frozen=True, repr=False)
class Beta(Linked):
    """A proportion from 0 to 1, as in Kubinec's (2023) ordered beta. Coefficients are logits.

    Between the ends it is beta, with the variance mean (1 - mean) / (1 + precision). It is exactly
    0 where eta plus logistic noise is below one cutpoint, and exactly 1 above another. An end that
    the data never take has no cutpoint, so without both it is plain beta regression.
    """

    name = "beta"
    wording = "a beta distribution with the logit link"
    scale_name = "precision"
    typical_log_scale = 2.0
    ratio = ODDS
    is_share = True

    def check(self, y: np.ndarray) -> None:
        """Refuse a value outside 0 to 1."""
        super().check(y)
        reason = "is not a proportion from 0 to 1. Correct it, or divide a percentage by 100."
        refuse(y, (y < 0) | (y > 1), reason)

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return each logit as a point. The stand-in learns nothing from an exact 0 or 1."""
        at_end = self.is_atom(y, context)
        return np.where(at_end, -np.inf, logit(y)), np.where(at_end, np.inf, logit(y))

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return the inverse logit."""
        return expit(np.clip(latent, -30, 30))

    def others(self, y: np.ndarray) -> tuple[Parameter, ...]:
        """Return both cutpoints."""
        return tuple(
            Parameter(f"cutpoint of {end}", *((1.5 * side, 5) if end in y else (_NEVER * side, 0)))
            for end, side in ((0, -1), (1, 1))
        )

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the logs of the value and of its rest, with 1 for the log of 0."""
        with np.errstate(divide="ignore"):
            return self.name, np.where(y > 0, np.log(y), 1), np.where(y < 1, np.log1p(-y), 1)

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the logit of the mean, and 1."""
        return float(logit(y.mean())), 1.0

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return P(1) + P(between) expit(eta), whose products are sums by partial fractions."""
        result = plain = logistic_mean(eta, variance)
        for sign, cutpoint in zip((1, -1), context.others, strict=True):
            if np.any(abs(cutpoint) < _NEVER):
                cutpoint = np.where(abs(cutpoint) < 1e-3, 1e-3, cutpoint)
                above = logistic_mean(eta - cutpoint, variance)
                both = (np.exp(cutpoint) * above - plain) / np.expm1(cutpoint)
                result = result + (both - plain if sign > 0 else above - both)
        return np.clip(result, 0, 1)

    def _shapes(self, eta: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return (context.scale * expit(eta)).clip(1e-300), (context.scale * expit(-eta)).clip(1e-300)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log probability of an end, or the log density between them."""
        (low, high), (a, b) = context.others, self._shapes(eta, context)
        x = np.where(self.is_atom(y, context), 0.5, y)
        between = log_expit(high - eta) + log_expit(eta - low) + np.log(-np.expm1(low - high))
        inside = between + (a - 1) * np.log(x) + (b - 1) * np.log1p(-x) - betaln(a, b)
        return np.select([y == 0, y == 1], [log_expit(low - eta), log_expit(eta - high)], inside)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return P(Y < y)."""
        low, high = (expit(cutpoint - eta) for cutpoint in context.others)
        return (y > 0) * (low + (high - low) * betainc(*self._shapes(eta, context), y))

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random proportions."""
        (low, high), latent = context.others, rng.logistic(eta)
        inside = rng.beta(*self._shapes(eta, context)).clip(np.finfo(float).tiny, 1 - 2.0**-53)
        return np.select([latent < low, latent > high], [0.0, 1.0], inside)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return the variance of the logit."""
        return sum(special.polygamma(1, context.scale * share) for share in (typical, 1 - typical))

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return the values at an end."""
        return (y == 0) | (y == 1)
