"""How the variance splits between the levels, and each group's curve."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdmix.data import Members
from fdmix.model import Cells, LevelModel
from fdmix.results.population.means import is_latent
from fdmix.results.population.whom import held_values
from fdmix.results.posterior.chunks import BLOCK, CHUNK, check_chunks, lazy_array, runs, split
from fdmix.results.posterior.derivatives import differentiated, per_unit
from fdmix.results.posterior.design import cells_at
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import check_result, locations, quadrature


def variance_shares(draws: Draws, t: Any, covariates: Any = None) -> xr.DataArray:
    """Return the shares (chain, draw, response, source[, t]) of the latent variance."""
    (numbers, at), fixed = locations(draws, t), held_values(draws, covariates)
    n_values = draws.count * len(draws.responses) * (len(draws.sources) + 1)
    coords: dict[str, Any] = {"source": [*draws.sources, "noise"]}
    if t is None:
        values = average_shares(draws, fixed)
    else:
        check_result(n_values * len(numbers), "The shares")
        psi = np.where(draws.model.covers(numbers)[..., None], draws.model.psi(numbers), np.nan)
        variances = [_variances(draws.covariance(source, fixed), psi) for source in draws.sources]
        values, coords = _shares(draws, variances), coords | at
    dims = ("response", "source", "t")[: values.ndim - 1]
    shares = draws.label(draws.by_chain(values), dims, "share", **coords)
    return shares.assign_attrs(long_name="share of the latent variance", scale="latent")


def average_shares(draws: Draws, fixed: Any = None) -> np.ndarray:
    """Return the shares (draw, response, source) of the variance, integrated over the domain."""
    t, weights = quadrature(draws)
    psi = draws.model.psi(t)
    moments = psi.mT * (weights / weights.sum(axis=1, keepdims=True))[:, None] @ psi
    return _shares(
        draws,
        [
            np.tensordot(draws.covariance(own, fixed), moments, ([1, 2], [1, 2]))
            for own in draws.sources
        ],
    )


def _variances(sigma: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """Return psi' Sigma psi (draw, response, t)."""
    rows = np.concatenate(psi)
    parts = split(len(sigma), CHUNK / rows.size)
    values = np.concatenate([(rows @ sigma[part] * rows).sum(axis=-1) for part in parts])
    return values.reshape(len(sigma), *psi.shape[:2])


def _shares(draws: Draws, variances: list[np.ndarray]) -> np.ndarray:
    noise = np.broadcast_to(draws.flat("noise_variance").T, variances[0].T.shape).T
    stacked = np.stack([*variances, noise], axis=2)
    return stacked / stacked.sum(axis=2, keepdims=True)


def group_curves(
    draws: Draws, level: LevelModel, t: Any, scale: str, derivative: int
) -> xr.DataArray:
    """Return each group's expected curves (chain, draw, group, response, t), Dask-backed.

    They hold its gamma and that of the groups around it, and average over its subjects'
    covariates. Every other level is integrated out.
    """
    latent, (numbers, at) = is_latent(scale), locations(draws, t)
    members = draws.members[draws.sources.index(level.name)]
    values = differentiated(draws, derivative, numbers, partial(_curves, draws, members, latent))
    curves = draws.label(values, (level.name, "response", "t"), "curves", **at)
    return curves.assign_coords({level.name: members.labels}).assign_attrs(
        long_name=per_unit(draws, "latent curve" if latent else "expected value", derivative),
        scale=scale,
        averaged_over=f"each {level.name}'s subjects",
    )


def _curves(draws: Draws, members: Members, latent: bool, numbers: np.ndarray) -> Any:
    model, n_responses = draws.model, len(draws.responses)
    size = max(n_responses * len(numbers), model.n_columns)
    parts = split(len(members.labels), CHUNK / draws.count / size)
    stretches = split(len(numbers), 2 * CHUNK / (draws.count * n_responses))
    check_chunks(len(parts) * len(stretches), "The curves")
    check_result(8 * len(members.group) * n_responses * len(numbers), "The curves' design")
    cases = [
        _cases(cells_at(draws, draws.data, x, numbers), members.group) for x in model.responses
    ]
    held = [members.lie_within(other) for other in draws.members]
    others = [name for name, known in zip(draws.sources, [*held, False], strict=True) if not known]
    sigma = None if latent else np.sum([draws.sigma(name) for name in others], axis=0)
    examples = np.unique(members.group, return_index=True)[1]
    block = partial(_block, draws, cases, examples, held, sigma, numbers)
    return lazy_array(block, *draws.shape, parts, n_responses, stretches)


def _cases(cells: Cells, group: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Return each group's distinct cells, with it as their subject, and how many have each."""
    keys = np.c_[group[cells.subject], cells.cell, cells.design_row, cells.exposure]
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return replace(cells[first], subject=group[cells.subject[first]]), counts


def _block(
    draws: Draws,
    cases: list[tuple[Cells, np.ndarray]],
    examples: np.ndarray,
    held: list[bool],
    sigma: np.ndarray | None,
    t: np.ndarray,
    groups: slice,
    stretch: slice,
) -> np.ndarray:
    """Return some groups' curves; given the other levels' `sigma`, on the response's scale."""
    own, t = draws.inheritance.of(examples[groups]), t[stretch]
    own = replace(own, gamma=[gamma * known for gamma, known in zip(own.gamma, held, strict=True)])
    curves = own.added_to(np.zeros((draws.count, groups.stop - groups.start, 0)))
    sums = np.zeros((curves.shape[1], len(cases), len(t), draws.count))
    counts = np.zeros((*sums.shape[:3], 1))
    for p, (response, (cells, count)) in enumerate(zip(draws.responses, cases, strict=True)):
        count = count[slice(*np.searchsorted(cells.subject, [groups.start, groups.stop]))]
        cells = cells.of_subjects(groups)
        columns = response.curve.columns
        others = None if sigma is None else sigma[:, columns[:, None], columns]
        chosen = np.flatnonzero((stretch.start <= cells.cell) & (cells.cell < stretch.stop))
        chosen = chosen[np.argsort(cells.cell[chosen], kind="stable")]
        for at in (chosen[run] for run in runs(cells.cell[chosen])):
            location = cells.cell[at[0]] - stretch.start
            variance = None if others is None else response.curve.variance_at(others, t[location])
            for some in (at[part] for part in split(len(at), BLOCK / draws.count)):
                values = response.linear_predictor(cells[some], curves)
                if variance is not None:
                    values = response.expected(
                        cells[some], values, variance(cells[some].multipliers)
                    )
                np.add.at(sums[:, p, location], cells.subject[some], count[some, None] * values)
                np.add.at(counts[:, p, location, 0], cells.subject[some], count[some])
    return draws.by_chain(np.moveaxis(sums / np.where(counts, counts, np.nan), -1, 0))
