"""A subject's risk of the event, given what it has shown so far."""

from typing import Any

import numpy as np
import xarray as xr

from fdmix.data import validate
from fdmix.data.outcomes import until
from fdmix.results.event.hazards import (
    cumulative,
    event_of,
    follow_up_times,
    in_every_stretch,
    rates,
)
from fdmix.results.posterior.chunks import CHUNK, map_threads, split
from fdmix.results.posterior.draws import Draws, Stream
from fdmix.results.posterior.intervals import STATISTICS, check_prob, quantiles
from fdmix.results.posterior.locations import check_result
from fdmix.results.subjects.newdata import follow_up, known_of, reconcile
from fdmix.tables.subjects import by_subject

_DRAWS = 1000  # each with a curve of its own for every subject
_NAMES = ("probability of the event", "its lower limit", "its upper limit")


def risk(
    draws: Draws,
    new: xr.Dataset | None,
    t: Any,
    after: Any,
    prob: float,
) -> xr.Dataset:
    """Return the probability of each cause by t, with its interval: (subject, cause, t)."""
    event, prob, (numbers, at) = (
        event_of(draws),
        check_prob(prob),
        follow_up_times(draws, t),
    )
    given = draws.data if new is None else validate(new)
    if after is not None:
        alive = _landmarks(draws, given, after)
        given = until(given, draws.model.axis, alive)
    given = given if new is None else reconcile(draws, given)
    draws = draws.thinned(_DRAWS)
    if after is None:
        alive = follow_up(draws, given)[1]
        given = until(given, draws.model.axis, alive)
    known, edges = known_of(draws, given, alive), event.ticks.edges
    shape = len(alive), len(event.causes), len(numbers)
    check_result(3 * np.prod(shape, dtype=float), "The risk")
    lookup, result = event.lookup(given, draws.model.axis, draws.courses), np.empty((3, *shape))

    def fill(part: slice) -> None:
        curves = known.inheritance.of(part).added_to(draws.sample_alpha(known, part, Stream.NEW)[0])
        everywhere = in_every_stretch(
            draws, lookup, np.arange(part.start, part.stop), forecast=True
        )
        hazards = rates(draws, everywhere, curves)
        for some in split(len(numbers), len(edges)):
            values = _incidence(edges, hazards, alive[part], numbers[some]).swapaxes(0, 1)
            limits = quantiles(values, [(1 - prob) / 2, (1 + prob) / 2])
            result[:, part, :, some] = values.mean(axis=-1), *limits

    # The chunks depend on neither the visits nor t, so that these change no random number.
    map_threads(fill, split(len(alive), CHUNK / draws.count / len(edges) / len(event.causes) / 2))
    each = zip(STATISTICS, result, _NAMES, strict=True)
    variables = {key: (("subject", "cause", "t"), x, {"long_name": name}) for key, x, name in each}
    coords = {"subject": given["subject"].variable, "cause": list(event.causes)} | at
    coords["after"] = ("subject", draws.model.axis.from_number(alive))
    return xr.Dataset(variables, coords, {"prob": prob, "scale": "probability"})


def _incidence(
    edges: np.ndarray, hazards: np.ndarray, after: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Return each cause's cumulative incidence (cause, subject, t, draw), for the `rates`."""
    total = hazards.sum(axis=0)
    at_edges, stretch, further = cumulative(edges, total, after, t)
    free, share = np.exp(-at_edges), hazards / total.clip(np.finfo(float).tiny)
    within = share * (free[:, :-1] - free[:, 1:])
    earlier = np.cumsum(within, axis=2) - within
    latest = share[:, :, stretch] * free[:, stretch] * -np.expm1(-further)
    return (earlier[:, :, stretch] + latest).clip(0, 1)


def _landmarks(draws: Draws, given: xr.Dataset, after: Any) -> np.ndarray:
    """Return `after` as a number for each subject."""
    after = by_subject("after", after, given)
    if np.ndim(after) > 1 or np.size(after) not in (1, given.sizes["subject"]):
        raise ValueError(
            f"after must be one time, or one for each of the {given.sizes['subject']:,} subjects, "
            f"but has {np.size(after):,}."
        )
    try:
        return np.broadcast_to(follow_up_times(draws, after)[0], given.sizes["subject"])
    except ValueError as error:
        raise ValueError(f"In after, {error}") from None
