"""The functions of a formula that learn a state from the data: knots, levels or centring."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from formulaic.transforms import poly
from scipy import interpolate

from fdmix.bases import BSpline
from fdmix.formula.smooth import periodic_columns, smooth_columns
from fdmix.specs import choice, finite, plain, positive, whole

MAX_DF = 150
State = dict[str, list[Any]]
Span = tuple[float, float]


@dataclass(frozen=True)
class Levels:
    """`C(x)`, or a column of labels: an indicator for each level. The first is the reference."""

    _: KW_ONLY
    levels: Sequence[Any] | None = None

    nests: ClassVar[bool] = False
    spans_intercept: ClassVar[bool] = True

    def learn(self, x: Any) -> State:
        """Return the levels that occur, sorted unless `x` has an order of its own."""
        if self.levels is not None:
            return {"levels": list(self.levels)}
        found = [plain(level) for level in pd.factorize(x, sort=True)[1]]
        return {"levels": [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in found]}

    def names(self, state: State) -> list[str]:
        """Return the levels as text."""
        levels = state["levels"]
        plain_values = all(isinstance(level, str | int | float) for level in levels)
        if not levels or not plain_values or len(set(levels)) < len(levels):
            raise ValueError("needs levels that are distinct numbers or text.")
        return [str(level) for level in levels]

    def apply(self, x: Any, state: State) -> np.ndarray:
        """Return the indicators (row, level)."""
        position = {level: k for k, level in enumerate(state["levels"])}
        codes, found = pd.factorize(x)
        for level in found:
            if level not in position:
                raise ValueError(
                    f"has the unseen level {plain(level)!r}. Use one of {state['levels'][:20]}."
                )
        return np.eye(len(position))[np.array([position[v] for v in found], dtype=int)[codes]]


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
        state: dict[str, dict[int, float]] = {}
        poly(x, self.degree, _state=state)
        return {key: [float(found[k]) for k in sorted(found)] for key, found in state.items()}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the polynomials of degree 1 and up."""
        known = {"alpha": state["alpha"], "norms2": [positive("norm", v) for v in state["norms2"]]}
        return np.array(poly(x, self.degree, raw=self.raw, _state=known))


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

    def _inside(self, x: np.ndarray, knots: Sequence[float]) -> np.ndarray:
        """Return `x`, which may pass the outer knots by rounding error only."""
        lower, upper = knots[0], knots[-1]
        if len(knots) < 2 or (np.diff(knots) < 0).any() or lower == upper:
            raise ValueError(f"needs increasing knots within its bounds, not {list(knots)}.")
        inside = np.clip(x, lower, upper)
        outside = np.abs(x - inside) > 1e-9 * (upper - lower)
        if outside.any():
            raise ValueError(
                f"is defined from {lower:g} to {upper:g}, and {x[outside][0]:g} is outside that "
                "range. Stay within it, or fit with a wider lower_bound and upper_bound."
            )
        return inside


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

    cyclic: ClassVar[bool] = False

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
        knots = self._knots(distinct, span, 2 - self.cyclic - bool(self.constraints))
        return {
            "knots": knots,
            "means": (counts @ self._cardinal(distinct, knots) / len(x)).tolist(),
        }

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the splines."""
        columns = self._cardinal(x, state["knots"])
        return (columns - state["means"])[:, 1:] if self.constraints else columns

    def _cardinal(self, x: np.ndarray, knots: Sequence[float]) -> np.ndarray:
        size = len(knots) - self.cyclic
        x = x if self.cyclic else self._inside(x, knots)
        heights = np.eye(size)[np.arange(len(knots)) % size]
        ends = "periodic" if self.cyclic else "natural"
        return interpolate.CubicSpline(knots, heights, bc_type=ends)(x)


@dataclass(frozen=True)
class CyclicSpline(NaturalSpline):
    """`cc(x, df)`: as `cr`, but repeating, with the two bounds as one point."""

    cyclic = True


@dataclass(frozen=True, kw_only=True)
class Smooth(_Spline):
    """`s(x)`: a penalised spline of at most `df` columns, none of them constant."""

    periodic: bool = False
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("periodic", self.periodic, (False, True))
        if self.period is not None:
            positive("period", self.period)

    @property
    def n_unpenalised(self) -> int:
        """The number of leading columns that are free: the straight line, unless periodic."""
        return 0 if self.periodic or self.period else 1

    def learn(self, x: np.ndarray, span: Span) -> State:
        """Return the range, or one period, and the number of columns."""
        distinct, counts = np.unique(x, return_counts=True)
        # Values that several observations share tell a fine grid from scattered visits.
        generous = int(np.clip(round(3.2 * np.sqrt((counts >= 5).sum())), 10, 30))
        df = min(self.df or generous, len(distinct) - 1)
        lower, upper = self._ends(span)
        if df and not self.n_unpenalised:
            locations = np.union1d(distinct, [lower, upper])
            cycle = self.period or BSpline(periodic=True).resolve(locations).period or 0
            upper = lower + cycle if self.period or self.upper_bound is None else upper
        return {"range": [lower, upper], "df": [df]}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        """Return the unpenalised column, if any, then the penalised ones, smoothest first."""
        (lower, upper), df = state["range"], whole("df", state["df"][0], 0, MAX_DF)
        if df == 0:
            return np.empty((len(x), 0))
        width = positive("its range", upper - lower)
        if self.n_unpenalised:
            return smooth_columns((self._inside(x, state["range"]) - lower) / width, df)
        return periodic_columns((x - lower) / width, df)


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
