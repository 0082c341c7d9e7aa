"""Population means, and the effects of covariates on them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import covariate_table, covariates_at
from fdmix.model import ResponseModel
from fdmix.model.cells import exposures
from fdmix.results.chunks import BLOCK, map_threads, runs, split
from fdmix.results.draws import Draws, ResponseDraws
from fdmix.results.locations import check_result, complete_rows, locations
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
        response.beta @ _average_design(draws, response.model, numbers, fixed).T
        if latent or response.model.family.exact
        else _average_response(draws, response, numbers, fixed)
        for response in draws.responses
    ]
    return draws.label(draws.by_chain(np.stack(values, 1)), ("response", "t"), "mean", t=coordinate)


def effect(draws: Draws, name: str, t: Any) -> xr.DataArray:
    """Return a covariate's effect on the latent mean (chain, draw, [level,] response, t)."""
    _require_covariate(draws, name)
    numbers, coordinate = locations(draws, t)
    subject, cell = np.nonzero(draws.data["y"].notnull().values.any(axis=1))
    values = covariate_table(draws.data, [name], subject, cell, draws.model.axis)[name]
    levels = values.dropna().drop_duplicates().sort_values().tolist()

    def contrast(level: Any) -> xr.DataArray:
        high, low = (
            mean(draws, coordinate.values, {name: x}, "latent") for x in (level, levels[0])
        )
        return (high - low).rename("effect")

    if len(levels) < 2:
        raise ValueError(f"{name!r} is always {levels[0]!r}, so it has no effect to show.")
    if not pd.api.types.is_numeric_dtype(values):
        result = xr.concat([contrast(level) for level in levels[1:]], "level")
        result = result.assign_coords(level=np.array(levels[1:])).transpose("chain", "draw", ...)
        result = result.squeeze("level") if len(levels) == 2 else result
        return result.assign_attrs(long_name=f"effect of {name}, against {levels[0]}")
    _require_linear(draws, name, levels, numbers)
    slope = contrast(levels[-1]) / (levels[-1] - levels[0])
    return slope.assign_attrs(long_name=f"effect of one unit of {name}")


def _require_linear(draws: Draws, name: str, levels: list[float], t: np.ndarray) -> None:
    """Refuse a covariate whose effect per unit depends on where it starts from."""
    x = np.unique(np.quantile(np.array(levels, float), [0, 0.3, 0.6, 1], method="nearest"))
    share = ((x - x[0]) / (x[-1] - x[0]))[:, None, None]
    for response in draws.model.responses:
        fixed = ({name: np.full(len(t), value)} for value in x)
        designs = np.array([_average_design(draws, response, t, values) for values in fixed])
        line = (1 - share) * designs[0] + share * designs[-1]
        if (np.abs(designs - line) > 1e-9 * np.abs(designs).max(axis=(0, 1))).any():
            raise ValueError(
                f"The mean of {response.name!r} is not linear in {name!r}, so no one curve is its "
                f"effect. Compare two values: fit.mean(covariates={{{name!r}: {levels[-1]}}}, "
                "scale='latent') minus the same at another value."
            )


def _subject_covariates(draws: Draws, names: list[str]) -> list[str]:
    return [name for name in names if name not in ("t", draws.model.axis.name)]


def _require_covariate(draws: Draws, name: str) -> None:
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
        _require_covariate(draws, str(name))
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
        table = covariates_at(
            draws.data, response.covariates, subject, t[location], draws.model.axis
        )
        for name in fixed.keys() & set(response.covariates):
            table[name] = fixed[name][location]
        keep = complete_rows(table, response) | (not varies)
        design, row = response.formula.distinct(table[keep])
        cases = {
            "t": location[keep],
            "row": row,
            "exposure": exposures(table[keep], response.family),
        }
        counts = pd.DataFrame(cases).groupby(list(cases)).size()
        share = counts / counts.groupby("t").transform("sum")
        location, row, exposure = (counts.index.get_level_values(key).to_numpy() for key in cases)
        yield _Cases(location, share.to_numpy(), design[row], exposure)


def _average_design(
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
    functions = response.model.functions
    sigma = draws.flat("sigma")[:, functions.columns[:, None], functions.columns]
    psi = functions.evaluate(t)
    result = np.zeros((len(t), draws.count))

    def add(cases: _Cases, own: slice) -> None:
        location = cases.location[own.start]
        sd = np.sqrt(sigma @ psi[location] @ psi[location] + response.sd**2)
        share, design, exposure = cases.share[own], cases.design[own], cases.exposure[own]
        for part in split(len(share), BLOCK / draws.count):
            predictor, context = design[part] @ response.beta.T, response.context(exposure[part])
            result[location] += share[part] @ response.model.family.expected(predictor, sd, context)

    for cases in _population(draws, response.model, t, fixed):
        map_threads(partial(add, cases), runs(cases.location))
    return result.T
