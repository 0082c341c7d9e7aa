"""How an observation follows from its curve's value, which is all that results ask of a family.

That value is *eta*. A law's methods broadcast their arguments with the `Context`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, ndtri


@dataclass(frozen=True)
class Context:
    """What ties a response to its latent value, besides the family.

    Attributes
    ----------
    cutpoints : ndarray (..., cutpoint)
        Increasing, the first at 0. The leading axes broadcast against the values.
    exposure : ndarray or float
        Or the number of trials. It broadcasts against the values, as the rest do.
    scale : ndarray or float
        The noise's sd, or the size, shape or precision.
    others : tuple of ndarray or float
        The values of `Law.others`.
    zeros : ndarray or float
        The log odds of an extra zero.
    """

    cutpoints: np.ndarray = field(default_factory=lambda: np.zeros(1))
    exposure: np.ndarray | float = 1.0
    scale: Any = 1.0
    others: tuple[Any, ...] = ()
    zeros: Any = -np.inf


class Parameter(NamedTuple):
    """One of a law's own. The sampler has an x, whose prior is normal; an sd of 0 fixes it."""

    name: str
    mean: float
    sd: float
    least: float | None = None  # if given, the value is least + unit exp(x), and otherwise x
    unit: float = 1.0

    def value(self, x: Any) -> Any:
        """Return the parameter in the user's terms."""
        return x if self.least is None else self.least + self.unit * np.exp(x)

    def coordinate(self, value: Any) -> Any:
        """Undo `value`."""
        return value if self.least is None else np.log((value - self.least) / self.unit)


class Law(ABC):
    """The distribution of an observation, given eta.

    Attributes
    ----------
    direct : bool
        Whether it is other than an interval of eta plus normal noise.
    scale_name : str or None
        What `noise=` models the log of, if anything.
    typical_log_scale : float
        The centre of that log's prior.
    has_units : bool
        Whether eta and the scale are in the units of the response.
    ratio : (str, str) or None
        What the exponentials of an intercept and of another coefficient are.
    takes_zeros : bool
        Whether `zeros=` applies.
    is_share : bool
        Whether the mean lies from 0 to 1.
    per_trial : bool
        Whether the mean is that of the value over its exposure, which counts trials.
    saturates : bool
        Whether a large eta makes the value certain. The coefficients then get a probit's prior.
    """

    direct: bool = True
    scale_name: str | None = None
    typical_log_scale: float = 1.0
    has_units: bool = False
    ratio: tuple[str, str] | None = None
    takes_zeros: bool = False
    is_share: bool = False
    per_trial: bool = False
    saturates: bool = False

    @abstractmethod
    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the name of the sampler's density, and the two numbers that it takes of each y."""

    @abstractmethod
    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return a typical eta, and the unit in which the priors measure it."""

    @abstractmethod
    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the expected value, where eta is the mean of a normal with this variance."""

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log density of y, or where `is_atom` its log probability."""

    @abstractmethod
    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return P(Y < y)."""

    @abstractmethod
    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random values. A law with normal noise takes any standard `noise` for that."""

    @abstractmethod
    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return the variance that the noise adds on eta's scale, around a typical value of y."""

    def others(self, y: np.ndarray) -> tuple[Parameter, ...]:
        """Return the parameters beside the scale, for some observations."""
        return ()

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return which values have a probability, and no density."""
        return True

    def chances(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the `mean` of each category's indicator, along a new last axis."""
        raise TypeError(f"{self!r} has no categories.")

    def normal_scores(
        self, y: np.ndarray, eta: np.ndarray, context: Context, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the normal quantile of a uniform draw between P(Y < y) and P(Y <= y)."""
        below, share = self.below(y, eta, context), rng.random(eta.shape)
        atom = self.is_atom(y, context)
        mass = (
            np.exp(np.where(atom, self.log_density(y, eta, context), -np.inf))
            if np.any(atom)
            else 0
        )
        low, high = below + share * mass, np.maximum(1 - below - mass, 0) + (1 - share) * mass
        tail = np.where(low < 0.5, low, np.where(high > 0, high, 1e-16)).clip(1e-300)
        return np.where(low < 0.5, 1, -1) * ndtri(tail)


class WithZeros(Law):
    """A law whose value is replaced by 0, with the log odds `Context.zeros`.

    Parameters
    ----------
    law : Law
    """

    def __init__(self, law: Law) -> None:
        self._law = law
        for name in Law.__annotations__.keys() - {"direct"}:
            setattr(self, name, getattr(law, name))

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return the other law's; the sampler adds the zeros."""
        return self._law.for_kernel(y, context)

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the other law's."""
        return self._law.centre(y, context)

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the mean with the zeros."""
        return expit(-context.zeros) * self._law.mean(eta, variance, context)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return that of the mixture."""
        own = log_expit(-context.zeros) + self._law.log_density(y, eta, context)
        return np.where(y == 0, np.logaddexp(log_expit(context.zeros), own), own)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return P(Y < y)."""
        extra = expit(context.zeros)
        return (y > 0) * (extra + (1 - extra) * self._law.below(y, eta, context))

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random values."""
        values = self._law.draw(eta, context, rng, noise)
        return np.where(rng.random(values.shape) < expit(context.zeros), 0.0, values)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return the other law's."""
        return self._law.latent_variance(typical, context)

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return the zeros, and the other law's atoms."""
        return (y == 0) | self._law.is_atom(y, context)
