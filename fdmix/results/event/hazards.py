"""The hazards' coefficients, and the hazards along any subjects' curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import exprel, log_ndtr

from fdmix.data.outcomes import Outcomes
from fdmix.model.event import AtRisk, EventModel, Feature, Lookup
from fdmix.model.hazard import STEPS
from fdmix.model.scaling import latent_moments
from fdmix.model.ticks import RiskRows
from fdmix.results.posterior.chunks import map_threads, split
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.intervals import interval
from fdmix.results.posterior.locations import GRID_SIZE, locations

_TINY_RANGE = 0.05  # of a term, beside which one unit of it has no meaning
_LARGEST_LOG = 700.0
_ALIKE = 1e-6  # a variance of eta
_AT_ONCE = 16  # chunks of subjects


def event_of(draws: Draws) -> EventModel:
    """Return the event's model, or refuse."""
    if draws.model.event is None:
        raise ValueError(
            "The fit has no event. Fit with one, as in event=fdmix.Event(time='end', "
            "status='death')."
        )
    return draws.model.event


def outcomes_of(draws: Draws) -> Outcomes:
    """Return the fitted subjects' outcomes."""
    event_of(draws)
    return draws.outcomes


def follow_up_times(draws: Draws, t: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the user's `t` as `locations` does, but over the whole follow-up."""
    ticks, axis = event_of(draws).ticks, draws.model.axis
    if t is None:
        t = axis.from_number(np.linspace(ticks.start, ticks.stop, GRID_SIZE))
    earliest = min(axis.start, ticks.start, 0)  # nothing happens before follow-up starts
    return locations(draws, t, replace(axis, start=earliest, stop=ticks.stop))


def coefficients_of(draws: Draws) -> np.ndarray:
    """Return (draw, cause, term): the hazard's own coefficients, then the responses'."""
    shape = draws.count, len(event_of(draws).causes), -1
    own = draws.flat("beta")[:, draws.model.hazard_slices[0].start :]
    return np.dstack([own.reshape(shape), draws.flat("association").reshape(shape)])


def associations(draws: Draws) -> xr.DataArray:
    """Return the hazards' coefficients (chain, draw, cause, term)."""
    result = _by_term(draws, coefficients_of(draws), "association")
    return result.assign_attrs(long_name="coefficient of the hazard", scale="probit")


def hazard_ratios(draws: Draws) -> xr.DataArray:
    """Return the hazard ratios (chain, draw, cause, term) for one more step of each term.

    Each is a coefficient times the slope of the log hazard in eta.
    """
    coefficients, at_risk = coefficients_of(draws), draws.at_risk
    assert at_risk is not None
    is_ratio, per = _steps(draws, at_risk)
    logs = (coefficients * per * _log_slopes(draws, at_risk).T[..., None]).clip(
        -_LARGEST_LOG, _LARGEST_LOG
    )
    result = _by_term(draws, np.exp(logs), "hazard_ratio")
    name = f"hazard ratio for one more {'unit' if (per == 1).all() else 'step, as in per'}"
    return result.assign_coords(is_ratio=("term", is_ratio), per=("term", per)).assign_attrs(
        long_name=name, averaged_over="those at risk", no_effect=1
    )


def _log_slopes(draws: Draws, at_risk: AtRisk) -> np.ndarray:
    """Return the slope (cause, draw) of the line that best follows the log hazard along eta.

    As in Cox's estimate, it compares those who are at risk at one time, each weighted by their
    hazard. Where they hardly differ it is their average derivative, as always in old files.
    """
    event = event_of(draws)
    edges = event.ticks.edges[1:-1]

    def totals(part: slice) -> np.ndarray:
        own = at_risk.of_subjects(part)
        eta = latent_hazards(draws, own, draws.curves(part))
        hazard = (-log_ndtr(-eta)).clip(1e-300)
        slope, log = np.exp(hazard - eta**2 / 2) / np.sqrt(2 * np.pi), np.log(hazard)
        ticks = np.equal.outer(np.arange(len(edges) + 1), edges.searchsorted(own.own.t))
        ticks = ticks * own.own.exposure
        if not event.averages:  # a tick that is sure to have an event tells nothing
            slope, hazard = np.array([slope, hazard]) / exprel(hazard)
        terms = 1, eta, log, eta * eta, eta * log
        return np.array([ticks @ slope, *(ticks @ (hazard * term) for term in terms)])

    parts = draws.subject_chunks(draws.data)
    sums = sum(sum(map_threads(totals, parts[own])) for own in split(len(parts), _AT_ONCE))
    slope, weight, eta, log, square, product = np.asarray(sums)
    if event.averages:
        return slope.sum(axis=1) / weight.sum(axis=1)
    mean = eta / weight.clip(1e-300)
    covariance, variance = product - mean * log, square - mean * eta
    return (covariance + _ALIKE * slope).sum(axis=1) / (variance + _ALIKE * weight).sum(axis=1)


def spread_of(draws: Draws, feature: Feature) -> float:
    """Return roughly the standard deviation of something that the hazard follows."""
    cells = draws.observed[feature.position]
    return latent_moments(cells, feature.response.family)[1] / feature.time


def _steps(draws: Draws, at_risk: AtRisk) -> tuple[np.ndarray, np.ndarray]:
    """Return which terms have a ratio that means something, and the step that each is for."""
    formula, t = event_of(draws).formula, draws.model.axis.names
    each = zip(formula.column_variables, formula.terms, strict=True)
    own = [bool({*used} - t) and term not in formula.smooths for used, term in each]
    sds = [spread_of(draws, feature) for feature in draws.model.features]
    is_ratio = np.r_[own, [True] * len(sds)]
    ranges = np.r_[np.ptp(at_risk.own.design, axis=0), 5 * np.array(sds)]
    tiny = is_ratio & (ranges > 0) & (ranges < _TINY_RANGE)
    return is_ratio, 10.0 ** np.round(np.log10(np.where(tiny, ranges / 5, 1)))


def reported_ratios(draws: Draws, prob: float) -> xr.Dataset:
    """Return the medians and intervals of the ratios, whose terms name any step but 1."""
    ratios = hazard_ratios(draws)
    ratios = ratios.isel(term=ratios["is_ratio"].values)
    each = zip(ratios["term"].values, ratios["per"].values, strict=True)
    terms = [f"{term}, per {per:g}" if per != 1 else term for term, per in each]
    return interval(ratios.assign_coords(term=terms), prob)


def _by_term(draws: Draws, values: np.ndarray, name: str) -> xr.DataArray:
    event, names = event_of(draws), [feature.name for feature in draws.model.features]
    penalised = [term in (*event.formula.smooths, STEPS) for term in event.formula.terms]
    coords = {"cause": list(event.causes), "term": [*event.formula.columns, *names]}
    result = draws.label(draws.by_chain(values), ("cause", "term"), name, **coords)
    return result.assign_coords(penalised=("term", penalised + [False] * len(names)))


def latent_hazards(draws: Draws, at_risk: AtRisk, curves: np.ndarray) -> np.ndarray:
    """Return eta (cause, row, draw), from curve coefficients (draw, subject, column)."""
    own, by_response = np.split(
        coefficients_of(draws).transpose(1, 2, 0), [-len(draws.model.features)], 1
    )
    result = at_risk.own.design[at_risk.own.design_row] @ own
    for k, (feature, cells) in enumerate(zip(draws.model.features, at_risk.curves, strict=True)):
        values = draws.responses[feature.position].linear_predictor(cells, curves)
        result += by_response[:, k, None] * values
    return result


def in_every_stretch(
    draws: Draws, lookup: Lookup, subjects: np.ndarray, *, forecast: bool = False
) -> AtRisk:
    """Return rows at the middle of each stretch, for some subjects, who are numbered anew.

    A `forecast` is for times after all of their records.
    """
    event = event_of(draws)
    edges, n = event.ticks.edges, len(subjects)
    t, ones = np.tile((edges[1:] + edges[:-1]) / 2, n), np.ones(n * (len(edges) - 1), int)
    rows = RiskRows(
        subjects.repeat(len(edges) - 1), t, ones, -ones, ones * edges[-1] if forecast else t
    )
    found = draws.model.at_risk(lookup, rows)
    numbers = np.arange(n).repeat(len(edges) - 1)
    own, *curves = (replace(cells, subject=numbers) for cells in (found.own, *found.curves))
    return AtRisk(own, curves)


def rates(draws: Draws, everywhere: AtRisk, curves: np.ndarray) -> np.ndarray:
    """Return hazards per unit of t (cause, subject, stretch, draw), for `in_every_stretch`."""
    hazard = -log_ndtr(-latent_hazards(draws, everywhere, curves))
    widths = event_of(draws).ticks.widths[:, None]
    return hazard.reshape(len(hazard), curves.shape[1], -1, draws.count) / widths


def cumulative(
    edges: np.ndarray, total: np.ndarray, after: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate hazards (subject, stretch, draw) from each subject's `after`.

    Returns
    -------
    at_edges : array (subject, stretch + 1, draw)
    stretch : int array (t,)
        The one that holds each of `t`.
    further : array (subject, t, draw)
        From that stretch's first edge to t.
    """
    starts = np.maximum(edges[:-1], after[:, None])
    whole = np.cumsum((edges[1:] - starts).clip(0)[..., None] * total, axis=1)
    stretch = (np.searchsorted(edges, t) - 1).clip(0, len(edges) - 2)
    further = (t - starts[:, stretch]).clip(0)[..., None] * total[:, stretch]
    return np.pad(whole, [(0, 0), (1, 0), (0, 0)]), stretch, further
