"""The functions psi of each response, and the place of their coefficients in alpha."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdmix.bases import Basis, FixedBasis
from fdmix.geometry import domains
from fdmix.geometry.domains import Domain
from fdmix.geometry.interpolation import interpolated
from fdmix.model.cells import Cells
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

    def nodes(self, count: int) -> np.ndarray:
        """Return the middles of `count` equal cells along each axis, where it has a curve."""
        t = domains.lattice(self.domain, (np.arange(count) + 0.5) / count)
        return t[self.covers(t)]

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
    terms : tuple of (int, Functions, int)
        Each with the column from which it counts, and its multiplier: 0 but for a slope.
    """

    terms: tuple[tuple[int, Functions, int], ...]

    @property
    def columns(self) -> np.ndarray:
        """The positions among the curve coefficients."""
        return np.concatenate([first + own.columns for first, own, _ in self.terms])

    @property
    def carries_units(self) -> np.ndarray:
        """As for `Functions`."""
        return np.concatenate([own.carries_units for _, own, _ in self.terms])

    @cached_property
    def multiplier(self) -> np.ndarray:
        """That of each of `columns`."""
        return np.concatenate([np.full(len(own.columns), k) for _, own, k in self.terms])

    def evaluate(
        self, t: np.ndarray, multipliers: np.ndarray | None = None, *, intercept: bool = True
    ) -> np.ndarray:
        """Return (t, column), times `multipliers` (t, multiplier), which by default are all 1."""
        values = np.hstack([own.evaluate(t, intercept=intercept) for _, own, _ in self.terms])
        return values if multipliers is None else values * multipliers[:, self.multiplier]

    def at_centre(self, t: np.ndarray) -> np.ndarray:
        """Return (t, column) at the average of every slope's covariate."""
        return self.evaluate(t) * (self.multiplier == 0)

    def of(self, cells: Cells) -> np.ndarray:
        """Return (cell, column)."""
        if cells.psi is not None:
            return cells.psi[cells.design_row]
        return self.evaluate(cells.t, cells.multipliers)

    def variance_at(self, sigma: np.ndarray, t: Any) -> Callable[[np.ndarray | None], np.ndarray]:
        """Return what gives the variance ([cell,] draw) at one location, from any multipliers.

        `sigma` (draw, column, column) is that of its own columns.
        """
        psi = self.evaluate(np.array([t]))[0]
        used = np.unique(self.multiplier)
        terms = psi[:, None] * (self.multiplier[:, None] == used)
        moments = (terms.T @ sigma @ terms).reshape(len(sigma), -1).T

        def variance(multipliers: np.ndarray | None) -> np.ndarray:
            if multipliers is None:
                return moments[0]
            x = multipliers[:, used]
            return ((x[:, :, None] * x[:, None]).reshape(len(x), -1) @ moments).clip(0)

        return variance

    def variances(self, sigma: np.ndarray, cells: Cells) -> np.ndarray:
        """Return the variance (cell, draw) at some cells, given a few draws of the whole Sigma."""
        example, position = cells.points()
        psi, own = self.of(cells[example]), sigma[:, self.columns[:, None], self.columns]
        return np.transpose([np.sum(psi @ draw * psi, axis=1) for draw in own])[position]
