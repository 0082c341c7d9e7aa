"""The population's survival, and its means among the survivors.

Both integrate over the subjects' covariates and random curves, with one set of quasi-random points
for all draws. The first coordinates go to what moves the hazard most.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from fdmix.model.event import Lookup
from fdmix.results.event.hazards import (
    coefficients_of,
    cumulative,
    event_of,
    follow_up_times,
    in_every_stretch,
    latent_hazards,
    rates,
)
from fdmix.results.population.whom import Population, Populations, belong
from fdmix.results.posterior.chunks import BLOCK, map_threads, split
from fdmix.results.posterior.design import cells_at
from fdmix.results.posterior.draws import Draws, ResponseDraws
from fdmix.results.posterior.locations import check_result

_FEWEST_POINTS, _MOST_POINTS = 8, 12  # as powers of 2
_MOST_TIMES = 10**6


def survival(draws: Draws, t: Any, covariates: Any, by: Any) -> xr.DataArray:
    """Return the share free of any event (chain, draw, *by, t)."""
    if np.size(t) > _MOST_TIMES:
        raise ValueError(
            f"t has {np.size(t):,} times, over the limit of {_MOST_TIMES:,}. Give fewer."
        )
    numbers, at = follow_up_times(draws, t)
    whom = Populations.of(draws, covariates, by, len(numbers))
    check_result(draws.count * len(numbers) * np.prod(whom.shape, dtype=float), "The survival")
    populations = whom.each(len(numbers))
    values = np.empty((draws.count, len(populations), len(numbers)))
    for k, who in enumerate(populations):
        points = _Points(draws, who)
        for some in split(len(numbers), 2 * BLOCK / draws.count):
            values[:, k, some] = points.average(numbers[some], lambda _, __, x: x.sum(axis=0)).T
    values = values.reshape(*draws.shape, *whom.shape, -1)
    result = draws.label(values, (*whom.coords, "t"), "survival", **at, **whom.coords)
    return result.assign_attrs(
        whom.description(draws), long_name="share free of the event", scale="probability"
    )


def survivors_shift(
    draws: Draws, response: ResponseDraws, t: np.ndarray, who: Population, *, latent: bool
) -> np.ndarray:
    """Return the survivors' mean less everyone's (draw, t). Most of the points' error cancels."""
    points = _Points(draws, who)
    if not len(points.subjects):
        return np.full((draws.count, len(t)), np.nan)
    data = draws.data.isel(subject=points.subjects)
    data = data.assign(
        {name: ("subject", np.full(len(points.subjects), x)) for name, x in points.fixed.items()}
    )
    wanted = cells_at(draws, data, response.model, t)

    def sums(part: slice, curves: np.ndarray, free: np.ndarray) -> np.ndarray:
        cells = wanted.of_subjects(part)
        values = response.linear_predictor(cells, curves)
        values = values if latent else response.expected(cells, values)
        weights, result = free[cells.subject, cells.cell], np.zeros((4, len(t), draws.count))
        terms: list[np.ndarray] = [weights * values, weights, values, np.ones(1)]
        for total, term in zip(result, terms, strict=True):
            np.add.at(total, cells.cell, term)
        return result

    alive, weight, everyone, count = points.average(t, sums)
    with np.errstate(invalid="ignore"):  # where nobody survives
        return (alive / weight - everyone / count).T


class _Points:
    """Stand-ins for a population: each has a fitted subject's covariates, and a random curve."""

    def __init__(self, draws: Draws, who: Population) -> None:
        from scipy.stats import qmc  # which takes long to import

        if varying := [name for name, own in who.fixed.items() if (own != own[0]).any()]:
            raise ValueError(
                f"Survival to a time depends on {varying[0]!r} at all earlier ones, so covariates "
                f"must give it one value. For a curve per value, use by={{{varying[0]!r}: [...]}}."
            )
        self._draws, self.fixed = draws, {name: own[0] for name, own in who.fixed.items()}
        lookup = event_of(draws).lookup(draws.data, draws.model.axis, draws.courses)
        lookup = replace(lookup, fixed=self.fixed)
        everyone = np.arange(draws.data.sizes["subject"])
        start = np.full(len(everyone), event_of(draws).ticks.start)
        members = everyone[belong(draws, draws.data, who.among, everyone, start)]
        power = int(
            np.clip(
                np.log2(min(4 * len(everyone), 8 * len(members) + 1)), _FEWEST_POINTS, _MOST_POINTS
            )
        )
        uniform = qmc.Sobol(1 + draws.model.n_columns, seed=0).random_base2(power)
        self.subjects = members
        if len(members):
            self.subjects = self._ranked(lookup, members)[
                (uniform[:, 0] * len(members)).astype(int)
            ]
            self._rows = in_every_stretch(draws, lookup, self.subjects)
            self._roots = np.linalg.cholesky(draws.sigma())
            self._normals = ndtri(uniform[:, 1:].clip(1e-9, 1 - 1e-9)) @ self._axes()

    def _ranked(self, lookup: Lookup, members: np.ndarray) -> np.ndarray:
        """Return the members from the lowest hazard to the highest, by their covariates alone."""
        few, means = self._draws.thinned(20), []
        for part in split(len(members), BLOCK / 64):
            none = np.zeros((few.count, part.stop - part.start, few.model.n_columns))
            eta = latent_hazards(few, in_every_stretch(few, lookup, members[part]), none)
            means.append(eta.max(axis=0).reshape(none.shape[1], -1).mean(axis=1))
        return members[np.argsort(np.concatenate(means), kind="stable")]

    def _axes(self) -> np.ndarray:
        """Return directions of the whitened curves, as rows, by how far they move the hazards."""
        model, rows = self._draws.model, self._rows.of_subjects(slice(0, 1))
        psi = np.zeros((len(model.features), len(rows.own), model.n_columns))
        for own, feature, cells in zip(psi, model.features, rows.curves, strict=True):
            own[:, feature.curve.columns] = feature.curve.of(cells)
        associations = coefficients_of(self._draws).mean(axis=0)[:, -len(psi) :]
        effects = np.concatenate(np.tensordot(associations, psi, 1)) @ self._roots.mean(axis=0)
        return np.linalg.svd(effects)[2]

    def average(
        self, t: np.ndarray, total: Callable[[slice, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Average `total(points, curves, survival (point, t, draw))` over the points."""
        draws, edges = self._draws, event_of(self._draws).ticks.edges
        if not len(self.subjects):
            return np.full((len(t), draws.count), np.nan)

        def of_some(some: slice) -> np.ndarray:
            result: Any = 0
            for part in split(
                some.stop - some.start, 2 * BLOCK / draws.count / max(len(t), len(edges))
            ):
                part = slice(some.start + part.start, some.start + part.stop)
                curves = self._normals[part] @ self._roots.mT
                hazard = rates(draws, self._rows.of_subjects(part), curves).sum(axis=0)
                at_edges, stretch, further = cumulative(
                    edges, hazard, edges[:1].repeat(len(hazard)), t
                )
                result = result + total(part, curves, np.exp(-at_edges[:, stretch] - further))
            return result

        count = len(self.subjects)
        return np.sum(map_threads(of_some, split(count, count / 4)), axis=0) / count
