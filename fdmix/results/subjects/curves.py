"""The subjects' curves, and their covariance."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdmix.results.population.means import is_latent
from fdmix.results.population.whom import held_values
from fdmix.results.posterior.chunks import (
    CHUNK,
    LAZY_ABOVE,
    check_chunks,
    computed,
    lazy_array,
    split,
)
from fdmix.results.posterior.derivatives import differentiated, per_unit
from fdmix.results.posterior.design import CellsOf, cells_by_chunk
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import check_result, locations
from fdmix.specs import choice

_FOR_A_MEAN = 200  # draws


def curves(draws: Draws, t: Any, scale: str, derivative: int) -> xr.DataArray:
    """Return each subject's curves (chain, draw, subject, response, t), Dask-backed."""
    latent, (numbers, at) = is_latent(scale), locations(draws, t)
    values = differentiated(draws, derivative, numbers, partial(_curves, draws, latent))
    result = draws.label(values, ("subject", "response", "t"), "curves", **at)
    name = per_unit(draws, "latent curve" if latent else "expected value", derivative)
    return result.assign_attrs(long_name=name, scale=scale, averaged_over="the noise")


def _curves(draws: Draws, latent: bool, numbers: np.ndarray) -> Any:
    subjects, n_responses = draws.subject_chunks(draws.data), len(draws.responses)
    stretches = split(len(numbers), 2 * CHUNK / (draws.count * subjects[0].stop * n_responses))
    check_chunks(len(subjects) * len(stretches), "The curves")
    block = partial(_curves_block, draws, cells_by_chunk(draws, draws.data, numbers), latent)
    return lazy_array(block, *draws.shape, subjects, n_responses, stretches)


def _curves_block(
    draws: Draws, cells_of: CellsOf, latent: bool, subjects: slice, stretch: slice
) -> np.ndarray:
    coefficients, wanted = draws.curves(subjects), cells_of(subjects)
    shape = (coefficients.shape[1], len(wanted), stretch.stop - stretch.start, draws.count)
    result = np.full(shape, np.nan)
    for p, response in enumerate(draws.responses):
        own = wanted[p][(stretch.start <= wanted[p].cell) & (wanted[p].cell < stretch.stop)]
        for cells, predictor in response.blocks(own, coefficients):
            values = predictor if latent else response.expected(cells, predictor)
            result[cells.subject, p, cells.cell - stretch.start] = values
    return draws.by_chain(np.moveaxis(result, -1, 0))


def surface(
    draws: Draws, t: Any, group: str | None, covariates: Any, *, intercept: bool, normalise: bool
) -> xr.DataArray:
    """Return the covariance or correlation (chain, draw, response, t, response2, t2)."""
    numbers, at = locations(draws, t)
    n_responses = len(draws.responses)
    stretches = split(len(numbers), np.sqrt(2 * CHUNK / draws.count) / n_responses)
    check_chunks(len(stretches) ** 2, "The covariance")
    check_result(n_responses * len(numbers) * draws.model.n_columns, "The basis")
    psi = draws.model.psi(numbers, intercept=choice("intercept", intercept, (True, False)))
    psi[~draws.model.covers(numbers)] = np.nan
    block = partial(
        _surface_block,
        draws.by_chain(_sigma(draws, group, held_values(draws, covariates))),
        psi,
        normalise,
    )
    values: Any = lazy_array(block, *draws.shape, n_responses, stretches, n_responses, stretches)
    if values.size <= LAZY_ABOVE:
        values = computed(values)
    return draws.label(
        values,
        ("response", "t", "response2", "t2"),
        "correlation" if normalise else "covariance",
        **at,
        response2=draws.model.names,
        **draws.model.axis.second(at),
    ).assign_attrs(scale="latent")


def against(
    draws: Draws, p: int, point: np.ndarray, t: np.ndarray, group: str | None, *, intercept: bool
) -> np.ndarray:
    """Return the mean correlation (response, t) with one response at one location."""
    few, psi = draws.thinned(_FOR_A_MEAN), partial(draws.model.psi, intercept=intercept)
    left, right = psi(point)[p], np.concatenate(psi(t))
    total = sum(left @ x @ right.T / _sd(x, left) / _sd(x, right) for x in _sigma(few, group))
    return np.where(draws.model.covers(t), np.reshape(total, (-1, len(t))) / few.count, np.nan)


def _sigma(draws: Draws, group: str | None, fixed: Any = None) -> np.ndarray:
    """Return a source's Sigma. A scalar's noise is its subject's too, since it is measured once."""
    sigma = draws.covariance(group, fixed)
    for response in draws.responses if group in (None, "subject") else ():
        if response.model.once:
            sigma, k = sigma.copy(), response.model.functions.first
            sigma[:, k, k] += response.sd**2
    return sigma


def _surface_block(
    sigma: np.ndarray, psi: np.ndarray, normalise: bool, rows: slice, columns: slice
) -> np.ndarray:
    """Return psi(t)' Sigma psi(t2) for two stretches of the locations."""
    left, right = np.concatenate(psi[:, rows]), np.concatenate(psi[:, columns])
    result = left @ sigma @ right.T
    if normalise:
        result /= _sd(sigma, left)[..., :, None] * _sd(sigma, right)[..., None, :]
        np.clip(result, -1, 1, out=result)
    return result.reshape(*sigma.shape[:2], len(psi), -1, len(psi), columns.stop - columns.start)


def _sd(sigma: np.ndarray, psi: np.ndarray) -> np.ndarray:
    variance = (psi @ sigma * psi).sum(axis=-1)
    return np.sqrt(np.where(variance > 0, variance, np.nan))
