"""Which two values of each covariate a table of effects compares."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fdmix.data.covariates import covariate_units
from fdmix.formula import MeanFormula
from fdmix.formula.syntax import parse
from fdmix.report import words
from fdmix.results.population.whom import levels_of, observed_values, own_covariates
from fdmix.results.posterior.draws import Draws

_MOST_LEVELS, _MOST_SUBGROUPS = 20, 4
_WIDEST = 50  # sd of a number whose effect is still given per unit


@dataclass(frozen=True)
class Comparison:
    """Everyone at the value `high` of a covariate against everyone at `low`, with some `fixed`."""

    name: str
    label: str
    low: Any
    high: Any
    fixed: Mapping[str, Any] = field(default_factory=dict)


def factor_levels(draws: Draws, name: str) -> list[Any] | None:
    """Return a covariate's levels if any formula has it as a factor, or if it has two values."""
    levels = levels_of(draws, name) or []
    is_factor = any(formula.codings_of(name) for _, formula, _ in draws.model.means)
    is_labels = any(isinstance(level, str) for level in levels)
    return levels if levels and (len(levels) == 2 or is_factor or is_labels) else None


def comparisons(draws: Draws, formula: MeanFormula) -> Iterator[Comparison]:
    """Yield those of a formula: overall, and at each level of any factor that interacts."""
    names = own_covariates(draws, formula.variables)
    for name in names:
        yield from (overall := _overall(draws, formula, name))
        partners = {x for used in formula.column_variables if name in used for x in used} - {name}
        for other in (x for x in names if x in partners):
            levels = factor_levels(draws, other) or []
            for value in levels if len(levels) <= _MOST_SUBGROUPS else ():
                where = f", if {words.column(draws, other)} is {words.bare_level(value)}"
                yield from (
                    replace(x, label=x.label + where, fixed={other: value}) for x in overall
                )


def adjustment(draws: Draws, formula: MeanFormula) -> str:
    """Return a sentence on what a formula's effects are adjusted for."""
    names = [words.column(draws, name) for name in own_covariates(draws, formula.variables)]
    if len(names) == 1:
        return "It is adjusted for no other covariate."
    return f"Each effect is adjusted for the others among {words.listed(names)}."


def _overall(draws: Draws, formula: MeanFormula, name: str) -> list[Comparison]:
    title = words.column(draws, name)
    if levels := factor_levels(draws, name):
        (low, *others), own = levels, words.bare_level
        label = "{0}: {1} vs {2}" if isinstance(low, str | bool) else "{0} = {1} vs {0} = {2}"
        each = others[:_MOST_LEVELS]
        return [Comparison(name, label.format(title, own(x), own(low)), low, x) for x in each]
    values = observed_values(draws, name).reset_index().drop_duplicates().iloc[:, 1].to_numpy(float)
    units = covariate_units(draws.data, name)
    if all(
        x.label.strip("`") == name for x in parse(formula.formula).factors if name in x.variables
    ):
        sd, middle = values.std() or 1, float(np.median(values))
        step = 1 if np.ptp(values) >= 2 and sd <= _WIDEST else 10 ** np.floor(np.log10(sd))
        label = f"{title}, {words.step(step, units)}"
        return [Comparison(name, label, middle - step / 2, middle + step / 2)]
    low, high = np.quantile(values, [0.25, 0.75], method="nearest").tolist()
    low, high = (values.min(), values.max()) if low == high else (low, high)
    return [Comparison(name, f"{title}: {high:.4g} vs {low:.4g} {units}".strip(), low, high)]
