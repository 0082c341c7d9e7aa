"""The functions of a formula that learn a state from the data: knots, levels or centring."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import interpolate

from fdmix.bases import BSpline
from fdmix.formula.levels import Levels, State
from fdmix.formula.smooth import periodic_columns, smooth_columns, surface_columns
from fdmix.geometry import domains
from fdmix.specs import choice, finite, positive, whole

MAX_DF = 150
_CYCLIC_DF = 6
_MOST_ALONG = 24  # splines along an axis of a surface
Span = tuple[float, float]


@dataclass(frozen=True)
class Transform(ABC):
    """Columns computed from numbers. The fields are the options that a formula may give."""

    nests: ClassVar[bool] = False

    @property
    def spans_intercept(self) -> bool:
        """Whether the columns add up to a constant."""
        return False

    @abstractmethod
    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the state, for values `x` whose possible range is `span`."""

    @abstractmethod
    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the columns (row, column)."""

    def covers(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return which values lie where the columns are defined."""
        return np.ones(len(x), dtype=bool)

    def guessed_period(self, state: State) -> float | None:
        """Return the period, if there is one and the data alone have set it."""
        return None

    def names(self, state: State) -> list[str]:
        """Return what follows the label in each column's name."""
        for key, values in state.items():
            if len([finite(key, value) for value in values]) > 2 * MAX_DF:
                raise ValueError(f"has too many {key}.")
        size = self.apply(np.empty(0), state).shape[1]
        return [""] if self.nests else [str(k + 1) for k in range(size)]


@dataclass(frozen=True)
class Center(Transform):
    """`center(x)`: x less its mean over the observations."""

    nests = True

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the mean."""
        return {"moments": [float(x.mean()), 1.0]}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the one column."""
        mean, sd = state["moments"]
        return (x[:, None] - mean) / positive("its standard deviation", sd)


@dataclass(frozen=True)
class Scale(Center):
    """`scale(x)`: x centred, over its standard deviation."""

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the mean and the standard deviation."""
        if x.min() == x.max():
            raise ValueError(f"is constant at {x[0]:g}. Remove it from the formula.")
        return {"moments": [float(x.mean()), float(x.std(ddof=1))]}


@dataclass(frozen=True)
class Poly(Transform):
    """`poly(x, degree)`: polynomials orthonormal over the observations, or plain powers."""

    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        whole("degree", self.degree, 1, 20)
        choice("raw", self.raw, (False, True))

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the coefficients of the three-term recurrence."""
        _require_distinct(x, self.degree + 1)
        alpha, norms = list[float](), [float(len(x))]
        for _ in range(self.degree):
            last = self._monic(x, alpha, norms)[-1]
            alpha.append(float(np.sum(x * last**2) / norms[-1]))
            norms.append(float(np.sum(self._monic(x, alpha, norms)[-1] ** 2)))
        return {"alpha": alpha, "norms2": norms}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the polynomials of degree 1 and up."""
        powers = range(1, self.degree + 1)
        norms = [positive("norm", value) for value in state["norms2"]]
        if self.raw:
            return np.column_stack([np.power(x, k) for k in powers])
        monic = self._monic(x, state["alpha"][: self.degree], norms)
        return np.column_stack([monic[k] / np.sqrt(norms[k]) for k in powers])

    @staticmethod
    def _monic(x: np.ndarray, alpha: list[float], norms: list[float]) -> list[np.ndarray]:
        """Return p_0 = 1, ..., where p_k+1 = (x - alpha_k) p_k - norm_k / norm_k-1 p_k-1."""
        columns = [np.ones(len(x))]
        for k, centre in enumerate(alpha):
            before = norms[k] / norms[k - 1] * columns[k - 1] if k else 0
            columns.append((x - centre) * columns[k] - before)
        return columns


@dataclass(frozen=True)
class _Spline(Transform):
    df: int | None = None
    _: KW_ONLY
    lower_bound: float | None = None
    upper_bound: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            whole("df", self.df, 1, MAX_DF)
        for name in ("lower_bound", "upper_bound"):
            if getattr(self, name) is not None:
                finite(name, getattr(self, name))

    def _ends(self, span: Span) -> list[float]:
        given = (self.lower_bound, self.upper_bound)
        return [float(span[k] if given[k] is None else given[k] or 0) for k in (0, 1)]

    def covers(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return which values lie between the bounds; a cyclic spline covers all."""
        ends = state.get("knots") or state["range"]
        return self.repeats | ~_outside(x, ends[0], ends[-1])

    @property
    def repeats(self) -> bool:
        """Whether the spline is periodic."""
        return False

    def _inside(self, x: np.ndarray, knots: Sequence[float]) -> np.ndarray:
        """Return `x`, which may pass the outer knots by rounding error only."""
        lower, upper = knots[0], knots[-1]
        if len(knots) < 2 or (np.diff(knots) < 0).any() or lower == upper:
            raise ValueError(f"needs increasing knots within its bounds, not {list(knots)}.")
        outside = _outside(x, lower, upper)
        if outside.any():
            raise ValueError(
                f"is defined from {lower:g} to {upper:g}, and {x[outside][0]:g} is outside that "
                "range. Stay within it, or fit with a wider lower_bound and upper_bound."
            )
        return np.clip(x, lower, upper)


@dataclass(frozen=True, kw_only=True)
class _RegressionSpline(_Spline):
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.knots is not None:
            whole("the number of knots", len([finite("a knot", k) for k in self.knots]), 0, MAX_DF)
            if self.df is not None:
                raise ValueError("give df or knots, not both")

    def _knots(self, x: np.ndarray, span: Span, least_df: int) -> list[float]:
        """Return the outer knots around the inner ones, by default at quantiles of `x`."""
        lower, upper = self._ends(span)
        if self.knots is not None:
            return [lower, *sorted(map(float, self.knots)), upper]
        df = self.df or least_df
        if df < least_df:
            raise ValueError(f"needs df of at least {least_df}.")
        _require_distinct(x, max(df, 2))
        return [lower, *np.quantile(x, np.linspace(0, 1, df - least_df + 2)[1:-1]).tolist(), upper]


@dataclass(frozen=True, kw_only=True)
class BasisSpline(_RegressionSpline):
    """`bs(x, df)`: B-splines, without the first unless `include_intercept`."""

    degree: int = 3
    include_intercept: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("degree", self.degree, 0, 5)
        choice("include_intercept", self.include_intercept, (False, True))

    @property
    def spans_intercept(self) -> bool:
        """Whether the first B-spline is kept."""
        return self.include_intercept

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the knots."""
        return {"knots": self._knots(x, span, self.degree + self.include_intercept)}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the B-splines."""
        x = self._inside(x, state["knots"])
        knots = np.pad(state["knots"], self.degree, mode="edge")
        splines = interpolate.BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)
        return splines(x)[:, 0 if self.include_intercept else 1 :]


@dataclass(frozen=True, kw_only=True)
class NaturalSpline(_RegressionSpline):
    """`cr(x, df)`: natural cubic splines, each 1 at its own knot and 0 at the others."""

    constraints: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.constraints is not None:
            choice("constraints", self.constraints, ("center",))

    @property
    def spans_intercept(self) -> bool:
        """Whether the splines are left uncentred."""
        return not self.constraints

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the knots, and the splines' means."""
        distinct, counts = np.unique(x, return_counts=True)
        knots = self._knots(distinct, span, 2 - self.repeats - bool(self.constraints))
        return {
            "knots": knots,
            "means": (counts @ self._cardinal(distinct, knots) / len(x)).tolist(),
        }

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the splines."""
        columns = self._cardinal(x, state["knots"])
        return (columns - state["means"])[:, 1:] if self.constraints else columns

    def _cardinal(self, x: np.ndarray, knots: Sequence[float]) -> np.ndarray:
        size = len(knots) - self.repeats
        x = x if self.repeats else self._inside(x, knots)
        heights = np.eye(size)[np.arange(len(knots)) % size]
        ends = "periodic" if self.repeats else "natural"
        return interpolate.CubicSpline(knots, heights, bc_type=ends)(x)


@dataclass(frozen=True, kw_only=True)
class CyclicSpline(NaturalSpline):
    """`cc(x, df)`: as `cr`, but repeating after `period`, or with the two bounds as one point."""

    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is not None:
            positive("period", self.period)
            if self.upper_bound is not None:
                raise ValueError("give period or upper_bound, not both")

    @property
    def repeats(self) -> bool:
        """Always."""
        return True

    def guessed_period(self, state: State) -> float | None:
        """Return the distance between the bounds, unless the formula sets the upper one."""
        given = self.period or self.upper_bound is not None
        return None if given else state["knots"][-1] - state["knots"][0]

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the knots within one cycle, and the splines' means."""
        sized = self.df is not None or self.knots is not None
        if self.period is None and not sized:
            raise ValueError("needs the length of its cycle. Give period, as in period=12.")
        if self.period is None:
            return super().learn(x, span)
        lower = self._ends(span)[0]
        phase = np.round((x - lower) / self.period, 9) % 1
        if not sized:
            return replace(self, df=min(_CYCLIC_DF, len(np.unique(phase.round(9))))).learn(x, span)
        return super().learn(lower + self.period * np.round(phase, 9), (lower, lower + self.period))


@dataclass(frozen=True, kw_only=True)
class Smooth(_Spline):
    """`s(x)`: a penalised spline of at most `df` columns, none of them constant.

    On a surface, `s(t)` is smooth in both axes. Its state then has the range and the size of each.
    """

    periodic: bool = False
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("periodic", self.periodic, (False, True))
        if self.period is not None:
            positive("period", self.period)

    @property
    def repeats(self) -> bool:
        """Whether the smooth is periodic."""
        return bool(self.periodic or self.period)

    def n_unpenalised(self, state: State) -> int:
        """Return the number of leading columns that are free: a line per axis, unless periodic."""
        return 0 if self.repeats else len(state["range"]) // 2

    def covers(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return which values lie between the bounds."""
        if self.n_unpenalised(state) == 2:
            return domains.inside(x, _corners(state))
        return super().covers(x, state)

    def guessed_period(self, state: State) -> float | None:
        """Return the width of the range, if it is a period that the formula does not set."""
        guessed = self.periodic and not self.period and self.upper_bound is None
        return state["range"][1] - state["range"][0] if guessed and state["df"][0] else None

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the range, or one period, and the number of columns."""
        distinct, counts = np.unique(x, return_counts=True)
        if domains.is_plane(x):
            return self._learn_surface(distinct, span)
        # Values that several observations share tell a fine grid from scattered visits.
        generous = int(np.clip(round(3.2 * np.sqrt((counts >= 5).sum())), 10, 30))
        df = min(self.df or generous, len(distinct) - 1)
        lower, upper = self._ends(span)
        if df and self.repeats:
            locations = np.union1d(distinct, [lower, upper])
            cycle = self.period or BSpline(periodic=True).resolve(locations).period or 0
            upper = lower + cycle if self.period or self.upper_bound is None else upper
        return {"range": [lower, upper], "df": [df]}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the unpenalised column, if any, then the penalised ones, smoothest first."""
        if (df := whole("df", state["df"][0], 0, MAX_DF)) == 0:
            return np.empty((len(x), 0))
        if self.n_unpenalised(state) == 2:
            first, second = (whole("a size", n, 2, _MOST_ALONG) for n in state["df"][1:])
            return surface_columns(domains.to_unit(x + 0j, _corners(state)), df, (first, second))
        lower, upper = state["range"]
        width = positive("its range", upper - lower)
        if not self.repeats:
            return smooth_columns((self._inside(x, state["range"]) - lower) / width, df)
        return periodic_columns((x - lower) / width, df)

    def _learn_surface(self, points: np.ndarray, span: Span) -> State:
        if self.repeats or (self.lower_bound, self.upper_bound) != (None, None):
            raise ValueError("takes only df on a surface. For a cycle, add s() of that one column.")
        sizes = [int(np.clip(len(np.unique(x)), 2, _MOST_ALONG)) for x in domains.parts(points)]
        generous = int(np.clip(round(5 * np.sqrt(len(points))), 48, 100))
        df = min(self.df or generous, len(points) - 1, sizes[0] * sizes[1] - 1)
        return {"range": np.ravel(domains.parts(span)).tolist(), "df": [df, *sizes]}


def _corners(state: State) -> Span:
    start, stop = domains.joined(np.reshape(state["range"], (2, 2)))
    return start, stop


def _outside(x: np.ndarray, lower: float, upper: float) -> np.ndarray:
    return np.abs(x - np.clip(x, lower, upper)) > 1e-9 * (upper - lower)


def _require_distinct(x: np.ndarray, least: int) -> None:
    found = len(pd.unique(x))
    if found < least:
        raise ValueError(
            f"needs at least {least} distinct values, but has {found}. Use fewer columns, or s()."
        )


TRANSFORMS: dict[str, Any] = {
    "s": Smooth,
    "bs": BasisSpline,
    "cr": NaturalSpline,
    "cc": CyclicSpline,
    "poly": Poly,
    "C": Levels,
    "center": Center,
    "scale": Scale,
}
