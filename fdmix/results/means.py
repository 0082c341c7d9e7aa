"""Population means."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import covariates_at
from fdmix.errors import warn
from fdmix.model import ResponseModel
from fdmix.model.cells import exposures
from fdmix.results.chunks import BLOCK, map_threads, runs, split
from fdmix.results.design import complete_rows, design_of, table_at, warn_of_absent_levels
from fdmix.results.draws import Draws, ResponseDraws
from fdmix.results.locations import check_result, locations
from fdmix.specs import choice


class _Cases(NamedTuple):
    """Distinct covariates, sorted by location, with the share of the subjects who have them."""

    location: np.ndarray
    share: np.ndarray
    design: np.ndarray
    exposure: np.ndarray


def mean(draws: Draws, t: Any, covariates: Any, scale: str) -> xr.DataArray:
    """Return the marginal mean (chain, draw, response, t)."""
    latent = choice("scale", scale, ("response", "latent")) == "latent"
    numbers, coordinate = locations(draws, t)
    fixed = _fixed_covariates(draws, covariates, len(numbers))
    check_result(draws.count * len(draws.responses) * len(numbers), "The mean")
    values = [
        response.beta @ average_design(draws, response.model, numbers, fixed).T
        if latent or response.model.family.exact
        else _average_response(draws, response, numbers, fixed)
        for response in draws.responses
    ]
    for response, own in zip(draws.model.responses, values, strict=True):
        if np.isnan(own).all(axis=0).any():
            advice = "Choose another level with covariates={...}, or merge levels and fit again."
            warn_of_absent_levels(draws, response, advice)
    _warn_of_held(draws, numbers, fixed)
    return draws.label(draws.by_chain(np.stack(values, 1)), ("response", "t"), "mean", t=coordinate)


def _warn_of_held(draws: Draws, t: np.ndarray, fixed: Mapping[str, np.ndarray]) -> None:
    """Warn where a switch that all subjects share may be a property of the location."""
    for name, course in draws.courses.items():
        if course.curve is not None and not course.moves and name not in fixed:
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


def _subject_covariates(draws: Draws, names: list[str]) -> list[str]:
    return [name for name in names if name not in ("t", draws.model.axis.name)]


def require_covariate(draws: Draws, name: str) -> None:
    """Refuse a name that no response's model reads."""
    if name not in (known := _subject_covariates(draws, draws.model.covariates)):
        raise ValueError(f"{name!r} is not a covariate of the model, which has {known or 'none'}.")


def _fixed_covariates(draws: Draws, covariates: Any, n_locations: int) -> dict[str, np.ndarray]:
    """Return the covariates that the user set, each with one value per location."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(f"covariates must be a dict such as {{'age': 50}}, not {covariates!r}.")
    fixed = {}
    for name, given in covariates.items():
        require_covariate(draws, str(name))
        values = np.atleast_1d(given)
        if values.shape not in ((1,), (n_locations,)) or pd.isna(values).any():
            raise ValueError(
                f"covariates[{name!r}] must be one value, or one for each of the {n_locations} "
                f"locations, and not missing, but is {given!r}."
            )
        fixed[str(name)] = np.broadcast_to(values, n_locations)
    return fixed


def _population(
    draws: Draws, response: ResponseModel, t: np.ndarray, fixed: Mapping[str, np.ndarray]
) -> Iterator[_Cases]:
    """Yield the subjects' distinct covariates, for a few locations at a time."""
    varies = set(_subject_covariates(draws, response.covariates)) - set(fixed)
    n_subjects = draws.data.sizes["subject"] if varies else 1
    for part in split(len(t), BLOCK / n_subjects):
        subject, location = (index.ravel() for index in np.mgrid[:n_subjects, part])
        given = {name: values[location] for name, values in fixed.items()}
        table = table_at(draws, draws.data, response, subject, t[location], given)
        keep = complete_rows(table, response) | (not varies)
        design, row = design_of(draws, response, table[keep])
        cases = {
            "t": location[keep],
            "row": row,
            "exposure": exposures(table[keep], response.family),
        }
        counts = pd.DataFrame(cases).groupby(list(cases)).size()
        share = counts / counts.groupby("t").transform("sum")
        location, row, exposure = (counts.index.get_level_values(key).to_numpy() for key in cases)
        yield _Cases(location, share.to_numpy(), design[row], exposure)


def average_design(
    draws: Draws, response: ResponseModel, t: np.ndarray, fixed: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the design (t, term) averaged over the subjects."""
    result = np.zeros((len(t), len(response.formula.columns)))
    for cases in _population(draws, response, t, fixed):
        np.add.at(result, cases.location, cases.share[:, None] * cases.design)
    return result


def _average_response(
    draws: Draws, response: ResponseDraws, t: np.ndarray, fixed: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return E[Y] (draw, t), where W has the variance of the curves plus that of the noise."""
    curve = response.curve
    sigma, psi = draws.sigma()[:, curve.columns[:, None], curve.columns], curve.evaluate(t)
    result = np.zeros((len(t), draws.count))

    def add(cases: _Cases, own: slice) -> None:
        location = cases.location[own.start]
        sd = np.sqrt(sigma @ psi[location] @ psi[location] + response.sd**2)
        share, design, exposure = cases.share[own], cases.design[own], cases.exposure[own]
        if np.isnan(design).any():
            result[location] = np.nan
            return
        for part in split(len(share), BLOCK / draws.count):
            predictor, context = design[part] @ response.beta.T, response.context(exposure[part])
            result[location] += share[part] @ response.model.family.expected(predictor, sd, context)

    for cases in _population(draws, response.model, t, fixed):
        map_threads(partial(add, cases), runs(cases.location))
    return result.T
