"""The likelihood of the observations given the subjects' curves, and replicates of them."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.plane import point_columns
from fdmix.limits import check_memory
from fdmix.results.posterior.chunks import lazy_array, map_threads
from fdmix.results.posterior.draws import Draws, Stream


def dic(draws: Draws) -> pd.Series:
    """Return Dbar, the mean deviance; pD, its excess over that at the mean; and their sum."""
    totals = map_threads(partial(_totals, draws), draws.subject_chunks(draws.data))
    mean, at_mean = -2 * np.sum(totals, axis=0)
    return pd.Series({"Dbar": mean, "pD": mean - at_mean, "DIC": 2 * mean - at_mean})


def _totals(draws: Draws, part: slice) -> np.ndarray:
    """Return some subjects' mean log likelihood, and their log likelihood at the mean."""
    curves, totals = draws.curves(part), np.zeros(2)
    for response, seen in zip(draws.responses, draws.observed_in(part), strict=True):
        average = response.at_mean()
        for cells, predictor in response.blocks(seen, curves):
            totals[0] += response.log_likelihood(cells, predictor).sum() / draws.count
            totals[1] += average.log_likelihood(cells, predictor.mean(axis=1, keepdims=True)).sum()
    return totals


def log_likelihood(draws: Draws) -> xr.DataArray:
    """Return the log likelihood (chain, draw, observation) of the observed cells, Dask-backed."""
    y = draws.data["y"]
    what, advice = "The labels of the log likelihood", "Compare models with fit.dic()."
    check_memory(int(draws.counts.sum()) * (48 + y["subject"].dtype.itemsize), what, advice)
    subject, response, cell = np.nonzero(y.notnull().values)
    parts = draws.subject_chunks(draws.data)
    ends = np.searchsorted(subject, [(part.start, part.stop) for part in parts]).tolist()
    owners = {start: part for (start, stop), part in zip(ends, parts, strict=True) if stop > start}
    stretches = [slice(start, stop) for start, stop in ends if stop > start]
    values = lazy_array(partial(_log_likelihood_block, draws, owners), *draws.shape, stretches)
    where = {
        name: ("observation", np.broadcast_to(own.values, y.shape[::2])[subject, cell], own.attrs)
        for name, own in _locations(y).items()
    }
    return draws.label(
        values,
        ("observation",),
        "y",
        observation=np.arange(len(cell)),
        subject=("observation", y["subject"].values[subject]),
        response=("observation", y["response"].values[response]),
        **where,
    ).assign_attrs(long_name="log likelihood given the subject's curves", units="1")


def _locations(y: xr.DataArray) -> dict[str, xr.Variable]:
    return {name: y[name].variable for name in ("t", *point_columns(y))}


def _log_likelihood_block(draws: Draws, owners: dict[int, slice], stretch: slice) -> np.ndarray:
    part = owners[stretch.start]
    seen = draws.data_of(part)["y"].notnull().values
    return draws.by_chain(_at_observations(draws, part, None)[seen].T)


def posterior_predictive(draws: Draws) -> xr.DataArray:
    """Return replicates (chain, draw, *y.dims) of the observed cells, Dask-backed."""
    y = draws.data["y"]
    parts = draws.subject_chunks(draws.data)
    values = lazy_array(partial(_replicates_block, draws), *draws.shape, parts, *y.shape[1:])
    labelled = draws.label(values, tuple(map(str, y.dims)), "y", **_locations(y))
    return labelled.assign_attrs(long_name="replicate given the subject's curves")


def _replicates_block(draws: Draws, part: slice) -> np.ndarray:
    rng = np.random.default_rng(draws.seed_of(Stream.REPLICATES, part))
    return draws.by_chain(np.moveaxis(_at_observations(draws, part, rng), -1, 0))


def _at_observations(draws: Draws, part: slice, rng: np.random.Generator | None) -> np.ndarray:
    """Return (subject, response, location, draw): replicates, or without `rng` log likelihoods."""
    curves = draws.curves(part)
    result = np.full((*draws.data["y"][part].shape, draws.count), np.nan)
    each = zip(draws.responses, draws.observed_in(part), strict=True)
    for p, (response, seen) in enumerate(each):
        for cells, predictor in response.blocks(seen, curves):
            if rng is None:
                values = response.log_likelihood(cells, predictor)
            else:
                values = response.model.law.draw(predictor, response.context(cells), rng)
            result[cells.subject, p, cells.cell] = values
    return result
