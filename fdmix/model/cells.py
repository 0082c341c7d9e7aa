"""Flat lists of one response's cells, with their rows of the design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import TimeAxis, covariate_table, observed, require_complete
from fdmix.errors import warn
from fdmix.families import Context, Family
from fdmix.formula import MeanFormula, absent_levels, needed_columns, require_no_constants
from fdmix.geometry.domains import Domain, inside, named


@dataclass(frozen=True)
class Cells:
    """Pairs of a subject and a location, sorted by subject, in the user's units.

    Attributes
    ----------
    subject, cell : int array (cell,)
        Positions along `subject`, and along the dimension of the locations.
    t, y, exposure : array (cell,)
        y is NaN where nothing was observed.
    design : array (row, term)
        The distinct rows.
    design_row : int array (cell,)
    side : array (row, term), optional
        The designs of the response's `Side`s, one after another.
    slopes : array (row, multiplier), optional
    psi : array (row, column), optional
        The functions, where these are no values at `t`, as for a curve's slope or area.
    """

    subject: np.ndarray
    cell: np.ndarray
    t: np.ndarray
    y: np.ndarray
    exposure: np.ndarray
    design: np.ndarray
    design_row: np.ndarray
    side: np.ndarray | None = None
    slopes: np.ndarray | None = None
    psi: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, part: slice | np.ndarray) -> Self:
        names = ("subject", "cell", "t", "y", "exposure", "design_row")
        return replace(self, **{name: getattr(self, name)[part] for name in names})

    def of_subjects(self, part: slice) -> Self:
        """Return the cells of consecutive subjects, which are numbered from 0 again."""
        cells = self[slice(*np.searchsorted(self.subject, [part.start, part.stop]))]
        return replace(cells.compact(), subject=cells.subject - part.start)

    def compact(self) -> Self:
        """Return the cells without the rows of the designs that none of them has."""
        rows, row = np.unique(self.design_row, return_inverse=True)
        tables = {name: getattr(self, name) for name in ("design", "side", "slopes", "psi")}
        kept = {name: own[rows] for name, own in tables.items() if own is not None}
        return replace(self, design_row=row, **kept)

    @property
    def multipliers(self) -> np.ndarray | None:
        """Each cell's (cell, multiplier), if the model has slopes."""
        return None if self.slopes is None else self.slopes[self.design_row]

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a cell at each distinct location and multipliers, and each cell's among those."""
        key = self.t
        if self.slopes is not None:
            kinds = np.unique(self.slopes, axis=0, return_inverse=True)[1].ravel()[self.design_row]
            key = kinds * len(self) + np.unique(self.t, return_inverse=True)[1]
        position, distinct = pd.factorize(key)
        order, example = np.argsort(distinct), np.zeros(len(distinct), np.int64)
        example[position[::-1]] = np.arange(len(position))[::-1]
        return example[order], np.argsort(order)[position]

    def rough_context(self, family: Family) -> Context:
        """Return that before a fit, with the cutpoints that are still to be learned 1 apart."""
        return Context(np.arange(max(family.n_cutpoints, 1), dtype=float), self.exposure)

    def bounds(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval of each latent value."""
        return family.bounds(self.y, self.rough_context(family))

    def telling(self, family: Family) -> np.ndarray:
        """Return which values a first look at the curves can use."""
        return family.tells(self.y, self.rough_context(family))

    def shown(self, family: Family) -> np.ndarray:
        """Return the values on the scale of the means."""
        return self.y / self.exposure if family.law.per_trial else self.y


def observed_cells(
    data: xr.Dataset,
    response: str,
    family: Family,
    formula: MeanFormula | str,
    axis: TimeAxis,
    domain: Domain,
) -> tuple[Cells, MeanFormula]:
    """Return a response's observations and its formula; if that is text, learned over `domain`."""
    seen = observed(data, response, axis)
    if isinstance(formula, str):
        require_no_constants(formula, [*data.variables, *axis.names])
    names = needed_columns(formula if isinstance(formula, str) else formula.formula, family)
    table = covariate_table(data, names, seen.subject, seen.cell, axis)
    require_complete(table, data["subject"].values[seen.subject])
    if isinstance(formula, str):
        gaps = np.isnan(data["y"].sel(response=response).values)
        subject, cell = np.nonzero(gaps & inside(axis.locations(data), domain))
        unobserved = covariate_table(data, names, subject, cell, axis)
        dates = axis.kind == "dates"
        formula = MeanFormula.learn(
            formula, table, domain, axis.part_names, unobserved, dates=dates
        )
        _warn_of_absent_levels(response, formula, unobserved)
    exposure = exposures(table, family)
    cells = Cells(seen.subject, seen.cell, seen.t, seen.y, exposure, *formula.distinct(table))
    return cells, formula


def multipliers(
    formula: MeanFormula, cells: Cells, names: str | Sequence[str]
) -> dict[str, np.ndarray]:
    """Return what multiplies each curve of each smooth in t (row of the design, curve)."""
    t = np.zeros(len(cells.design), cells.t.dtype)
    t[cells.design_row] = cells.t
    locations, position = np.unique(t, return_inverse=True)
    at, result = named(locations, names), {}
    for label, columns in formula.curves_in(at).items():
        smooth = formula.smooth_at(label, at)[:, -columns.shape[1] :]
        weights = (smooth / np.square(smooth).sum(axis=1, keepdims=True).clip(1e-300))[position]
        result[label] = np.column_stack([np.sum(cells.design[:, x] * weights, 1) for x in columns])
    return result


def _warn_of_absent_levels(response: str, formula: MeanFormula, unobserved: pd.DataFrame) -> None:
    for name in formula.variables:
        if where := never_observed(formula, {name: unobserved[name]}):
            warn(
                f"The response {response!r} is never observed {where}, so its results that depend "
                "on that will be NaN. Its coefficients compare the other levels with "
                f"{formula.codings_of(name)[0][1][0]!r}."
            )


def never_observed(formula: MeanFormula, values: Mapping[str, pd.Series]) -> str:
    """Return "where site is 'c'" for the levels among `values` that have no coefficient, or ""."""
    places = [
        f"{name} is {' or '.join(map(repr, levels[:10]))}"
        for name, column in values.items()
        if (levels := absent_levels(formula, name, column))
    ]
    return f"where {' or '.join(places)}" if places else ""


def exposures(table: pd.DataFrame, family: Family) -> np.ndarray:
    """Return each row's exposure, which is 1 unless the family names a column."""
    if family.exposure is None:
        return np.broadcast_to(1.0, len(table))
    column = table[family.exposure]
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if family.law.per_trial:  # no mean needs them, so where they are unknown there is one trial
        return np.where(values > 1, values.round(), 1.0)
    invalid = ~(np.isfinite(values) & (values > 0))
    if invalid.any():
        raise ValueError(
            f"The exposure {family.exposure!r} must be a number above 0, but holds "
            f"{column[invalid].tolist()[0]!r}. Correct it, or leave that row's count empty."
        )
    return values
