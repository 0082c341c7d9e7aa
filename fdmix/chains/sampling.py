"""How many chains to run, for how long, and from which seed."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np

from fdmix.specs import whole

_SEED_BITS = 63  # fits a signed 64-bit attribute
_LIMITS = {"draws": (1, 10**9), "tune": (0, 10**9), "chains": (1, 1024), "thin": (1, 10**6)}
_DRAWS, _TUNE = 1000, 150
_LEAST_CEILING, _DRAWS_PER_ESS = 2000, 40
_FIRST_CHECK, _CHECK_GROWTH = 50, 1.2


@dataclass(frozen=True)
class Sampling:
    """The arguments of `fdmix.fit` that describe the chains.

    Attributes
    ----------
    draws, tune : int
        Given as None, they are settled to numbers. With `ess`, `draws` is a ceiling.
    seed : int
        Given as None, a whole number, a Generator or a SeedSequence, and settled to a number.
    ess : int, optional
        The bulk ESS at which to stop.
    any_seed : bool
        Whether no seed was given, so that a checkpoint's own will do.
    """

    draws: Any = None
    tune: Any = None
    chains: int = 4
    thin: int = 1
    seed: Any = None
    ess: int | None = None
    any_seed: bool = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        draws = _DRAWS
        if self.ess is not None:
            object.__setattr__(self, "ess", whole("ess", self.ess, 1, 10**7))
            chains = whole("chains", self.chains, *_LIMITS["chains"])
            draws = max(math.ceil(_DRAWS_PER_ESS * self.ess / chains), _LEAST_CEILING)
        for name, default in {"draws": draws, "tune": _TUNE}.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        for name, (least, most) in _LIMITS.items():
            object.__setattr__(self, name, whole(name, getattr(self, name), least, most))
        object.__setattr__(self, "any_seed", self.seed is None)
        object.__setattr__(self, "seed", _settle(self.seed))

    @property
    def likely_draws(self) -> int:
        """How many draws per chain to plan for."""
        if self.ess is None:
            return self.draws
        return min(self.draws, max(_DRAWS, 4 * self.ess // self.chains))

    def next_check(self, n_draws: int) -> int:
        """Return the first number of draws per chain, from `n_draws` on, at which to stop or judge.

        The checks fall on the same counts in every run, so that no scheduler changes a result.
        """
        check = self.draws if self.ess is None else _FIRST_CHECK
        while check < n_draws:
            check = 2 * math.ceil(check * _CHECK_GROWTH / 2)  # R-hat halves each chain
        return min(check, self.draws)

    def to_dict(self) -> dict[str, int]:
        """Return the settings as plain values that JSON can hold."""
        values = {name: getattr(self, name) for name in (*_LIMITS, "seed", "ess")}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_dict(cls, values: Mapping[str, int]) -> Self:
        """Rebuild what `to_dict` described."""
        return cls(**values)


def _settle(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**_SEED_BITS))
    if not isinstance(seed, Integral):
        raise TypeError(
            "seed must be None, a whole number, a numpy.random.Generator or a SeedSequence, "
            f"not {seed!r}."
        )
    return whole("seed", seed, 0)
