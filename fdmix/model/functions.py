"""The functions psi of each response, and the place of their coefficients in alpha."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdmix.bases import Basis, FixedBasis
from fdmix.geometry import domains
from fdmix.geometry.domains import Domain
from fdmix.geometry.interpolation import interpolated
from fdmix.specs import from_dict, plain


@dataclass(frozen=True)
class Functions:
    """The functions whose random combination is a subject's curve of one response.

    Attributes
    ----------
    basis : Basis
    domain : Domain
    first : int
        The position in alpha of the basis's first coefficient.
    intercept : int or None
        The position in alpha of the subject's intercept.
    table : (array (t,), array (t, function)) or None
        Estimated functions on their grid, in the response's latent units.
    once : bool
        Whether they are a scalar's one constant.
    guides : array (guide, function) or None
        Curves that the prior of Sigma favours, whose mean squares add up to 1.
    """

    basis: Basis
    domain: Domain
    first: int
    intercept: int | None
    table: tuple[np.ndarray, np.ndarray] | None = None
    once: bool = False
    guides: np.ndarray | None = None

    @cached_property
    def size(self) -> int:
        """The number of functions, without the intercept."""
        return self.basis_values(np.array(self.domain)).shape[1]

    @property
    def columns(self) -> np.ndarray:
        """The positions in alpha of the intercept, if any, and the functions."""
        own = np.arange(self.first, self.first + self.size)
        return own if self.intercept is None else np.append(self.intercept, own)

    @property
    def carries_units(self) -> np.ndarray:
        """Whether each of `columns` is in the response's units; FPCA's scores have none."""
        return (self.columns < self.first) | (self.table is None)

    def evaluate(self, t: np.ndarray, *, intercept: bool = True) -> np.ndarray:
        """Return (t, column); `intercept=False` makes the intercept's column 0."""
        values = self.basis_values(t)
        if self.intercept is None:
            return values
        return np.column_stack([np.full(len(t), float(intercept)), values])

    def basis_values(self, t: np.ndarray) -> np.ndarray:
        """Return (t, function), without the intercept."""
        if self.table is None:
            assert isinstance(self.basis, FixedBasis)
            return self.basis.evaluate(t, self.domain)
        return interpolated(*self.table, t)

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Return at which locations, of any shape, the response has a curve."""
        if isinstance(self.basis, FixedBasis):
            return self.basis.covers(t.ravel(), self.domain).reshape(t.shape)
        return domains.inside(t, self.domain)

    def to_dict(self) -> dict[str, Any]:
        """Return the functions as plain values that JSON can hold."""
        values = {name: plain(getattr(self, name)) for name in ("basis", "first", "intercept")}
        table = self.table and [domains.stored(self.table[0]), plain(self.table[1])]
        values |= {"domain": domains.stored(self.domain), "table": table}
        values |= {} if self.guides is None else {"guides": plain(self.guides)}
        return values | {"once": True} if self.once else values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        basis, table = from_dict(values["basis"]), values["table"]
        if not isinstance(basis, FixedBasis):
            table = domains.restored(table[0]), np.array(table[1], float)
        start, stop = domains.restored(values["domain"]).tolist()
        place = values["first"], values["intercept"]
        guides = np.array(values["guides"], float) if "guides" in values else None
        return cls(basis, (start, stop), *place, table, values.get("once", False), guides)


@dataclass(frozen=True)
class Curve:
    """All functions of one response: the subjects', and those of levels that have their own.

    A subject's *curve coefficients* are its alpha, padded with zeros, plus each of its groups'
    gamma in the columns of that level.

    Attributes
    ----------
    terms : tuple of (int, Functions)
        Each with the column from which it counts.
    """

    terms: tuple[tuple[int, Functions], ...]

    @property
    def columns(self) -> np.ndarray:
        """The positions among the curve coefficients."""
        return np.concatenate([first + own.columns for first, own in self.terms])

    @property
    def carries_units(self) -> np.ndarray:
        """As for `Functions`."""
        return np.concatenate([own.carries_units for _, own in self.terms])

    def evaluate(self, t: np.ndarray, *, intercept: bool = True) -> np.ndarray:
        """Return (t, column), as `Functions` does."""
        return np.hstack([own.evaluate(t, intercept=intercept) for _, own in self.terms])
