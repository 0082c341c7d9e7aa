"""The effect of one covariate on the latent mean."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.formula import absent_levels, factor_levels
from fdmix.model import ResponseModel
from fdmix.results.population.averages import average_design
from fdmix.results.population.companions import warn_of_companions
from fdmix.results.population.whom import (
    Population,
    Populations,
    observed_values,
    require_covariate,
)
from fdmix.results.posterior.design import warn_of_absent_levels
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import check_result, locations, quadrature

_EVERYONE = Population({}, {})


def effect(draws: Draws, name: str, t: Any, group: str | None = None) -> xr.DataArray:
    """Return an effect on the latent mean (chain, draw, [group,] [level,] response, t)."""
    require_covariate(draws, name)
    warn_of_companions(draws, [name])
    numbers, at = locations(draws, t)
    values = observed_values(draws, name)
    if values.nunique() < 2:
        raise ValueError(f"{name!r} is always {values.tolist()[0]!r}, so it has no effect to show.")
    levels = factor_levels(
        {item.name: item.formula for item in draws.model.responses}, name, values
    )
    low, *others = levels or _linear_range(draws, name, values, numbers)
    check_result(draws.count * len(others) * len(draws.responses) * len(numbers), "The effect")
    differences = np.empty((draws.count, len(others), len(draws.responses), len(numbers)))
    for p, response in enumerate(draws.responses):
        reference = own_columns(draws, response.model, name, low, numbers)
        for k, level in enumerate(others):
            change = own_columns(draws, response.model, name, level, numbers) - reference
            differences[:, k, p] = response.beta @ change.T
        if np.isnan(
            differences[:, :, p, covered := response.model.functions.covers(numbers)]
        ).any():
            warn_of_absent_levels(draws, response.model)
        differences[:, :, p, ~covered] = np.nan
    dims, coords = ("level", "response", "t"), {"level": np.array(others)} | at
    result = draws.label(draws.by_chain(differences), dims, "effect", **coords)
    result.attrs = Populations({}, {}, False).description(draws, [name]) | {"scale": "latent"}
    if group is not None:
        result = _by_group(draws, result, name, group, [low, *others], numbers)
    if levels is None:
        slope = result.squeeze("level", drop=True) / (others[0] - low)
        return slope.assign_attrs(result.attrs, long_name=f"effect of one unit of {name}")
    result = result.squeeze("level") if len(others) == 1 else result
    return result.assign_attrs(long_name=f"effect of {name}, against {low}")


def _by_group(
    draws: Draws, whole: xr.DataArray, name: str, group: str, values: list[Any], t: np.ndarray
) -> xr.DataArray:
    """Add to the population's effects each group's slope, and those of the groups around it."""
    model, level = draws.model, draws.level(group)
    source = level.name if level else "subject"
    members, models = draws.owners[draws.sources.index(source)], model.of_sources
    held = [members.lie_within(other) for other in draws.members] + [level is None]
    if not any(is_held and own.sloped.get(name) for is_held, own in zip(held, models, strict=True)):
        raise ValueError(
            f"Every {source} has the same effect of {name!r} in this fit. If {name!r} changes "
            f"within one, fit with slopes={{{source!r}: {name!r}}} to give each its own."
        )
    slope = next(own for own in model.slopes if own.name == name)
    steps = np.zeros((len(values), model.multiplier.max() + 1))
    steps[:, slope.places] = [slope.at(value) for value in values]
    psi = (steps[1:] - steps[0])[:, None, None, model.multiplier] * model.psi(t)
    examples = np.unique(members.group, return_index=True)[1]
    check_result(whole.size * len(examples), "The groups' effects")
    result = np.empty((draws.count, len(examples), *psi.shape[:3]))
    for part in draws.subject_chunks(draws.data) if level is None else [slice(None)]:
        own = draws.inheritance.of(examples[part])
        own = replace(own, gamma=[x * known for x, known in zip(own.gamma, held, strict=False)])
        alpha = np.zeros((draws.count, len(examples), 0)) if level else draws.alpha(part)
        result[:, part] = np.inner(own.added_to(alpha), psi)
    whole = whole.expand_dims({source: members.labels}, 2)
    return whole.copy(data=whole.values + draws.by_chain(result)).assign_attrs(
        averaged_over=f"each {source}'s own"
    )


def slope_sds(draws: Draws, p: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the sd of each random effect on one response, as a root mean square along t."""
    if not draws.model.slopes:
        return
    model, (t, weights) = draws.model, quadrature(draws)
    psi = model.psi(t)[p]
    moments = psi.T * (weights[p] / weights[p].sum()) @ psi
    for source, own in zip(draws.sources, model.of_sources, strict=True):
        for slope in (slope for slope in model.slopes if own.sloped.get(slope.name)):
            for column, row in zip(slope.formula.columns[1:], slope.whitener, strict=True):
                step = np.zeros(model.multiplier.max() + 1)
                step[slope.places] = row
                weighted = moments * np.outer(*[step[model.multiplier]] * 2)
                variance = np.tensordot(draws.sigma(source), weighted)
                yield f"sd of {column} by {source}", np.sqrt(variance)


def own_columns(
    draws: Draws,
    response: ResponseModel,
    name: str,
    value: Any,
    t: np.ndarray,
    who: Population = _EVERYONE,
) -> np.ndarray:
    """Return the average design (t, term) at one value, and 0 in the columns that cancel."""
    involved = np.array([name in used for used in response.formula.column_variables], dtype=bool)
    if name not in response.formula.variables:
        return np.zeros((len(t), len(involved)))
    design = average_design(draws, response, t, who.setting(name, value, len(t)))
    if absent_levels(response.formula, name, pd.Series([value])):
        return np.full(design.shape, np.nan)
    return np.where(involved, design, 0)


def _linear_range(draws: Draws, name: str, values: pd.Series, t: np.ndarray) -> list[float]:
    """Return a number's ends, unless its effect per unit depends on where it starts from."""
    x = np.unique(np.quantile(np.unique(values), [0, 0.3, 0.6, 1], method="nearest"))
    share = ((x - x[0]) / (x[-1] - x[0]))[:, None, None]
    for response in draws.model.responses:
        own = t[response.functions.covers(t)]
        designs = np.array([own_columns(draws, response, name, value, own) for value in x])
        line = (1 - share) * designs[0] + share * designs[-1]
        if (np.abs(designs - line) > 1e-9 * np.abs(designs).max(axis=(0, 1), initial=0)).any():
            raise ValueError(
                f"The mean of {response.name!r} is not linear in {name!r}, so no one curve is its "
                f"effect. Compare two values: fit.contrast({{{name!r}: ({x[0]:g}, {x[-1]:g})}}, "
                "scale='latent')."
            )
    return [x[0], x[-1]]
