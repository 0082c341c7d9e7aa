"""The interface of a family: how an observation bounds its latent Gaussian value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.special import log_ndtr

from fdmix.families.laws import Context, Law
from fdmix.families.normal import NormalNoise
from fdmix.specs import Spec, plain


class InvalidValue(ValueError):
    """A value that a family cannot hold, at `position` among the values given."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


@dataclass(frozen=True, repr=False)
class Family(Spec, ABC):
    """A response Y = h(W) of a latent Gaussian W, for a function h that never decreases.

    Attributes
    ----------
    name : str
        How `responses=` names the family.
    wording : str
        What a paper calls its model. It is formatted with the family itself.
    free_noise : bool
        Whether W has units of its own, so that its noise variance is learned and not fixed at 1.
    exact : bool
        Whether Y is W itself.
    takes_zeros : bool
        Whether `zeros=` applies, as it does to a count.
    numeric : bool
        Whether values must be numbers, not labels.
    """

    name: ClassVar[str]
    wording: ClassVar[str] = "the family {0!r}"
    free_noise: ClassVar[bool] = True
    exact: ClassVar[bool] = False
    numeric: ClassVar[bool] = True
    takes_zeros = False

    if TYPE_CHECKING:

        @property
        def exposure(self) -> str | None:
            """The covariate that holds each observation's exposure, if any."""

    else:
        exposure = None  # a plain attribute, so that a subclass can make it a field

    @property
    def categories(self) -> dict[float, Any]:
        """Each value of y with its label, in order; empty unless the family has categories."""
        return {}

    @property
    def n_cutpoints(self) -> int:
        """The number of cutpoints between the categories; all but the first are learned."""
        return max(len(self.categories) - 1, 0)

    @property
    def success(self) -> Any:
        """The label whose probability the expected value is, or None if it is no probability."""
        return self.categories[1.0] if list(self.categories) == [0, 1] else None

    @property
    def other_scale(self) -> "Family | None":
        """The family of the same values with another latent scale, if there is one."""
        return None

    @property
    def law(self) -> Law:
        """How an observation follows from its curve."""
        return NormalNoise(self)

    def alternative(self, y: np.ndarray) -> "Family | None":
        """Return a family that these values allow, and that has more room in its tails."""
        return None

    @abstractmethod
    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the interval that W lies in; they are equal where Y gives W."""

    @abstractmethod
    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return h(W)."""

    @abstractmethod
    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return E[h(W)] for W ~ N(mean, sd^2)."""

    def resolve(self, values: np.ndarray) -> Self:
        """Return the family with its open options settled by the raw, non-missing `values`."""
        return self

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return raw, non-missing `values` as checked floats."""
        y = np.asarray(values, dtype=float)
        self.check(y)
        return y

    def check(self, y: np.ndarray) -> None:
        """Raise InvalidValue for the first of `y` outside the support; NaN is missing."""
        refuse(y, np.isinf(y), "is not finite. Correct it, or leave the cell empty.")

    def check_exposure(self, y: np.ndarray, exposure: np.ndarray) -> None:
        """Raise InvalidValue for the first exposure that does not suit its y; NaN is missing."""
        reason = "it must be above 0, unless it and the value are both 0."
        refuse(exposure, ~np.isnan(y) & ((exposure < 0) | ((exposure == 0) & (y != 0))), reason)

    def tells(self, y: np.ndarray, context: Context) -> np.ndarray:
        """Return which values bound W at all."""
        return np.logical_or(*map(np.isfinite, self.bounds(y, context)))

    def codes(self, y: np.ndarray) -> np.ndarray:
        """Return the position of each value of `y` among the categories."""
        return np.searchsorted(list(self.categories), y)

    def probabilities(
        self, mean: np.ndarray, sd: np.ndarray | float, context: Context
    ) -> np.ndarray:
        """Return each category's probability, along a new last axis."""
        logs = [self.log_likelihood(np.asarray(y), mean, sd, context) for y in self.categories]
        return np.exp(np.stack(logs, axis=-1))

    def log_likelihood(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray | float, context: Context
    ) -> np.ndarray:
        """Return the log density, or log probability, of `y` for W ~ N(mean, sd^2)."""
        lower, upper = self.bounds(y, context)
        low, high = (lower - mean) / sd, (upper - mean) / sd
        point = lower == upper
        density = -0.5 * (low**2 + np.log(2 * np.pi)) - np.log(sd)
        if point.all():
            return density
        # Reflected into the lower tail, where log_ndtr keeps its precision.
        low, high = np.minimum(low, -high), np.minimum(high, -low)
        mass = log_ndtr(high)
        if np.isfinite(low).any():
            with np.errstate(divide="ignore"):
                mass = mass + np.log(-np.expm1(log_ndtr(low) - mass))
        return np.where(point, density, mass)


def refuse(values: np.ndarray, invalid: np.ndarray, reason: str) -> None:
    """Raise InvalidValue naming the first of `values` that is `invalid`."""
    if invalid.any():
        position = int(np.argmax(invalid))
        raise InvalidValue(f"{plain(np.ravel(values)[position])!r} {reason}", position)


def normal_density(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density."""
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
