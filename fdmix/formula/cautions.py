"""Warnings about a formula that is valid, but may not be the one intended for these data."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.formula.factors import Factor
from fdmix.formula.levels import Levels, State
from fdmix.formula.syntax import Syntax
from fdmix.formula.transforms import BasisSpline, Smooth

_MOST_NUMBERS = 12  # among the levels of a factor that the formula does not declare


def warn_of_unused_levels(factor: Factor, state: State) -> None:
    """Warn of listed levels that the data lack, which may change the reference."""
    listed = factor.action.levels if isinstance(factor.action, Levels) else None
    if unused := [level for level in listed or () if level not in state["levels"]]:
        warn(
            f"{factor.label} lists {unused}, where the response is never observed. The levels "
            f"that remain are {state['levels'][:20]}, and the first is the reference."
        )


def warn_of_numbers_as_levels(factor: Factor, state: State) -> None:
    """Warn of a quantity that came as a categorical, as one with a value label does from Stata."""
    levels = state["levels"]
    numbers = [x for x in levels if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", str(x))]
    if factor.action is None and len(numbers) > max(_MOST_NUMBERS, len(levels) / 2):
        labels = [x for x in levels if x not in numbers]
        first = f"replace {labels[0]!r} by a number or NaN, and " if labels else ""
        warn(
            f"{factor.label} holds {len(numbers):,} numbers as labels, so it is a factor with a "
            f"coefficient for each. If it is a quantity, {first}convert it with .astype(float). If "
            f"they are labels, write C({factor.label})."
        )


def warn_of_missing_level(syntax: Syntax) -> None:
    """Warn of `x:s(t)` without `x`: these splines have no constant, so neither has x's effect."""
    present = {frozenset(term) for term in syntax.terms}
    for term in syntax.terms:
        for k in term:
            spline, rest = syntax.factors[k].action, tuple(j for j in term if j != k)
            level_free = isinstance(spline, BasisSpline | Smooth) and not spline.spans_intercept
            if level_free and rest and frozenset(rest) not in present:
                where = "on average" if isinstance(spline, Smooth) else "at the spline's lower end"
                warn(
                    f"{syntax.label(term)} alone forces the effect of {syntax.label(rest)} to be 0 "
                    f"{where}. Add the term {syntax.label(rest)} unless that is intended."
                )


def warn_of_unmet_labels(syntax: Syntax, columns: Mapping[str, pd.Series]) -> None:
    """Warn of a comparison with a label that the column never holds, as after a typing error."""
    for part in (part for factor in syntax.factors for part in factor.parts()):
        if part.action in (np.equal, np.not_equal):
            for column, label in (part.arguments, part.arguments[::-1]):
                if column.action is None and isinstance(label.action, str):
                    found = Levels().arrange(columns[column.variables[0]])
                    if label.action not in found:
                        warn(
                            f"In {part.label}, {column.label} is never {label.label} where the "
                            f"response is observed. It holds {found[:20]}."
                        )
