"""Bases for the subjects' curves, the paper's psi."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
from scipy import interpolate

from fdmix.specs import Spec, choice, positive, share, whole

MAX_BASIS = 200
Domain = tuple[float, float]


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
        The number of functions, at least 4. The paper's 6 breaks are 8 functions.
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
        The highest power: 1 is a random intercept and slope.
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
class FPCA(Basis):
    """Estimated eigenfunctions, each times the square root of its eigenvalue.

    In a joint model all responses share one set of scores. The options are those of `fdmix.fpca`.

    Parameters
    ----------
    pve : float
        The share of variance that the components must explain together, the paper's P1.
    min_share : float, optional
        Go on until a component explains less than this share, the paper's P2.
    n_components : int, optional
        Overrides both thresholds.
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
