"""A response's rows of the design at any subject and location, and where they are unknown."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import covariate_table, covariates_at, location_dim, slabs
from fdmix.data.covariates import is_per_subject
from fdmix.errors import warn
from fdmix.formula import MeanFormula, absent_levels
from fdmix.limits import check_memory
from fdmix.model import Cells, ResponseModel
from fdmix.model.cells import exposures, never_observed
from fdmix.results.posterior.draws import Draws

CellsOf = Callable[[slice], list[Cells]]


def table_at(
    draws: Draws,
    data: xr.Dataset,
    response: ResponseModel,
    subject: np.ndarray,
    t: np.ndarray,
    fixed: Mapping[str, np.ndarray] | None = None,
) -> pd.DataFrame:
    """Return a response's covariates for subjects of `data` at `t`; those in `fixed` are given."""
    fixed = {name: x for name, x in (fixed or {}).items() if name in response.covariates}
    free = [name for name in response.covariates if name not in fixed]
    lookup = subject, t, draws.model.axis, draws.courses
    table = covariates_at(data, free, *lookup)
    for name, values in fixed.items():
        table[name] = values
    courses = {name: course for name, course in draws.courses.items() if name in free}
    moving = [name for name, course in courses.items() if course.moves and not course.discrete]
    if not moving:
        return table
    each = [_exposed(table, response), *(own.defined(table) for own in response.all_formulas)]
    if (usable := np.all(each, axis=0)).all():
        return table
    bounded = covariates_at(data, moving, *lookup, bounded=True)
    for name in moving:
        held = bounded[name]
        if held.dtype.kind == "f" and (stopped := ~usable & (abs(held - table[name]) > 0)).any():
            table[name] = table[name].mask(stopped, held)
            low, high = courses[name].span
            warn(
                f"{name!r} moves with t, and for some subjects would leave the range where the "
                f"model of {response.name!r} is defined. There it is held within its records, "
                f"{low:g} to {high:g}. For a spline, fit with a wider lower_bound and upper_bound."
            )
    return table


def complete_rows(table: pd.DataFrame, response: ResponseModel) -> np.ndarray:
    """Return which rows have every covariate of a response, and an exposure above 0."""
    return table[response.variables].notna().all(axis=1).to_numpy() & _exposed(table, response)


def _exposed(table: pd.DataFrame, response: ResponseModel) -> np.ndarray:
    if response.family.exposure is None or response.law.per_trial:
        return np.ones(len(table), dtype=bool)
    return (pd.to_numeric(table[response.family.exposure], errors="coerce") > 0).to_numpy()


def design_of(draws: Draws, response: ResponseModel, table: pd.DataFrame) -> dict[str, Any]:
    """Return the designs as `Cells` has them, with NaN where a level has no coefficient.

    A level that the fitted data do not hold at all is an error.
    """
    return response.designs([_partial(draws, formula, table) for formula in response.all_formulas])


def _partial(
    draws: Draws, formula: MeanFormula, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    design, row = formula.partial(table)
    if np.isnan(design).any():
        for name in formula.variables:
            for level in absent_levels(formula, name, table[name]):
                if level not in (known := draws.values_of(name).tolist()):
                    raise ValueError(
                        f"{name} has the unseen level {level!r}. Use one of {known[:20]}."
                    )
    return design, row


def warn_of_absent_levels(draws: Draws, response: ResponseModel, advice: str = "") -> None:
    """Say why some results for a response are NaN."""
    values = {name: draws.values_of(name) for name in draws.courses if name in response.covariates}
    where = never_observed(response.formula, values) or "at some levels of its formula"
    warn(
        f"The response {response.name!r} is never observed {where}, so its results that depend on "
        f"that are NaN. {advice or 'To get them, merge levels and fit again.'}"
    )


def cells_at(
    draws: Draws, data: xr.Dataset, response: ResponseModel, t: np.ndarray | None
) -> Cells:
    """Return every subject's cells at `t`, or those of `y`, that lie in the response's domain.

    A warning names any others that are left out.
    """
    shape = (data.sizes["subject"], data.sizes[location_dim(data)] if t is None else len(t))
    where = draws.model.axis.locations(data) if t is None else t
    subject, cell = np.nonzero(np.broadcast_to(response.functions.covers(where), shape))
    at, y = np.broadcast_to(where, shape)[subject, cell], np.full(len(subject), np.nan)
    if t is None:
        y = data["y"].sel(response=response.name).values[subject, cell]
        table = _table_of_cells(draws, data, response, subject, cell, at)
    else:
        table = table_at(draws, data, response, subject, at)
    keep = complete_rows(table, response)
    _warn_of_lacking(data["subject"].values[np.unique(subject[~keep])].tolist())
    exposure = exposures(table[keep], response.family)
    designs = design_of(draws, response, table[keep])
    cells = Cells(subject[keep], cell[keep], at[keep], y[keep], exposure, **designs)
    if (unknown := np.isnan(cells.design).any(axis=1)).any():
        warn_of_absent_levels(draws, response)
        return cells[~unknown[cells.design_row]]
    return cells


def cells_by_chunk(draws: Draws, data: xr.Dataset, t: np.ndarray | None) -> CellsOf:
    """Return what gives a chunk of subjects' `cells_at`. A large study's are made only then."""
    if slabs.is_large(data):
        _read_cells(draws, data, t, slice(0, 1))  # which raises any error now
        return partial(_read_cells, draws, data, t)
    size = data["y"].size if t is None else data.sizes["subject"] * len(draws.responses) * len(t)
    advice = "Ask for fewer locations with t=, or fewer subjects."
    check_memory(64 * size, "The curves' design", advice)
    return partial(_of_subjects, [cells_at(draws, data, own, t) for own in draws.model.responses])


def _read_cells(draws: Draws, data: xr.Dataset, t: np.ndarray | None, part: slice) -> list[Cells]:
    own = slabs.loaded(data.isel(subject=part))
    return [cells_at(draws, own, response, t) for response in draws.model.responses]


def _of_subjects(each: list[Cells], part: slice) -> list[Cells]:
    return [cells.of_subjects(part) for cells in each]


def _table_of_cells(
    draws: Draws,
    data: xr.Dataset,
    response: ResponseModel,
    subject: np.ndarray,
    cell: np.ndarray,
    t: np.ndarray,
) -> pd.DataFrame:
    """Return each cell's own record where it has one, since replicates may differ."""
    table = covariate_table(data, response.covariates, subject, cell, draws.model.axis)
    moving = [name for name, course in draws.courses.items() if course.moves and name in table]
    unplaced = [name for name in moving if is_per_subject(data, name)]
    if not unplaced and not table.isna().any(axis=None):
        return table
    found = table_at(draws, data, response, subject, t)
    for name in found.columns.difference(unplaced):
        own = table[name]
        if isinstance(dtype := found[name].dtype, pd.CategoricalDtype):
            found[name] = pd.Categorical(own.astype(object).fillna(found[name]), dtype=dtype)
        else:
            found[name] = own.astype(float).fillna(found[name])
    return found


def _warn_of_lacking(subjects: list[Any]) -> None:
    if subjects:
        warn(
            f"{len(subjects):,} subject(s), such as {subjects[:5]}, lack a covariate or a positive "
            "exposure in some cells, so their results there are NaN. Fill in the values."
        )
