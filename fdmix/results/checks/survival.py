"""The model's hazards beside Kaplan and Meier's estimate.

The hazards are averaged over those who were at risk, so that late entry, and censoring that follows
a covariate, weigh alike on both sides.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr

from fdmix.formula import smooth_variables
from fdmix.model.pieces import Tally
from fdmix.results.checks.evidence import Finding
from fdmix.results.event.hazards import latent_hazards, outcomes_of
from fdmix.results.posterior.draws import Draws

_DRAWS, _LEAST_GAP, _LARGE, _FEWEST_EVENTS = 40, 0.03, 0.1, 6
# In standard errors. A free baseline follows the estimate; one of a given form strays by chance.
_FREE, _OF_GIVEN_FORM = 1.5, 2.8


def parted_survival(draws: Draws, *, only_large: bool = False) -> Iterator[Finding]:
    """Find a baseline hazard that does not follow the events."""
    if (event := draws.model.event) is None:
        return
    outcomes, axis = outcomes_of(draws), draws.model.axis
    tally, n = Tally.of(outcomes), np.sum(outcomes.time > outcomes.entry)
    observed, edges, events = tally.survival, event.ticks.edges, tally.events.sum(axis=1)
    model = np.exp(-np.interp(tally.t, edges, _mean_hazard(draws.thinned(_DRAWS))))
    greenwood = np.cumsum(events / (tally.at_risk * (tally.at_risk - events)).clip(1))
    error = np.maximum(np.maximum(observed, model) * np.sqrt(greenwood), 0.5 / np.sqrt(n))
    free = any(own <= axis.names for own in smooth_variables(event.formula.formula))
    allowed = np.maximum(
        error * (_FREE if free and not event.foresees else _OF_GIVEN_FORM),
        max(_LARGE if only_large else _LEAST_GAP, _FEWEST_EVENTS / n),
    )
    gaps = abs(model - observed)
    if not (gaps > allowed).any():
        return
    k = int(np.argmax(gaps * (gaps > allowed)))
    advice = "Give the event more stretches, and look for subjects with a wrong time or entry."
    if not free:
        advice = (
            f"Take the terms in {axis.name} alone out of the event's mean, to free its baseline."
        )
    elif event.foresees:
        advice = "Fit again: the baseline of fdmix 0.2 could not follow sudden changes."
    yield Finding(
        "far from Kaplan and Meier",
        "",
        "The model's survival does not follow the events, so survival and risks are wrong at some "
        "times.",
        f"At {axis.name} {axis.words([tally.t[k]], 3)[0]} it is {model[k]:.2f}, where Kaplan and "
        f"Meier's estimate is {observed[k]:.2f}. See fit.plot.survival().",
        advice,
    )


def _mean_hazard(draws: Draws) -> np.ndarray:
    """Return the cumulative hazard of those at risk, at the edges of the stretches."""
    at_risk, event = draws.at_risk, draws.model.event
    assert at_risk is not None
    assert event is not None
    edges = event.ticks.edges
    sums = np.zeros((2, len(edges) - 1))
    for part in draws.subject_chunks(draws.data):
        own = at_risk.of_subjects(part)
        hazard = -log_ndtr(-latent_hazards(draws, own, draws.curves(part))).sum(axis=0).mean(axis=1)
        stretch = np.searchsorted(edges[1:-1], own.own.t)
        for total, values in zip(sums, (hazard, 1), strict=True):
            total += np.bincount(stretch, own.own.exposure * values, len(total))
    return np.append(0, np.cumsum(sums[0] / sums[1].clip(1) * np.diff(edges) / event.ticks.widths))
