"""A formula with what it learned from the data, and the design matrices that it makes."""

import copy
import itertools
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from fdmix.formula.cautions import (
    warn_of_missing_level,
    warn_of_numbers_as_levels,
    warn_of_unmet_labels,
    warn_of_unused_levels,
)
from fdmix.formula.collinear import dependences
from fdmix.formula.factors import Factor, is_numeric
from fdmix.formula.levels import Levels, State
from fdmix.formula.periods import check_period
from fdmix.formula.syntax import Coding, Syntax, codings, parse, require_meant
from fdmix.formula.transforms import Smooth, Transform
from fdmix.geometry import domains
from fdmix.limits import check_memory
from fdmix.tables.distinct import distinct_rows

MAX_COLUMNS = 1000
_UNKNOWN = "(unknown)"  # in the state, where no expression has that label


@dataclass(frozen=True)
class MeanFormula:
    """The columns of a mean, the paper's u. Make one with `learn` or `from_dict`.

    Attributes
    ----------
    formula : str
    state : dict
        The knots, levels or centring of each expression that has any, by its label.
    variables : list of str
    columns, terms : list of str
        Each column's name, and the label of its term.
    column_variables : list of tuple of str
    penalty : int array (column,)
        -1 for an unpenalised column, else the number from 0 of its smooth term.
    """

    formula: str
    state: dict[str, State] = field(repr=False)
    variables: list[str] = field(repr=False, compare=False)
    columns: list[str] = field(repr=False, compare=False)
    terms: list[str] = field(repr=False, compare=False)
    column_variables: list[tuple[str, ...]] = field(repr=False, compare=False)
    penalty: np.ndarray = field(repr=False, compare=False)
    _products: list[Coding] = field(repr=False, compare=False)

    @classmethod
    def learn(
        cls,
        formula: str,
        table: pd.DataFrame,
        t_range: tuple[float, float],
        t_name: str | Sequence[str] = "t",
        unobserved: pd.DataFrame | None = None,
        *,
        dates: bool = False,
    ) -> Self:
        """Learn from `table`, one row per observation.

        Splines in t or `t_name`, of which a surface has two, span `t_range`. Others also span the
        rows of `unobserved`, so that these can be predicted. `dates` tells that t counts the days
        between dates.
        """
        syntax = parse(formula)
        columns = _complete_columns(table, syntax.variables)
        domain = domains.named(np.linspace(*t_range, 101), t_name)
        if domains.is_plane(t_range):
            _require_points_in_smooths(syntax, formula, t_name)
        state: dict[str, State] = {}

        def state_of(factor: Factor) -> State:
            if factor.label not in state:
                x = factor.arguments[0].numbers(columns, state_of)
                reach = x
                if set(factor.variables) <= set(domain):
                    reach = np.append(x, factor.arguments[0].values(domain, state_of))
                elif unobserved is not None:
                    rows = dict(unobserved[list(factor.variables)].dropna())
                    reach = np.append(x, factor.arguments[0].values(rows, state_of))
                reach = reach[np.isfinite(reach)]
                with _blame(factor):
                    state[factor.label] = factor.action.learn(x, domains.around(reach))
                if period := factor.action.guessed_period(state[factor.label]):
                    in_days = dates and factor.source.label in domain
                    locations = np.union1d(x, [reach.min(), reach.max()])
                    check_period(factor.label, locations, period, in_days)
            return state[factor.label]

        indicators = []
        for factor in syntax.factors:
            if isinstance(factor.action, Transform):
                state_of(factor)
                continue
            values = factor.source.values(columns, state_of)
            if isinstance(factor.action, Levels) or _holds_labels(values):
                elsewhere = () if unobserved is None else unobserved[factor.variables[0]].unique()
                with _blame(factor):
                    state[factor.label] = (factor.action or Levels()).learn(values, elsewhere)
                warn_of_unused_levels(factor, state[factor.label])
                warn_of_numbers_as_levels(factor, state[factor.label])
            elif "/" in formula and len(pd.unique(values)) <= 2:
                indicators.append(factor.label)
        require_meant(formula, [label for label in state if "levels" in state[label]], indicators)
        warn_of_missing_level(syntax)
        warn_of_unmet_labels(syntax, columns)
        return cls._assemble(formula, state)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described, checking the formula and its state anew."""
        syntax = parse(values.get("formula", None))
        try:
            result = cls._assemble(
                values["formula"], json.loads(json.dumps(values["state"], allow_nan=False))
            )
            result.matrix(pd.DataFrame(columns=syntax.variables, dtype=float))
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise ValueError(
                f"The stored state of the formula {values['formula']!r} is damaged: {error}"
            ) from None
        return result

    def to_dict(self) -> dict[str, Any]:
        """Return the formula and its state as plain values that JSON can hold."""
        return {"formula": self.formula, "state": copy.deepcopy(self.state)}

    @property
    def smooths(self) -> dict[str, int]:
        """The label of each penalised term, with its first penalised column."""
        numbers, first = np.unique(self.penalty, return_index=True)
        return {self.terms[column]: int(column) for column in first[numbers >= 0]}

    @property
    def baseline_columns(self) -> list[str]:
        """The intercept, or the columns of the factors' levels that take its place."""
        factors = parse(self.formula).factors
        for product in self._products:
            coders = [_coder(factors[k], self.state) for k, reduced in product if not reduced]
            if len(coders) == len(product) and all(isinstance(x, Levels) for x in coders):
                suffixes = [_suffixes(factor, self.state) for factor in factors]
                return [x for x, _ in _columns(parse(self.formula), product, suffixes, self.state)]
        return []

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design (row, column)."""
        return self._matrix(table, strict=True)

    def distinct(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the design of the distinct rows of `table`, and each row's position among them."""
        example, row = self._examples(table)
        return self.matrix(example), row

    def split(self, names: Collection[str]) -> tuple[list[int], list[int], np.ndarray]:
        """Return the factors that use only some variables, and the other factors.

        Each column is a product of both kinds. The array (column,) numbers the distinct products of
        the first kind, and is 0 for none.
        """
        factors, keys, found = parse(self.formula).factors, {(): 0}, []
        own = [k for k, x in enumerate(factors) if x.variables and {*x.variables} <= {*names}]
        for product in self._products:
            each = [
                [(k, j) for j in range(reduced, len(_suffixes(factors[k], self.state)))]
                for k, reduced in product
            ]
            for parts in itertools.product(*each[::-1]):
                key: Any = tuple(sorted(part for part in parts if part[0] in own))
                found.append(keys.setdefault(key, len(keys)))
        return own, [k for k in range(len(factors)) if k not in own], np.array(found, int)

    def variables_of(self, chosen: Collection[int]) -> list[str]:
        """Return the columns that some factors read."""
        used = {name for k in chosen for name in parse(self.formula).factors[k].variables}
        return [name for name in self.variables if name in used]

    def of_factors(self, table: pd.DataFrame, chosen: Collection[int]) -> np.ndarray:
        """Return the design (row, column) as it would be if all other factors were 1."""
        return self._matrix(table, strict=True, chosen=chosen)

    def partial(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return what `distinct` does, with NaN in the columns that the data could not tell."""
        example, row = self._examples(table)
        return self._matrix(example, strict=False), row

    def defined(self, table: pd.DataFrame) -> np.ndarray:
        """Return the complete rows at which every number is finite and inside its spline."""
        return self._defined(table[self.variables], parse(self.formula).factors)

    def curves_in(self, names: Collection[str]) -> dict[str, np.ndarray]:
        """Return the penalised columns (curve, column) of each `s()` of these variables alone.

        A curve is the smooth times one column of the rest of a term. Terms with two smooths are
        left out.
        """
        factors, start, found = parse(self.formula).factors, 0, dict[str, list[np.ndarray]]()
        for product in self._products:
            widths = [len(_suffixes(factors[k], self.state)) - reduced for k, reduced in product]
            columns = start + np.arange(math.prod(widths)).reshape(widths, order="F")
            start += columns.size
            smooths = {
                axis: factors[k]
                for axis, (k, _) in enumerate(product)
                if isinstance(factors[k].action, Smooth)
            }
            for axis, factor in smooths.items() if len(smooths) == 1 else ():
                n_free = factor.action.n_unpenalised(self._state_of(factor))
                own = np.moveaxis(columns, axis, -1)[..., n_free:]
                if own.size and set(factor.variables) <= set(names):
                    found.setdefault(factor.label, []).append(own.reshape(-1, own.shape[-1]))
        return {label: np.concatenate(own) for label, own in found.items()}

    def open_sizes(self, names: Collection[str]) -> dict[str, tuple[int, bool]]:
        """Return the df of each `s()` over all of t that was given none, and whether it repeats.

        `names` are those of t.
        """
        whole = {"t"} if len(names) > 2 else set(names)  # on a surface, the others are its axes
        return {
            factor.label: (self._state_of(factor)["df"][0], factor.action.repeats)
            for factor in parse(self.formula).factors
            if isinstance(factor.action, Smooth) and factor.action.df is None
            if factor.source.action is None and factor.variables[0] in whole
        }

    def resized(self, label: str, df: int) -> Self:
        """Return the formula with another number of columns in one `s()`, as far as it can be."""
        _, *along = self.state[label]["df"]
        own = self.state[label] | {"df": [min(df, math.prod(along) - 1) if along else df, *along]}
        return self._assemble(self.formula, self.state | {label: own})

    def plus(self, term: str, state: State) -> Self:
        """Return the formula with one more term, whose one factor has a given state."""
        return self._assemble(f"{self.formula} + {term}", self.state | {term: state})

    def smooth_at(self, label: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return all columns (row, column) of one `s()`, which are NaN where it is not defined."""
        factor = next(own for own in parse(self.formula).factors if own.label == label)
        table = pd.DataFrame({name: values[name] for name in factor.variables})
        known = self._defined(table, [factor])
        result = np.full((len(table), len(_suffixes(factor, self.state))), np.nan)
        result[known] = self._evaluate(factor, dict(table[known]), strict=True)
        return result

    def _defined(self, table: pd.DataFrame, factors: Sequence[Factor]) -> np.ndarray:
        result = table.notna().all(axis=1).to_numpy().copy()
        for factor in factors:
            for part in reversed(list(factor.parts())):  # the innermost first
                if part.source.action is not None or isinstance(part.action, Transform):
                    columns = {name: table[name][result] for name in part.variables}
                    result[result] = self._covers(part, columns) if columns else True
        return result

    def codings_of(self, name: str) -> list[tuple[Levels, list[Any]]]:
        """Return each way in which a column enters as a factor, with the levels that it took."""
        return [
            (coder, self.state[factor.label]["levels"])
            for factor in parse(self.formula).factors
            if isinstance(coder := _coder(factor, self.state), Levels)
            if factor.source.action is None and factor.variables == (name,)
        ]

    def vanishes_at(self, name: str, levels: list[Any]) -> np.ndarray:
        """Return the levels at which each expression in `name` alone, as I(g == 'a'), is 0."""
        result = np.ones(len(levels), dtype=bool)
        for factor in parse(self.formula).factors:
            if factor.variables == (name,) and _coder(factor, self.state) is None:
                result &= factor.values({name: pd.Series(levels)}, self._state_of) == 0
        return result

    def _covers(self, part: Factor, columns: Mapping[str, Any]) -> np.ndarray:
        if isinstance(part.action, Transform):
            x = part.source.numbers(columns, self._state_of)
            return part.action.covers(x, self._state_of(part))
        values = part.source.values(columns, self._state_of)
        if isinstance(part.action, Levels):  # of an expression, as in C(floor(x))
            return np.isin(values, self._state_of(part)["levels"])
        return np.isfinite(values)

    def _state_of(self, factor: Factor) -> State:
        return self.state[factor.label]

    def _matrix(
        self, table: pd.DataFrame, *, strict: bool, chosen: Collection[int] | None = None
    ) -> np.ndarray:
        factors = parse(self.formula).factors
        chosen = range(len(factors)) if chosen is None else chosen
        columns = _complete_columns(table, self.variables_of(chosen))
        shape = (len(table), len(self.columns))
        if math.prod(shape) > 10**6:
            what = f"The design of {self.formula!r}, {shape[0]:,} rows by {shape[1]:,} columns,"
            check_memory(24 * math.prod(shape), what, "Use fewer terms or fewer rows.")
        blocks = [
            self._evaluate(factor, columns, strict)
            if k in chosen
            else np.ones((len(table), len(_suffixes(factor, self.state))))
            for k, factor in enumerate(factors)
        ]
        result, start = np.empty(shape), 0
        for product in self._products:
            part = np.ones((len(table), 1))
            for k, reduced in product:
                pairs = blocks[k][:, int(reduced) :, None] * part[:, None, :]
                part = pairs.reshape(len(table), pairs.shape[1] * pairs.shape[2])
            result[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        if not strict:
            self._blank_unknown(result, blocks)
        overflow = ~np.isfinite(result) if strict else np.isinf(result)
        if overflow.any():
            name = self.columns[np.argmax(overflow.any(axis=0))]
            raise ValueError(f"The column {name} overflows. Rescale its variables.")
        return result

    def _blank_unknown(self, design: np.ndarray, blocks: list[np.ndarray]) -> None:
        """Put NaN where a row needs a coefficient that no observation had a part in."""
        for direction in self._unknown_directions():
            own = design[:, used := direction != 0]
            off = abs(own @ direction[used]) > 1e-6 * (abs(own) @ abs(direction[used]))
            design[np.ix_(off, used)] = np.nan
        factors = parse(self.formula).factors
        for product in self._products:
            for k, reduced in product:
                # A factor of one level has no column, so those of the rest of its term stand in.
                if reduced and blocks[k].shape[1] == 1:
                    rest = {v for j, _ in product if j != k for v in factors[j].variables}
                    used = np.array([{*own} == rest for own in self.column_variables], bool)
                    design[np.ix_(np.isnan(blocks[k][:, 0]), used)] = np.nan

    def _unknown_directions(self) -> np.ndarray:
        """Return the changes (direction, column) of the coefficients that no observation shows."""
        stored = self.state.get(_UNKNOWN, {})
        result = np.zeros((len(next(iter(stored.values()), [])), len(self.columns)))
        for name, values in stored.items():
            result[:, self.columns.index(name)] = values
        return result

    @property
    def unknown(self) -> list[str]:
        """The columns whose coefficients the data do not determine, for want of some cell."""
        return list(self.state.get(_UNKNOWN, {}))

    def _examples(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        columns = _complete_columns(table, self.variables).values()
        example, row = distinct_rows(columns, len(table))
        return table.iloc[example], row

    def require_independent(self, matrix: np.ndarray, *, but_for_cells: bool = False) -> Self:
        """Raise ValueError naming unpenalised columns of `matrix` that determine one another.

        If they do so only since a cell of some factors is empty, and that is allowed, return the
        formula that knows which rows it then cannot predict.
        """
        free, factors = np.flatnonzero(self.penalty < 0), parse(self.formula).factors
        crossed = {
            parse(self.formula).label(term)
            for term in parse(self.formula).terms
            if sum(isinstance(_coder(factors[k], self.state), Levels) for k in term) > 1
        }
        found = []
        for k, direction in dependences(matrix[:, free], self.columns[:1] == ["Intercept"]):
            if not (but_for_cells and self.terms[free[k]] in crossed):
                *used, name = (self.columns[j] for j in free[direction != 0])
                others = ", ".join(repr(own) for own in used if own != "Intercept")
                cause = f"is identical to or collinear with {others}" if others else "is constant"
                raise ValueError(
                    f"In the formula {self.formula!r}, the column {name!r} {cause} in these data, "
                    "so its effect cannot be told apart. Remove a term, or lower a spline's df."
                )
            found.append(direction)
        if not found:
            return self
        each = zip(free, np.transpose(found), strict=True)
        unknown = {self.columns[k]: own.tolist() for k, own in each if own.any()}
        return self._assemble(self.formula, self.state | {_UNKNOWN: unknown})

    def _evaluate(self, factor: Factor, columns: Mapping[str, Any], strict: bool) -> np.ndarray:
        coder, source = _coder(factor, self.state), factor.source
        if coder is None:
            return factor.numbers(columns, self._state_of)[:, None]
        x = (source.values if isinstance(coder, Levels) else source.numbers)(
            columns, self._state_of
        )
        with _blame(factor):
            if isinstance(coder, Levels):
                return coder.apply(x, self._state_of(factor), strict=strict)
            return coder.apply(x, self._state_of(factor))

    @classmethod
    def _assemble(cls, formula: str, state: dict[str, State]) -> Self:
        syntax = parse(formula)
        coders = [_coder(factor, state) for factor in syntax.factors]
        suffixes = [_suffixes(factor, state) for factor in syntax.factors]
        spans = tuple(coder is not None and coder.spans_intercept for coder in coders)
        layout = zip(syntax.terms, codings(syntax.terms, spans), strict=True)
        products = [(term, product) for term, coding in layout for product in coding]
        widths = [[len(suffixes[k]) - reduced for k, reduced in p] for _, p in products]
        if (size := sum(map(math.prod, widths))) > MAX_COLUMNS:
            raise ValueError(
                f"The formula {formula!r} makes {size:,} columns, over the limit of "
                f"{MAX_COLUMNS:,}. Use fewer interactions or levels, and check that numbers "
                "were not read as text."
            )
        names, terms, used, penalty, smooths = [], [], [], [], dict[tuple[int, ...], int]()
        for term, product in products:
            for name, penalised in _columns(syntax, product, suffixes, state):
                names.append(name)
                terms.append(syntax.label(term))
                used.append(tuple({v: 0 for k, _ in product for v in syntax.factors[k].variables}))
                penalty.append(smooths.setdefault(term, len(smooths)) if penalised else -1)
        coding = [product for _, product in products]
        return cls(
            formula, state, syntax.variables, names, terms, used, np.array(penalty, int), coding
        )


def _coder(factor: Factor, state: Mapping[str, State]) -> Transform | Levels | None:
    """Return what turns a factor into columns, or None if it is one column of numbers."""
    if isinstance(factor.action, Transform | Levels):
        return factor.action
    return Levels() if factor.action is None and factor.label in state else None


def _suffixes(factor: Factor, state: Mapping[str, State]) -> list[str]:
    coder = _coder(factor, state)
    with _blame(factor):
        return [""] if coder is None else coder.names(state[factor.label])


def _columns(
    syntax: Syntax, product: Coding, suffixes: list[list[str]], state: Mapping[str, State]
) -> Iterator[tuple[str, bool]]:
    """Yield each column's name and whether it is penalised; the first factor varies fastest."""
    choices = []
    for k, reduced in product:
        factor = syntax.factors[k]
        free = math.inf
        if isinstance(factor.action, Smooth):
            free = factor.action.n_unpenalised(state[factor.label])
        mark = "T." if reduced and not isinstance(factor.action, Transform) else ""
        names = [factor.label + (f"[{mark}{end}]" if end else "") for end in suffixes[k]]
        choices.append([(name, j >= free) for j, name in enumerate(names)][int(reduced) :])
    for parts in itertools.product(*choices[::-1]):
        yield ":".join(name for name, _ in parts[::-1]) or "Intercept", any(p for _, p in parts)


def _require_points_in_smooths(syntax: Syntax, formula: str, names: Sequence[str]) -> None:
    for factor in syntax.factors:
        in_smooth = isinstance(factor.action, Smooth) and factor.source.action is None
        if "t" in factor.variables and not in_smooth:
            raise ValueError(
                f"Cannot use the formula {formula!r}: on a surface t is a point, so {factor.label} "
                f"has no meaning. Write s(t) for a smooth in both axes, or use {names[0]!r} and "
                f"{names[1]!r}."
            )


def _holds_labels(values: Any) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or not is_numeric(values)


def _complete_columns(table: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    for name in names:
        if name not in table.columns:
            raise ValueError(
                f"The formula uses the unknown column {name!r}. Choose from {list(table.columns)}."
            )
        if table[name].dtype.kind in "mM":
            raise ValueError(
                f"The column {name!r} holds dates or durations, which a formula cannot use. "
                "Convert it to a number, such as days."
            )
        if (missing := table[name].isna()).any():
            raise ValueError(
                f"The formula uses the column {name!r}, which is missing (NaN) in "
                f"{missing.sum():,} of {len(table):,} rows. Fill in the values or drop the rows."
            )
    return {name: table[name] for name in names}


@contextmanager
def _blame(factor: Factor) -> Iterator[None]:
    """Put the factor's label before the complaint of its transform."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{factor.label} {error}") from None
