"""Everyone's mean at one value of a covariate, against everyone's at another."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdmix.errors import warn
from fdmix.results.population.averages import average_mean
from fdmix.results.population.effects import own_columns
from fdmix.results.population.means import is_latent, tabulate
from fdmix.results.population.whom import Population, Populations, chosen, required_levels
from fdmix.results.posterior.derivatives import per_unit
from fdmix.results.posterior.draws import Draws, ResponseDraws
from fdmix.results.posterior.locations import locations
from fdmix.specs import choice, plain

KINDS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_NEEDS = {
    "ratio": "a binary response, or amounts that are never negative",
    "odds_ratio": "a binary response or a proportion",
}


def contrast(
    draws: Draws,
    compared: Any,
    kind: str,
    reference: Any,
    by: Any,
    covariates: Any,
    t: Any,
    scale: str,
    derivative: int,
) -> xr.DataArray:
    """Return the contrasts (chain, draw, *by, response, contrast, t)."""
    latent, kind = is_latent(scale), choice("kind", kind, tuple(KINDS))
    if latent and kind != "difference":
        raise ValueError(
            f"A latent mean has no {KINDS[kind]}. Use scale='response', or a difference."
        )
    name, values = _compared(draws, compared, reference)
    numbers, at = locations(draws, t)
    whom = Populations.of(draws, covariates, by, len(numbers), also_set=[name])
    whom.require_free(name, "the contrast")
    lacking = [x for p, x in enumerate(draws.model.names) if not _has_meaning(draws, p, kind)]
    if lacking == draws.model.names:
        warn(f"The {KINDS[kind]} needs {_NEEDS[kind]}, so it is NaN. Use kind='difference'.")
    quantity = partial(_contrasts, draws, name, values, kind, latent, lacking)
    options: dict[str, Any] = {"derivative": derivative, "may_lack": lacking}
    result = tabulate(
        draws, draws.responses, whom, numbers, quantity, (len(values) - 1,), **options
    )
    low, *others = map(as_text, values)
    labels = {"response": draws.model.names, "contrast": [f"{x} vs {low}" for x in others]}
    coords = whom.coords | labels
    what = f"{KINDS[kind]}{' of latent means' * latent}"
    return draws.label(result, (*coords, "t"), kind, **coords, **at).assign_attrs(
        whom.description(draws, [name]),
        long_name=per_unit(draws, what, derivative),
        covariate=name,
        scale=scale,
        no_effect=int(kind != "difference" and not derivative),
    )


def as_text(value: Any) -> str:
    """Return a level or a value as a label spells it."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _compared(draws: Draws, compared: Any, reference: Any) -> tuple[str, list[Any]]:
    """Return the covariate and its values, the reference first."""
    if isinstance(compared, Mapping) and len(compared) == 1:
        ((name, given),) = compared.items()
        values = chosen(draws, name, given)
    elif isinstance(compared, str):
        name, call = compared, "Choose two, as in fit.contrast({{{!r}: ({:g}, {:g})}})."
        values = required_levels(draws, name, call)
    else:
        raise TypeError(
            "A contrast takes one covariate: its name, such as 'arm', or its values, such as "
            f"{{'age': (50, 60)}}, not {compared!r}. To set others, use covariates= or by=."
        )
    if len(values) < 2:
        raise ValueError(f"A contrast needs two values of {name!r}, but has only {values[0]!r}.")
    if reference is None:
        return name, values
    reference = plain(reference)
    same = [x for x in values if x == reference] or [x for x in values if as_text(x) == reference]
    if not same:
        raise ValueError(
            f"reference={reference!r} is not among the values of {name!r}, {values[:20]}."
        )
    return name, sorted(values, key=lambda value: value != same[0])


def _has_meaning(draws: Draws, p: int, kind: str) -> bool:
    """Return whether a response has a kind of contrast. A ratio needs a scale that starts at 0."""
    family = draws.model.responses[p].family
    if kind == "difference" or family.law.is_share:
        return True
    return kind == "ratio" and not family.categories and bool(draws.observed[p].y.min() >= 0)


def _contrasts(
    draws: Draws,
    name: str,
    values: list[Any],
    kind: str,
    latent: bool,
    lacking: list[str],
    response: ResponseDraws,
    t: np.ndarray,
    who: Population,
) -> np.ndarray:
    """Return one response's contrasts (draw, contrast, t)."""
    model, shape = response.model, (draws.count, len(values) - 1, len(t))
    if model.name in lacking:
        return np.full(shape, np.nan)
    if name not in model.covariates:
        return np.full(shape, float(kind != "difference"))
    if kind == "difference" and (latent or model.family.exact):
        # What cancels is never added, so that an effect which the formula fixes stays exact.
        low, *others = (own_columns(draws, model, name, x, t, who) for x in values)
        return np.stack([response.beta @ (own - low).T for own in others], axis=1)
    each = (who.setting(name, value, len(t)) for value in values)
    means = np.stack([average_mean(draws, response, t, own, latent=False) for own in each], axis=1)
    if kind == "difference":
        return means[:, 1:] - means[:, :1]
    if model.law.is_share:  # rounding may reach 0 or 1
        means = means.clip(np.finfo(float).tiny ** 0.5, 1 - np.finfo(float).eps)
    if kind == "odds_ratio":
        means = means / (1 - means)
    if (negative := (means <= 0).any(axis=0)).any():
        warn(f"The mean of {model.name!r} may be 0 or less in places, so its ratio is NaN there.")
    means = np.where(negative, np.nan, means)
    return means[:, 1:] / means[:, :1]
