"""Responses with one value per subject.

A Dataset repeats the value at every location, so that it survives any selection along t. `validate`
leaves it in one cell, and from there on it is an observation like any other.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.families import Scalar
from fdmix.specs import plain
from fdmix.tables import cells

_ADVICE = (
    "Correct it, or if it belongs to a visit, name that column too when the data are read, as in "
    "subject=['id', 'visit']."
)


def declared(responses: Mapping[str, Any]) -> list[str]:
    """Return the scalars among the argument `responses`."""
    return [name for name, family in responses.items() if isinstance(family, Scalar)]


def scalars_of(data: xr.Dataset) -> list[str]:
    """Return the names of a Dataset's scalars."""
    specs: Any = data["family_spec"].values if "family_spec" in data else []
    pairs = zip(data["response"].values, map(str, specs), strict=False)
    return [str(name) for name, spec in pairs if spec and json.loads(spec)["kind"] == "Scalar"]


def per_subject(column: pd.Series, y: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Return each subject's one value among the rows `y` of a column; NaN without any."""
    rows, first = np.flatnonzero(~np.isnan(y)), np.full(subject.max() + 1, -1)
    first[subject[rows[::-1]]] = rows[::-1]
    if len(differs := rows[y[rows] != y[first[subject[rows]]]]):
        row, earlier = differs[0], first[subject[differs[0]]]
        cells.fail(
            column,
            row,
            f"a Scalar has one value per subject, but {cells.shown(column.iloc[row])} differs from "
            f"{cells.shown(column.iloc[earlier])} in {cells.row_name(column, earlier)}. {_ADVICE}",
        )
    return np.append(y, np.nan)[first]


def with_a_place(locations: pd.Series, subject: np.ndarray, valued: np.ndarray) -> pd.Series:
    """Give the first location to the `valued` subjects who have none, as a cell for their value."""
    lacking = valued & (np.bincount(subject, locations.notna()) == 0)
    rows = lacking[subject] & ~pd.Series(subject).duplicated().to_numpy()
    return locations.mask(rows, locations.min()) if rows.any() else locations


def counted_once(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Return the data with the named responses in one cell of each subject, beside a curve's."""
    if not names:
        return data
    y, once = data["y"].values, np.isin(data["response"].values, names)
    for p in np.flatnonzero(once):
        low, high = (end.reduce(y[:, p], axis=1) for end in (np.fmin, np.fmax))
        if (differs := low < high).any():
            k = int(differs.argmax())
            raise ValueError(
                f"The Scalar {plain(data['response'].values[p])!r} has one value per subject, but "
                f"{plain(data['subject'].values[k])!r} has {low[k]:g} and {high[k]:g}. {_ADVICE}"
            )
    return data.assign(y=data["y"].variable.copy(data=in_one_cell(y, once)))


def in_one_cell(y: np.ndarray, once: np.ndarray) -> np.ndarray:
    """Do so with a copy of values (subject, response, location), given which are scalars."""
    y, beside = y.copy(), ~np.isnan(y).all(axis=1, where=~once[:, None])
    for p in np.flatnonzero(once):
        cell, value = np.argmax(~np.isnan(y[:, p]) * (1 + beside), 1), np.fmin.reduce(y[:, p], 1)
        y[:, p] = np.nan
        y[np.arange(len(y)), p, cell] = value
    return y
