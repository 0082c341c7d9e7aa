"""Responses that tell which stretch between cutpoints holds the latent value."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, logit, ndtr

from fdmix.families.base import Context, Family, InvalidValue, refuse
from fdmix.families.laws import Law
from fdmix.families.links import LOGISTIC_SD, ODDS, logistic_mean
from fdmix.specs import choice, plain

MAX_LEVELS = 100
LINKS = ("probit", "logit")
_YES_NO = dict.fromkeys([1.0, "yes", "y", "true", "t"], 1.0) | dict.fromkeys(
    [0.0, "no", "n", "false", "f"], 0.0
)


def _key(label: Any) -> float | str:
    """Return what identifies a label, whatever its letter case, spaces or number format."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return str(label).strip().casefold()


def _distinct(values: np.ndarray) -> tuple[list[float | str], np.ndarray]:
    """Return the keys of the distinct values, and each value's position among them."""
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        text = {value: str(_key(value)) for value in set(values)}
        values = np.array([text[value] for value in values], dtype=str)
    distinct, position = np.unique(values, return_inverse=True)
    return [_key(value) for value in distinct], position


def _translate(values: np.ndarray, table: Mapping[Any, float], reason: str) -> np.ndarray:
    keys, position = _distinct(values)
    y = np.array([table.get(key, np.nan) for key in keys], dtype=float)[position]
    refuse(values, np.isnan(y), reason)
    return y


def _label(value: Any) -> Any:
    value = plain(value)
    if not isinstance(value, str | int | float) or value != value:
        raise TypeError(f"A category's label must be text or a number, not {value!r}.")
    return value


@dataclass(frozen=True, repr=False)
class _Categorical(Family):
    free_noise = False
    numeric = False

    @property
    def law(self) -> Law:
        """That of its link."""
        return LogisticNoise(self) if vars(self)["link"] == "logit" else super().law

    def check(self, y: np.ndarray) -> None:
        """Refuse a value that stands for no category."""
        invalid = ~(np.isin(y, list(self.categories)) | np.isnan(y))
        refuse(y, invalid, f"is not a value of {self!r}, which holds {list(self.categories)}.")

    def bounds(self, y: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Return the cutpoints on either side of each value's category."""
        lower, upper = np.array(-np.inf), np.array(np.inf)
        values = list(self.categories)
        for k, cutpoint in enumerate(np.moveaxis(context.cutpoints, -1, 0)):
            lower = np.where(y == values[k + 1], cutpoint, lower)
            upper = np.where(y == values[k], cutpoint, upper)
        return lower, upper

    def observe(self, latent: np.ndarray, context: Context) -> np.ndarray:
        """Return the value of the category that holds W."""
        passed = sum(latent > cutpoint for cutpoint in np.moveaxis(context.cutpoints, -1, 0))
        return np.array(list(self.categories))[passed]

    def expected(self, mean: np.ndarray, sd: np.ndarray | float, context: Context) -> np.ndarray:
        """Return the lowest value plus each step up times the probability of taking it."""
        values = np.array(list(self.categories))
        steps = zip(np.diff(values), np.moveaxis(context.cutpoints, -1, 0), strict=True)
        return values[0] + sum(step * ndtr((mean - cutpoint) / sd) for step, cutpoint in steps)

    def probabilities(
        self, mean: np.ndarray, sd: np.ndarray | float, context: Context
    ) -> np.ndarray:
        """Return each category's probability, along a new last axis."""
        z = (context.cutpoints - np.expand_dims(mean, -1)) / np.expand_dims(sd, -1)
        return _differences(z > 0, ndtr(-np.abs(z)))


@dataclass(frozen=True)
class LogisticNoise(Law):
    """The law of categories whose W is eta plus logistic noise."""

    family: _Categorical

    ratio = ODDS
    saturates = True

    def __post_init__(self) -> None:
        vars(self).update(is_share=self.family.success is not None)

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return each category's number. Of two, that counts the successes in one trial."""
        kernel = "ordinal_logit" if self.family.n_cutpoints > 1 else "binomial_logit"
        return kernel, self.family.codes(y), 1.0

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return the log odds of two categories, or else 0; and the unit that makes it a probit."""
        share = (self.family.codes(y).sum() + 0.5) / (len(y) + 1)
        return 0.0 if self.family.n_cutpoints > 1 else logit(share), LOGISTIC_SD

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return the lowest value plus each step up times the probability of taking it."""
        values = np.array(list(self.family.categories))
        steps = zip(np.diff(values), np.moveaxis(context.cutpoints, -1, 0), strict=True)
        return values[0] + sum(step * logistic_mean(eta - at, variance) for step, at in steps)

    def chances(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return each category's probability."""
        z = context.cutpoints - np.expand_dims(eta, -1)
        return _differences(z > 0, logistic_mean(-abs(z), np.expand_dims(variance, -1)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the log probability of each value's category."""
        lower, upper = self.family.bounds(y, context)
        return log_expit(upper - eta) + log_expit(eta - lower) + np.log(-np.expm1(lower - upper))

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the probability of a lower category."""
        return expit(self.family.bounds(y, context)[0] - eta)

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return random categories."""
        return self.family.observe(rng.logistic(eta), context)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return that of the logistic distribution."""
        return LOGISTIC_SD**2


def _differences(above: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Return the masses between cutpoints, given which are above the median and each smaller tail.

    A distribution function is kept as a whole number plus a tail, so small masses stay precise.
    """
    tails = np.diff(np.where(above, -tail, tail), prepend=0.0, append=0.0)
    return np.diff(above, prepend=False, append=True) + tails


@dataclass(frozen=True, repr=False)
class Binary(_Categorical):
    """A yes-or-no response, Y = 1 where W > 0.

    Parameters
    ----------
    event : str or number, optional
        The label that counts as 1. Without it the values must be 1/0, yes/no or true/false.
    link : {"probit", "logit"}
        The noise of W is standard normal, or logistic. With "logit" the coefficients are log odds
        ratios, for a given subject.
    """

    event: str | float | None = None
    link: str = field(default="probit", metadata={"quiet": True})

    name = "binary"
    wording = "a Bernoulli distribution and the {0.link} link"

    def __post_init__(self) -> None:
        choice("link", self.link, LINKS)
        if self.event is not None:
            self._store(event=_label(self.event))

    @property
    def categories(self) -> dict[float, Any]:
        """The values 0 and 1."""
        return {0.0: 0, 1.0: 1}

    @property
    def success(self) -> Any:
        """The event."""
        return 1 if self.event is None else self.event

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return 1 for the event and 0 for the other label."""
        keys, position = _distinct(values)
        if self.event is None:
            typed = np.asarray(values, object)[np.unique(position, return_index=True)[1][:2]]
            labels = [int(x) if isinstance(x, float) and x % 1 == 0 else plain(x) for x in typed]
            calls = [f"fdmix.Binary(event={x!r})" for x in labels]
            choices = " or ".join(calls) if len(keys) == 2 else "fdmix.Binary(event=...)"
            reason = (
                "is not 1/0, yes/no or true/false. For two other labels name the event, with "
                f"{choices}; for more use the family 'ordinal'."
            )
            return _translate(values, _YES_NO, reason)
        event = _key(self.event)
        if event not in keys and len(keys) > 1:
            raise InvalidValue(f"event={self.event!r} is not among the values {keys[:10]}.")
        counts = np.bincount(position) * np.array([key != event for key in keys])
        table = {keys[int(np.argmax(counts))]: 0.0, event: 1.0} if keys else {}
        reason = "is a third label, but a binary response has two. Correct it, or use 'ordinal'."
        return _translate(values, table, reason)


@dataclass(frozen=True, repr=False)
class Ordinal(_Categorical):
    """Ordered categories, split by cutpoints of W: a cumulative probit or logit.

    The first cutpoint is 0 and the others are learned. Levels that are increasing numbers are
    stored in `y` as they are; other levels are stored as their positions 0, 1, 2, ... Expected
    values are on that scale.

    Parameters
    ----------
    levels : sequence of str or numbers, optional
        From lowest to highest. By default, the distinct numbers in the data.
    link : {"probit", "logit"}
        With "logit" the coefficients are log odds ratios of a higher level, for a given subject.
    """

    levels: Sequence[str | float] | None = None
    link: str = field(default="probit", metadata={"quiet": True})

    name = "ordinal"
    wording = "a cumulative {0.link} model"

    def __post_init__(self) -> None:
        choice("link", self.link, LINKS)
        if self.levels is None:
            return
        if isinstance(self.levels, str | set | frozenset) or not np.iterable(self.levels):
            raise TypeError(f"levels must be a list, lowest first, not {self.levels!r}.")
        levels = tuple(_label(level) for level in self.levels)
        if not 2 <= len(levels) <= MAX_LEVELS:
            raise ValueError(
                f"An ordinal response needs from 2 to {MAX_LEVELS} levels, not {len(levels)}. "
                "A constant one cannot be fitted; for many levels use 'gaussian' or 'count'."
            )
        if len({_key(level) for level in levels}) < len(levels):
            raise ValueError(f"levels={list(levels)} repeats a level, letter case aside.")
        self._store(levels=levels)

    @property
    def categories(self) -> dict[float, Any]:
        """Each value of y with its level."""
        levels: Sequence[Any] = self.levels or ()
        numbers = not any(isinstance(level, str) for level in levels)
        if numbers and all(low < high for low, high in itertools.pairwise(levels)):
            return {float(level): level for level in levels}
        return {float(position): level for position, level in enumerate(levels)}

    def resolve(self, values: np.ndarray) -> Self:
        """Take the distinct numbers in `values` as the levels, unless levels were given."""
        if self.levels is not None:
            return self
        keys, position = _distinct(values)
        numbers = [key for key in keys if isinstance(key, float) and np.isfinite(key)]
        reason = (
            "is not a number, so the order of the levels is unknown. Give it, as in "
            "fdmix.Ordinal(levels=['low', 'medium', 'high'])."
        )
        if len(numbers) < len(keys):
            refuse(values, np.array([key not in numbers for key in keys])[position], reason)
        try:
            return replace(self, levels=[int(x) if x % 1 == 0 else x for x in sorted(numbers)])
        except ValueError as error:
            raise InvalidValue(str(error)) from None

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the value of y that stands for each level."""
        table = {_key(level): y for y, level in self.categories.items()}
        reason = f"is not among the levels {list(self.levels or ())}. Correct it, or add the level."
        return _translate(values, table, reason)
