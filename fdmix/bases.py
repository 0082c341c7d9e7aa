"""Bases for the subjects' curves, the paper's psi."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
from scipy import interpolate

from fdmix.geometry import domains
from fdmix.geometry.domains import Domain
from fdmix.specs import Spec, choice, positive, share, whole

MAX_BASIS = 200
_TOUCHED = 0.01  # the least that a product of B-splines must reach at some point, to be kept
_COVERED = 0.5  # of the sum of all products, which is 1


@dataclass(frozen=True, repr=False)
class Basis(Spec):
    """A choice of functions whose random combinations are the subjects' curves."""


@dataclass(frozen=True, repr=False)
class FixedBasis(Basis, ABC):
    """A basis that the range of t determines."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @property
    def cycle(self) -> float | None:
        """The period after which the functions repeat, if they do."""
        return None

    @abstractmethod
    def evaluate(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return the functions (t, basis), where `domain` is the range of the data's t."""

    def resolve(self, locations: np.ndarray) -> Self:
        """Return the basis with its open options settled by the sorted, distinct `locations`."""
        return self

    def covers(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return at which locations the functions can stand for a curve."""
        return domains.inside(t, domain)

    def __mul__(self, other: "FixedBasis") -> "Tensor":
        """Return a surface's basis, with `self` along its first axis and `other` along the next."""
        return Tensor(self, other)

    def _require(self, locations: np.ndarray, least: int) -> None:
        if len(locations) < least:
            raise ValueError(
                f"{self!r} needs at least {least} distinct locations, but t has {len(locations)}. "
                f"Use basis=fdmix.Polynomial(degree={len(locations) - 1}), or the default basis."
            )


@dataclass(frozen=True, repr=False)
class BSpline(FixedBasis):
    """Cubic B-splines, unnormalised, with equally spaced knots over the range of t.

    Parameters
    ----------
    n_basis : int
        The number of functions, at least 4. The paper's 6 breaks are 8 functions. A surface has
        that many along each axis; `BSpline(10) * BSpline(5)` gives each axis its own.
    periodic : bool
        Whether curves repeat, joining smoothly at the ends.
    period : float, optional
        In the units of t, or days for dates. By default the range of t, plus one step if the
        locations are equally spaced: 24 for the hours 0 to 23.
    """

    n_basis: int = 8
    _: KW_ONLY
    periodic: bool = False
    period: float | None = None

    def __post_init__(self) -> None:
        self._store(
            n_basis=whole("n_basis", self.n_basis, 4, MAX_BASIS),
            periodic=choice("periodic", self.periodic, (False, True)),
        )
        if self.period is not None:
            self._store(period=positive("period", self.period), periodic=True)

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.n_basis

    @property
    def cycle(self) -> float | None:
        """The period, if any."""
        return self.period

    def resolve(self, locations: np.ndarray) -> Self:
        """Check that the locations determine a cubic, and settle the period."""
        self._require(locations, 4)
        return replace(self, period=self.period or _period(locations)) if self.periodic else self

    def evaluate(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return the functions (t, basis)."""
        n = self.n_basis
        if self.period is None:
            knots = np.clip(np.arange(-3, n + 1) / (n - 3), 0, 1)
            return interpolate.BSpline(knots, np.eye(n), 3)(_unit(t, domain))
        wrapped = np.eye(n)[np.arange(n + 3) % n]
        phase = _phase(t, domain, self.period) % 1
        return interpolate.BSpline(np.arange(-3, n + 4) / n, wrapped, 3)(phase)


@dataclass(frozen=True, repr=False)
class Fourier(FixedBasis):
    """A constant, then a sine and a cosine of each frequency, each of mean square 1.

    Parameters
    ----------
    n_basis : int
        The number of functions. An odd number ends on a complete pair.
    period : float, optional
        As for `BSpline`.
    """

    n_basis: int = 7
    _: KW_ONLY
    period: float | None = None

    def __post_init__(self) -> None:
        self._store(n_basis=whole("n_basis", self.n_basis, 1, MAX_BASIS))
        if self.period is not None:
            self._store(period=positive("period", self.period))

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.n_basis

    @property
    def cycle(self) -> float | None:
        """The period."""
        return self.period

    def resolve(self, locations: np.ndarray) -> Self:
        """Settle the period."""
        self._require(locations, 2)
        return replace(self, period=self.period or _period(locations))

    def evaluate(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return the functions (t, basis)."""
        k = np.arange(self.n_basis)
        phase = _phase(t, domain, self.period or domain[1] - domain[0])
        angle = 2 * np.pi * np.outer(phase, (k + 1) // 2)
        return np.where(k % 2, np.sin(angle), np.cos(angle)) * np.where(k, np.sqrt(2), 1)


@dataclass(frozen=True, repr=False)
class Polynomial(FixedBasis):
    """Legendre polynomials over the range of t, each of mean square 1.

    Parameters
    ----------
    degree : int
        The highest power: 1 is a random intercept and slope. On a surface, the total power.
    """

    degree: int = 3

    def __post_init__(self) -> None:
        self._store(degree=whole("degree", self.degree, 0, 30))

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.degree + 1

    def resolve(self, locations: np.ndarray) -> Self:
        """Check that the locations determine the polynomial."""
        self._require(locations, self.size)
        return self

    def evaluate(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return the functions (t, basis)."""
        values = np.polynomial.legendre.legvander(2 * _unit(t, domain) - 1, self.degree)
        return values * np.sqrt(2 * np.arange(self.size) + 1)


@dataclass(frozen=True, repr=False)
class Tensor(FixedBasis):
    """Products of one basis along each axis of a surface.

    Attributes
    ----------
    first, second : FixedBasis
    kept : tuple of int, optional
        The products in use, numbered with those of `second` running fastest; by default all.
    given : FixedBasis, optional
        The one basis that the user chose for both axes.
    """

    first: FixedBasis
    second: FixedBasis
    kept: tuple[int, ...] | None = None
    given: FixedBasis | None = None

    def __post_init__(self) -> None:
        for own in self.margins:
            if not isinstance(own, FixedBasis) or isinstance(own, Tensor):
                raise TypeError(
                    "A product takes one basis for each of a surface's two axes, as in "
                    f"fdmix.BSpline(8) * fdmix.Fourier(5), not {own!r}."
                )
        if self.kept is not None:
            most = self.first.size * self.second.size - 1
            self._store(kept=tuple(whole("a product", k, 0, most) for k in self.kept))

    def __repr__(self) -> str:
        return repr(self.given) if self.given else f"{self.first!r} * {self.second!r}"

    @classmethod
    def of(cls, basis: FixedBasis, points: np.ndarray, domain: Domain) -> "Tensor":
        """Return what a basis means on a surface, without the products that no point touches."""
        along = [np.unique(x) for x in domains.parts(points)]
        if isinstance(basis, Tensor) and basis.given is None:
            whole_ = cls(basis.first.resolve(along[0]), basis.second.resolve(along[1]))
            return whole_._touching(points, domain)
        basis = basis.given if isinstance(basis, Tensor) and basis.given else basis
        if isinstance(basis, Polynomial):
            first, second = (Polynomial(min(basis.size, len(x)) - 1) for x in along)
            total = np.add.outer(np.arange(first.size), np.arange(second.size))
            return cls(first, second, tuple(np.flatnonzero(total <= basis.degree)), basis)
        if not isinstance(basis, BSpline) or basis.periodic:
            raise ValueError(
                f"On a surface, {basis!r} must be told which axis repeats. Give each axis its "
                f"basis, as in basis=fdmix.{basis!r} * fdmix.BSpline(6)."
            )
        first_, second_ = (of_size(min(basis.size, len(x))) for x in along)
        return cls(first_, second_, None, basis)._touching(points, domain)

    @property
    def margins(self) -> tuple[FixedBasis, FixedBasis]:
        """The basis along each axis."""
        return self.first, self.second

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Which function of each margin the products have."""
        every = np.arange(self.first.size * self.second.size)
        return np.divmod(every if self.kept is None else np.array(self.kept), self.second.size)

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.pairs[0])

    @property
    def cycle(self) -> float | None:
        """A period of either axis."""
        return self.first.cycle or self.second.cycle

    def resolve(self, locations: np.ndarray) -> Self:
        """Refuse a line."""
        raise ValueError(
            f"The basis {self!r} is for a surface, but the data have one column of locations. "
            f"Use basis=fdmix.{self.first!r}, or read the data with t=['x', 'y']."
        )

    def evaluate(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return the functions (t, basis). B-splines still add up to 1 where some are left out."""
        values = self._products(t, domain)
        if self._is_local and self.kept is not None:
            values /= values.sum(axis=1, keepdims=True).clip(_COVERED)
        return values

    def covers(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """Return which points lie where the B-splines that are kept outweigh the others."""
        result = domains.inside(t, domain)
        if self._is_local and self.kept is not None:
            distinct, place = np.unique(t, return_inverse=True)
            result &= (self._products(distinct, domain).sum(axis=1) >= _COVERED)[place]
        return result

    @property
    def _is_local(self) -> bool:
        return all(isinstance(own, BSpline) for own in self.margins)

    def _along_axes(self, t: np.ndarray, domain: Domain) -> list[np.ndarray]:
        each = zip(self.margins, domains.parts(t), domains.parts(domain), strict=True)
        return [own.evaluate(x, (low, high)) for own, x, (low, high) in each]

    def _products(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        (first, second), (i, j) = self._along_axes(t, domain), self.pairs
        return first[:, i] * second[:, j]

    def _touching(self, points: np.ndarray, domain: Domain) -> "Tensor":
        if self.size > 4 * MAX_BASIS:
            raise ValueError(
                f"On a surface, {self!r} makes {self.size:,} functions, over the limit of "
                f"{MAX_BASIS}. Use at most fdmix.BSpline(14), or fewer for several responses."
            )
        if not self._is_local:
            return self
        first, second = self._along_axes(points, domain)
        peaks = [(x[x > 0, None] * second[x > 0]).max(axis=0, initial=0) for x in first.T]
        kept = np.flatnonzero(np.ravel(peaks) >= _TOUCHED)
        return self if len(kept) == self.size else replace(self, kept=tuple(kept))


def of_size(size: int) -> FixedBasis:
    """Return cubic B-splines, or a polynomial where they would be too many."""
    return BSpline(size) if size >= 4 else Polynomial(size - 1)


@dataclass(frozen=True, repr=False)
class FPCA(Basis):
    """Estimated eigenfunctions, each times the square root of its eigenvalue.

    In a joint model all responses share one set of scores. The options are those of `fdmix.fpca`.

    Parameters
    ----------
    pve : float
        The share of variance that the components must explain together, the paper's P1.
    min_share : float, optional
        Keep adding components until one explains less than this share, the paper's P2.
    n_components : int, optional
        How many components to keep, whatever `pve` and `min_share` say.
    method : {"exact", "linear"}
        The exact inversion of the moments, or the paper's linearisation.
    mean : str, optional
        Covariates to residualise on. By default, those of the model; "1" ignores them.
    standardize : bool
        Whether responses are put on a common scale before the decomposition.
    """

    pve: float = 0.99
    _: KW_ONLY
    min_share: float | None = None
    n_components: int | None = None
    method: str = "exact"
    mean: str | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        self._store(
            pve=share("pve", self.pve),
            method=choice("method", self.method, ("exact", "linear")),
            standardize=choice("standardize", self.standardize, (False, True)),
        )
        if self.min_share is not None:
            self._store(min_share=share("min_share", self.min_share))
        if self.n_components is not None:
            self._store(n_components=whole("n_components", self.n_components, 1, MAX_BASIS))
        if not isinstance(self.mean, str | None):
            raise TypeError(f"mean must be a formula such as 'age + sex', not {self.mean!r}.")


def _unit(t: np.ndarray, domain: Domain) -> np.ndarray:
    return np.clip(_phase(t, domain, (domain[1] - domain[0]) or 1.0), 0, 1)


def _phase(t: np.ndarray, domain: Domain, period: float) -> np.ndarray:
    return (np.asarray(t, dtype=float) - domain[0]) / period


def _period(locations: np.ndarray) -> float:
    steps = np.diff(locations)
    equally_spaced = np.allclose(steps / steps.min(), np.round(steps / steps.min()), 0, 1e-3)
    return float(locations[-1] - locations[0] + (steps.min() if equally_spaced else 0))
