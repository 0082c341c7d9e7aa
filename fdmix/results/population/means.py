"""Population means and probabilities."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdmix.data import covariates_at
from fdmix.errors import warn
from fdmix.model.cells import never_observed
from fdmix.results.event.hazards import event_of
from fdmix.results.event.survival import survivors_shift
from fdmix.results.population.averages import average, average_mean
from fdmix.results.population.whom import Population, Populations
from fdmix.results.posterior.chunks import CHUNK, LAZY_ABOVE, check_chunks, lazy_array, split
from fdmix.results.posterior.derivatives import differentiated, per_unit
from fdmix.results.posterior.design import warn_of_absent_levels
from fdmix.results.posterior.draws import Draws, ResponseDraws
from fdmix.results.posterior.locations import locations
from fdmix.specs import choice

# Returns one response's values (draw, ..., t) for a population.
Quantity = Callable[[ResponseDraws, np.ndarray, Population], np.ndarray]


def is_latent(scale: str) -> bool:
    """Check the argument `scale`."""
    return bool(choice("scale", scale, ("response", "latent")) == "latent")


def mean(
    draws: Draws, t: Any, covariates: Any, scale: str, by: Any, derivative: int, survivors: bool
) -> xr.DataArray:
    """Return the marginal mean (chain, draw, *by, response, t)."""
    latent, (numbers, at) = is_latent(scale), locations(draws, t)
    whom = Populations.of(draws, covariates, by, len(numbers))
    survivors = choice("survivors", survivors, (False, True)) and bool(event_of(draws))
    quantity = partial(_survivors_mean if survivors else average_mean, draws, latent=latent)
    values = tabulate(draws, draws.responses, whom, numbers, quantity, derivative=derivative)
    dims = (*whom.coords, "response", "t")
    result = draws.label(values, dims, "mean", **at, **whom.coords)
    name = f"{'latent ' * latent}mean{' among survivors' * survivors}"
    attrs = whom.description(draws) | {"long_name": per_unit(draws, name, derivative)}
    if draws.model.event:
        attrs["population"] = "those free of the event" if survivors else "all, had nobody left"
    return result.assign_attrs(attrs, scale=scale)


def _survivors_mean(
    draws: Draws, response: ResponseDraws, t: np.ndarray, who: Population, *, latent: bool
) -> np.ndarray:
    everyone = average_mean(draws, response, t, who, latent=latent)
    return everyone + survivors_shift(draws, response, t, who, latent=latent)


def noise(draws: Draws, t: Any, covariates: Any) -> xr.DataArray:
    """Return each family's scale (chain, draw, response, t), or NaN where it has none."""
    kinds = [response.law.scale_name or "" for response in draws.model.responses]
    if not any(kinds):
        raise ValueError(
            f"None of {draws.model.names} has a noise parameter: the variance of a binary, "
            "ordinal, binomial or Poisson response follows from its mean."
        )
    numbers, at = locations(draws, t)
    whom = Populations.of(draws, covariates, None, len(numbers))
    lacking = [name for name, kind in zip(draws.model.names, kinds, strict=True) if not kind]
    values = tabulate(
        draws, draws.responses, whom, numbers, partial(_scale, draws), may_lack=lacking
    )
    result = draws.label(values, ("response", "t"), "noise", **at, kind=("response", kinds))
    name = " or ".join(dict.fromkeys(filter(None, kinds)))
    return result.assign_attrs(whom.description(draws), long_name=f"{name} of the noise")


def _scale(draws: Draws, response: ResponseDraws, t: np.ndarray, who: Population) -> np.ndarray:
    if response.model.side("noise"):
        return average(draws, response, t, who, lambda eta, _, context: context.scale)
    own = response.learned[:, :1] if response.model.parameters else response.sd[:, None]
    return np.broadcast_to(own if response.model.law.scale_name else np.nan, (draws.count, len(t)))


def probabilities(draws: Draws, t: Any, covariates: Any, by: Any) -> xr.DataArray:
    """Return the probabilities (chain, draw, *by, response, level, t) of the categories."""
    responses = [own for own in draws.responses if own.model.family.categories]
    if not responses:
        raise ValueError(
            f"None of {draws.model.names} is binary or ordinal, so there are no levels to give "
            "probabilities of. Use fit.mean()."
        )
    numbers, at = locations(draws, t)
    whom = Populations.of(draws, covariates, by, len(numbers))
    levels = list({x: 0 for own in responses for x in own.model.family.categories.values()})
    quantity = partial(_probabilities, draws, levels)
    values = tabulate(draws, responses, whom, numbers, quantity, (len(levels),))
    coords = {"response": [own.model.name for own in responses], "level": level_coordinate(levels)}
    coords = whom.coords | coords
    result = draws.label(values, (*coords, "t"), "probability", **coords, **at)
    return result.assign_attrs(whom.description(draws), long_name="probability", scale="response")


def level_coordinate(levels: list[Any]) -> np.ndarray:
    """Return several responses' levels as one array, of text if any is."""
    mixed = len({isinstance(level, str) for level in levels}) > 1
    return np.array(levels, dtype=str if mixed else None)


def _probabilities(
    draws: Draws, levels: list[Any], response: ResponseDraws, t: np.ndarray, who: Population
) -> np.ndarray:
    family = response.model.family
    result = np.full((draws.count, len(levels), len(t)), np.nan)
    own = [levels.index(label) for label in family.categories.values()]
    result[:, own] = average(draws, response, t, who, response.model.law.chances, (len(own),))
    return result


def tabulate(
    draws: Draws,
    responses: Sequence[ResponseDraws],
    whom: Populations,
    t: np.ndarray,
    quantity: Quantity,
    shape: tuple[int, ...] = (),
    *,
    derivative: int = 0,
    may_lack: Iterable[str] = (),
) -> Any:
    """Return a quantity (chain, draw, *by, response, *shape, t), Dask-backed if it is large.

    A warning says why it is NaN, but for the responses that `may_lack` it.
    """
    populations = whom.each(len(t))
    leading = (*draws.shape, *whom.shape, len(responses), *shape)

    def block(at: np.ndarray, stretch: slice) -> np.ndarray:
        result = np.empty((draws.count, len(populations), len(responses), *shape, len(at[stretch])))
        for k, who in enumerate(populations):
            for p, response in enumerate(responses):
                own = quantity(response, at[stretch], who.at(stretch))
                result[:, k, p] = np.where(
                    response.model.functions.covers(at[stretch]), own, np.nan
                )
        return result.reshape(*leading, -1)

    def evaluate(at: np.ndarray) -> Any:
        if np.prod(leading, dtype=float) * len(t) <= LAZY_ABOVE:
            return block(at, slice(None))
        stretches = split(len(t), CHUNK / np.prod(leading, dtype=float))
        check_chunks(len(stretches), "The result")
        return lazy_array(partial(block, at), *leading, stretches)

    values = differentiated(draws, derivative, t, evaluate)
    # A lazy result's first location raises its errors now.
    known = values if isinstance(values, np.ndarray) else block(t, slice(1))
    unknown = np.isnan(known[0, 0]).reshape(len(populations), len(responses), -1, known.shape[-1])
    for response, own in zip(responses, unknown.swapaxes(0, 1), strict=True):
        if response.model.name not in may_lack:
            _explain(
                draws,
                response,
                populations,
                own & response.model.functions.covers(t[: own.shape[-1]]),
            )
    _warn_of_held(draws, t, populations[0])
    return values


def _explain(
    draws: Draws, response: ResponseDraws, populations: list[Population], unknown: np.ndarray
) -> None:
    """Warn of the NaN in one response's result (population, value, t)."""
    model = response.model
    if not unknown.any():
        return
    values = {name: draws.values_of(name) for name in draws.courses if name in model.covariates}
    if never_observed(model.formula, values):
        advice = "Choose another level with covariates={...}, or merge levels and fit again."
        warn_of_absent_levels(draws, model, advice)
    elif any(empty := [own.all(axis=0).any() for own in unknown]):
        among = populations[int(np.argmax(empty))].among
        who = " and ".join(f"{name} = {value!r}" for name, value in among.items())
        if who:
            warn(
                f"No subject has {who} at some or all locations, so the result is NaN there. To "
                "give everyone each value in turn, pass a dict as by."
            )
        else:
            warn_of_absent_levels(draws, model)


def _warn_of_held(draws: Draws, t: np.ndarray, who: Population) -> None:
    """Warn where a switch that all subjects share may be a property of the location."""
    for name, course in draws.courses.items():
        if course.curve is not None and not course.moves and name not in who.fixed:
            ends, size = [t.min(), t.max()], draws.data.sizes["subject"]
            pairs = np.repeat(np.arange(size), 2), np.tile(ends, size)
            own = covariates_at(draws.data, [name], *pairs, draws.model.axis, draws.courses)[name]
            if (own.groupby(pairs[1]).nunique() > 1).any():
                warn(
                    f"{name!r} is the same for all subjects recorded at a location, but beyond its "
                    "records each subject keeps its own first or last value, and the mean averages "
                    f"over these. If {name!r} belongs to the location, give its value at each with "
                    "covariates=, or write it in terms of t, as in I(t > 2)."
                )
