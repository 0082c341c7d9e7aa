"""Averaging over a population's covariates, with the subjects' curves integrated out."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdmix.data import covariate_table
from fdmix.data.covariates import is_per_subject
from fdmix.families import Context
from fdmix.model import ResponseModel
from fdmix.model.cells import exposures
from fdmix.results.population.whom import Population, belong, own_covariates
from fdmix.results.posterior.chunks import BLOCK, map_threads, runs, split
from fdmix.results.posterior.design import complete_rows, design_of, table_at
from fdmix.results.posterior.draws import Draws, ResponseDraws
from fdmix.tables.distinct import distinct_rows

# A function of eta's mean (case, draw) and variance, such as `Law.mean`. It may add a last axis.
Expectation = Callable[[np.ndarray, np.ndarray, Context], np.ndarray]


class _Cases(NamedTuple):
    """Distinct covariates, sorted by location, with the share of the subjects who have them."""

    location: np.ndarray
    share: np.ndarray
    design: np.ndarray
    exposure: np.ndarray
    side: np.ndarray | None
    slopes: np.ndarray | None


def _alike(draws: Draws, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return subjects who stand for all that share their covariates, and for how many each does."""
    data = draws.replicates_apart
    everyone = np.arange(data.sizes["subject"])
    if not all(
        x in draws.courses and is_per_subject(data, x) and not draws.courses[x].moves for x in names
    ):
        return everyone, np.ones(len(everyone))
    table = covariate_table(data, dict.fromkeys(names), everyone, 0 * everyone, draws.model.axis)
    first, kind = distinct_rows((column for _, column in table.items()), len(table))
    weight = np.zeros(len(kind))
    weight[first] = np.bincount(kind)
    return first, weight


def _cases(
    draws: Draws, response: ResponseModel, t: np.ndarray, who: Population
) -> Iterator[_Cases]:
    """Yield the subjects' distinct covariates, for a few locations at a time."""
    per_trial = response.law.per_trial
    used = response.variables if per_trial else response.covariates
    varies = set(own_covariates(draws, used)) - set(who.fixed)
    data = draws.replicates_apart
    subjects, weight = _alike(draws, [*sorted(varies), *who.among])
    covered = response.functions.covers(t)
    for part in split(len(t), BLOCK / len(subjects)):
        subject, location = (index.ravel() for index in np.mgrid[: len(subjects), part])
        subject = subjects[subject]
        own = belong(draws, data, who.among, subject, t[location]) & covered[location]
        subject, location = subject[own], location[own]
        if not len(subject):
            continue
        given = {name: values[location] for name, values in who.fixed.items()}
        table = table_at(draws, data, response, subject, t[location], given)
        keep = complete_rows(table, response) | (not varies)
        found = design_of(draws, response, table[keep])
        cases = {
            "t": location[keep],
            "row": found["design_row"],
            "exposure": 1.0 if per_trial else exposures(table[keep], response.family),
        }
        counts = pd.DataFrame(cases).assign(n=weight[subject[keep]]).groupby(list(cases))["n"].sum()
        share = counts / counts.groupby("t").transform("sum")
        location, row, exposure = (counts.index.get_level_values(key).to_numpy() for key in cases)
        side, slopes = (
            x if (x := found.get(name)) is None else x[row] for name in ("side", "slopes")
        )
        yield _Cases(location, share.to_numpy(), found["design"][row], exposure, side, slopes)


def average_design(
    draws: Draws, response: ResponseModel, t: np.ndarray, who: Population
) -> np.ndarray:
    """Return the design (t, term) averaged over the subjects; NaN where there are none."""
    result = np.full((len(t), len(response.formula.columns)), np.nan)
    for cases in _cases(draws, response, t, who):
        result[cases.location] = 0
        np.add.at(result, cases.location, cases.share[:, None] * cases.design)
    return result


def average(
    draws: Draws,
    response: ResponseDraws,
    t: np.ndarray,
    who: Population,
    function: Expectation,
    shape: tuple[int, ...] = (),
) -> np.ndarray:
    """Return a function's average (draw, *shape, t). Eta varies by the curves of all levels."""
    curve = response.curve
    sigma = draws.sigma()[:, curve.columns[:, None], curve.columns]
    result = np.full((len(t), draws.count, *shape), np.nan)

    def add(cases: _Cases, own: slice) -> None:
        location = cases.location[own.start]
        variance = curve.variance_at(sigma, t[location])
        share, design, exposure = cases.share[own], cases.design[own], cases.exposure[own]
        if np.isnan(design).any():
            return
        result[location] = 0
        for part in split(len(share), BLOCK / result[location].size):
            side = None if cases.side is None else cases.side[own][part]
            context = response.context_at(exposure[part], side)
            x = None if cases.slopes is None else cases.slopes[own][part]
            values = function(design[part] @ response.beta.T, variance(x), context)
            result[location] += np.tensordot(share[part], values, 1)

    for cases in _cases(draws, response.model, t, who):
        map_threads(partial(add, cases), runs(cases.location))
    return np.moveaxis(result, 0, -1)


def average_mean(
    draws: Draws, response: ResponseDraws, t: np.ndarray, who: Population, *, latent: bool
) -> np.ndarray:
    """Return E[Y] or E[W] (draw, t)."""
    if latent or response.model.family.exact:
        return response.beta @ average_design(draws, response.model, t, who).T
    return average(draws, response, t, who, response.model.law.mean)
