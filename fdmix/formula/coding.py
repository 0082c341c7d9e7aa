"""A covariate's levels and reference, as the formulas of all responses together have them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.formula.levels import Levels
from fdmix.formula.mean import MeanFormula
from fdmix.formula.syntax import only_tested

_MOST_TESTED = 20


def factor_levels(
    formulas: Mapping[str, MeanFormula], name: str, values: pd.Series
) -> list[Any] | None:
    """Return the levels among a covariate's `values`, the reference first; None for a number.

    A formula's own choice comes before the order of the data. Where a column is only tested, as in
    I(tx == 'drug'), the reference is a level that fails the test.
    """
    users = {key: formula for key, formula in formulas.items() if name in formula.variables}
    coders = [(key, coder) for key, item in users.items() for coder, _ in item.codings_of(name)]
    if chosen := [(key, coder.arrange(values)) for key, coder in coders if coder.is_chosen]:
        (response, levels), *others = chosen
        if rivals := [own[0] for _, own in others if own[0] != levels[0]]:
            warn(
                f"The formulas give {name!r} the references {levels[0]!r} and {rivals[0]!r}. All "
                f"responses are compared with {levels[0]!r} here, as {response!r} is."
            )
        return levels
    levels = Levels().arrange(values)
    if coders:
        return levels
    tested = users and all(only_tested(item.formula, name) for item in users.values())
    if pd.api.types.is_numeric_dtype(values) and not (tested and len(levels) <= _MOST_TESTED):
        return None
    fails = np.all([item.vanishes_at(name, levels) for item in users.values()], axis=0)
    return [levels.pop(int(np.argmax(fails))), *levels]


def absent_levels(formula: MeanFormula, name: str, values: pd.Series) -> list[Any]:
    """Return the levels among `values` that a formula has no coefficient for."""
    taken = [set(levels) for _, levels in formula.codings_of(name)]
    found = Levels().arrange(values) if taken else []
    return [level for level in found if any(level not in own for own in taken)]
