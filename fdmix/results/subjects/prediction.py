"""Predicting cells of fitted or new subjects."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp, ndtri

from fdmix.data import location_dim
from fdmix.model import Cells, Model
from fdmix.results.population.means import level_coordinate
from fdmix.results.posterior.chunks import lazy_array, map_threads
from fdmix.results.posterior.design import cells_by_chunk
from fdmix.results.posterior.draws import Draws, ResponseDraws, Stream
from fdmix.results.posterior.intervals import STATISTICS, check_prob, quantiles
from fdmix.results.posterior.locations import check_result, locations, require_in_range
from fdmix.results.subjects.newdata import known_of, reconcile

_LEAST_SIMULATIONS = 1000
_LONG_NAMES = {
    "estimate": "posterior mean of the expected value",
    "lower": "lower limit for the expected value",
    "upper": "upper limit for the expected value",
    "obs_lower": "lower limit for a new observation",
    "obs_upper": "upper limit for a new observation",
    "observed": "the observation, on the scale of the estimate",
    "log_density": "log predictive density, or log probability, of the observation",
    "probability": "predictive probability of the level",
}


def predict(draws: Draws, new: xr.Dataset | None, t: Any, prob: float) -> xr.Dataset:
    """Return predictions for the fitted subjects, or for those of `new` given their data."""
    given = None if new is None else reconcile(draws, new)
    return _predict(draws, given, draws.data if given is None else given, t, prob, score=False)


def score_held_out(
    draws: Draws, given: xr.Dataset, target: xr.Dataset, prob: float = 0.95
) -> xr.Dataset:
    """Return predictions of new subjects' `target`, with its `log_density`, from `given`."""
    if not np.array_equal(given["subject"], target["subject"]):
        raise ValueError("The data to condition on and to score must have the same subjects.")
    given, target = reconcile(draws, given), reconcile(draws, target)
    return _predict(draws, given, target, None, prob, score=True)


def _predict(
    draws: Draws, given: xr.Dataset | None, target: xr.Dataset, t: Any, prob: float, *, score: bool
) -> xr.Dataset:
    model, prob = draws.model, check_prob(prob)
    if t is None:
        numbers, dim, at = None, location_dim(target), model.axis.coords_of(target)
        own = model.axis.locations(target)
        require_in_range(own[~np.isnan(own)], model.axis)
    else:
        dim, (numbers, at) = "t", locations(draws, t)
    shape = (target.sizes["subject"], len(model.names), at["t"].sizes[dim])
    levels = _levels(model)
    names = [*STATISTICS, "obs_lower", "obs_upper", *(["observed", "log_density"] if score else [])]
    is_lazy, depth = target["y"].chunks is not None, len(names) + len(levels)
    check_result(np.prod(shape, dtype=float) * depth * (not is_lazy), "The prediction")
    noise = _normal_scores(draws)
    known = None if given is None else known_of(draws, given)
    cells_of, parts = cells_by_chunk(draws, target, numbers), draws.subject_chunks(target)

    def block(part: slice) -> np.ndarray:
        out = np.full((depth, part.stop - part.start, *shape[1:]), np.nan)
        if known is None:
            curves, centre = draws.curves(part), None
        else:
            sampled = draws.sample_alpha(known, part, Stream.NEW)
            curves, centre = map(known.inheritance.of(part).added_to, sampled)
        rng = np.random.default_rng(draws.seed_of(Stream.PREDICTIONS, part))
        for p, (response, wanted) in enumerate(zip(draws.responses, cells_of(part), strict=True)):
            for cells, predictor in response.blocks(wanted, curves):
                values = _summarise(response, cells, predictor, noise, rng, prob)
                if centre is not None and response.model.family.exact:  # Rao-Blackwell
                    values["estimate"] = response.linear_predictor(cells, centre).mean(axis=1)
                if score:
                    values["log_density"] = _log_density(response, cells, predictor)
                    values["observed"] = cells.shown(response.model.family)
                chances = _probabilities(response, cells, predictor, levels).T
                out[:, cells.subject, p, cells.cell] = [*map(values.get, names), *chances]
        return out

    if is_lazy:
        whole = lazy_array(block, depth, parts, *shape[1:])
    else:
        whole = np.empty((depth, *shape))
        map_threads(lambda part: np.copyto(whole[:, part], block(part)), parts)
    result = {name: whole[k] for k, name in enumerate(names)}
    result["probability"] = np.moveaxis(whole[len(names) :], 0, -1)
    dims = ("subject", "response", dim, "level")
    labelled = xr.Dataset(
        {
            name: (dims[: values.ndim], values, {"long_name": _LONG_NAMES[name]})
            for name, values in result.items()
            if values.size
        },
        {"subject": target["subject"].variable, "response": model.names} | at,
        {"prob": prob, "scale": "response"},
    )
    return labelled.assign_coords(level=level_coordinate(levels)) if levels else labelled


def _summarise(
    response: ResponseDraws,
    cells: Cells,
    predictor: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
    prob: float,
) -> dict[str, np.ndarray]:
    tails = [(1 - prob) / 2, (1 + prob) / 2]
    expected = response.expected(cells, predictor)
    lower, upper = quantiles(expected, tails)
    simulated = np.hstack([response.simulated(cells, predictor, rng, own) for own in noise])
    # Order statistics, not interpolated, so that each limit is a value the response can take.
    ordered = np.sort(simulated)
    outside = int(tails[0] * noise.size)
    return {
        "estimate": expected.mean(axis=1),
        "lower": lower,
        "upper": upper,
        "obs_lower": ordered[:, outside],
        "obs_upper": ordered[:, -1 - outside],
    }


def _normal_scores(draws: Draws) -> np.ndarray:
    """Return noise (repeat, draw): shuffled normal quantiles, which err less than random ones."""
    size = draws.count * -(-_LEAST_SIMULATIONS // draws.count)
    rng = np.random.default_rng(draws.seed_of(Stream.NOISE, slice(0, None)))
    return rng.permutation(ndtri((np.arange(size) + 0.5) / size)).reshape(-1, draws.count)


def _log_density(response: ResponseDraws, cells: Cells, predictor: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(cells.y)
    result = np.full(len(cells), np.nan)
    pointwise = response.log_likelihood(cells[seen], predictor[seen])
    result[seen] = logsumexp(pointwise, axis=1) - np.log(predictor.shape[1])
    return result


def _levels(model: Model) -> list[Any]:
    """Return the levels of all responses with more than two; `estimate` serves a binary one."""
    families = [response.family for response in model.responses]
    labelled = [f for f in families if list(f.categories.values()) not in ([], [0, 1])]
    return list({label: 0 for family in labelled for label in family.categories.values()})


def _probabilities(
    response: ResponseDraws, cells: Cells, predictor: np.ndarray, levels: list[Any]
) -> np.ndarray:
    family = response.model.family
    result = np.full((len(cells), len(levels)), np.nan)
    labels = list(family.categories.values())
    if labels and set(labels) <= set(levels):
        each = response.model.law.chances(predictor, 0.0, response.context(cells))
        result[:, [levels.index(label) for label in labels]] = each.mean(axis=1)
    return result
