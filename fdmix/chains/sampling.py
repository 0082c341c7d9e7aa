"""How many chains to run, for how long, and from which seed."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np

from fdmix.specs import whole

_SEED_BITS = 63  # fits a signed 64-bit attribute
_LIMITS = {"draws": (1, 10**9), "tune": (0, 10**9), "chains": (1, 1024), "thin": (1, 10**6)}


@dataclass(frozen=True)
class Sampling:
    """The arguments of `fdmix.fit` that describe the chains.

    Attributes
    ----------
    seed : int
        Given as None, a whole number, a Generator or a SeedSequence, and settled to a number.
    any_seed : bool
        Whether no seed was given, so that a checkpoint's own will do.
    """

    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    thin: int = 1
    seed: Any = None
    any_seed: bool = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            object.__setattr__(self, name, whole(name, getattr(self, name), least, most))
        object.__setattr__(self, "any_seed", self.seed is None)
        object.__setattr__(self, "seed", _settle(self.seed))

    def to_dict(self) -> dict[str, int]:
        """Return the settings as plain values that JSON can hold."""
        return {name: getattr(self, name) for name in (*_LIMITS, "seed")}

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
