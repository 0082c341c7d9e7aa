"""Looking up covariates, at observed cells or at any location."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data.axis import TimeAxis
from fdmix.data.cells import suggest, to_numbers
from fdmix.data.dataset import RESERVED, is_shared, location_dim
from fdmix.errors import warn
from fdmix.specs import plain

_LISTED = 10


def covariate_table(
    data: xr.Dataset, names: Iterable[str], subject: np.ndarray, cell: np.ndarray, axis: TimeAxis
) -> pd.DataFrame:
    """Return the named covariates at positions (subject, cell) of `y`, with NaN kept.

    Numbers and booleans come as floats, and labels as categoricals of the levels in `data`.
    """

    def pick(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, _shape(data))[subject, cell]

    return _table(data, names, pick(_locations(data, axis)), axis, lambda values, _: pick(values))


def covariates_at(
    data: xr.Dataset, names: Iterable[str], subject: np.ndarray, t: np.ndarray, axis: TimeAxis
) -> pd.DataFrame:
    """Return the named covariates at pairs of a subject's position and a numeric location.

    Between its records a number is interpolated linearly, and a label or 0/1 indicator is taken
    from the nearest one. Beyond them the first or last record holds.
    """
    subject, t = np.asarray(subject), np.asarray(t, dtype=float)
    locations = _locations(data, axis)

    def pick(values: np.ndarray, labelled: bool) -> np.ndarray:
        if values.shape == (data.sizes["subject"], 1):
            return values[subject, 0]
        values, where = np.broadcast_arrays(values, locations)
        known = ~np.isnan(values + where)
        owner, where, values = np.nonzero(known)[0], where[known], values[known]
        nearest = labelled or bool(np.isin(values, (0, 1)).all())
        distinct, first, inverse = np.unique(where, return_index=True, return_inverse=True)
        # A property of the location, such as a tooth's jaw, also holds for subjects who lack it.
        common = is_shared(where.size, distinct.size) and (values == values[first][inverse]).all()
        if common or len(known) == 1:
            return _interpolate(1j * distinct, values[first], 1j * t, nearest)
        return _interpolate(owner + 1j * where, values, subject + 1j * t, nearest)

    return _table(data, names, t, axis, pick)


def _interpolate(
    keys: np.ndarray, values: np.ndarray, wanted: np.ndarray, nearest: bool
) -> np.ndarray:
    """Interpolate within subjects. Keys are subject + i t, which NumPy orders by subject, t."""
    if keys.size == 0:
        return np.full(wanted.shape, np.nan)
    keys, first = np.unique(keys, return_index=True)
    values = values[first]
    position = np.searchsorted(keys, wanted)
    left, right = np.maximum(position - 1, 0), np.minimum(position, keys.size - 1)
    left = np.where(keys.real[left] == wanted.real, left, right)
    right = np.where(keys.real[right] == wanted.real, right, left)
    gap = keys.imag[right] - keys.imag[left]
    weight = np.divide(wanted.imag - keys.imag[left], gap, out=np.zeros(gap.shape), where=gap > 0)
    weight = weight > 0.5 if nearest else weight
    result = (1 - weight) * values[left] + weight * values[right]
    return np.where(keys.real[left] == wanted.real, result, np.nan)


def _shape(data: xr.Dataset) -> tuple[int, int]:
    return data.sizes["subject"], data.sizes[location_dim(data)]


def _locations(data: xr.Dataset, axis: TimeAxis) -> np.ndarray:
    return np.atleast_2d(axis.to_number(data["t"].values))


def _table(
    data: xr.Dataset,
    names: Iterable[str],
    t: np.ndarray,
    axis: TimeAxis,
    pick: Callable[[np.ndarray, bool], np.ndarray],
) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in names:
        if _is_location(data, name, axis):
            columns[name] = t
            continue
        values, levels = _coded(data, name)
        picked = pick(values, levels is not None)
        if levels is None:
            columns[name] = picked
        else:
            codes = np.nan_to_num(picked, nan=-1).astype(int)
            columns[name] = pd.Categorical.from_codes(codes, pd.Index(levels))
    return pd.DataFrame(columns, index=pd.RangeIndex(len(t)), copy=False)


def _is_location(data: xr.Dataset, name: str, axis: TimeAxis) -> bool:
    own = (axis.name, data["t"].attrs.get("long_name"))
    return name == "t" or (name in own and (name in RESERVED or name not in data.variables))


def _find(data: xr.Dataset, name: str) -> xr.Variable:
    """Return a covariate by its name in the Dataset, or in the table that it came from."""
    covariates = {key: value for key, value in data.variables.items() if key not in RESERVED}
    renamed = {v.attrs["column"]: v for v in covariates.values() if "column" in v.attrs}
    variable = (renamed | covariates).get(name)
    if variable is not None:
        return variable
    if name in data["response"].values.tolist():
        raise ValueError(
            f"{name!r} is a response, so it cannot also be a covariate. To adjust for it, "
            "leave it out of responses= or copy the column under another name."
        )
    known = ["t", *map(str, covariates)]
    raise ValueError(f"There is no covariate {name!r}. {suggest(name, known)}")


def _coded(data: xr.Dataset, name: str) -> tuple[np.ndarray, list[Any] | None]:
    """Return floats that broadcast to (subject, location); for labels, codes and their levels."""
    variable = _find(data, name)
    dims = ("subject", location_dim(data))
    if not set(variable.dims) <= set(dims):
        raise ValueError(f"Covariate {name!r} may vary over {dims} only, not {variable.dims}.")
    if variable.dtype.kind in "Mm":
        raise TypeError(
            f"Covariate {name!r} holds dates or durations. Convert it to a number first, "
            "such as years since the study began."
        )
    values = np.asarray(variable.values)
    if variable.dims == dims[::-1]:
        values = values.T
    values = values.reshape([variable.sizes.get(dim, 1) for dim in dims])
    if "levels" in variable.attrs:
        return _labels(values, json.loads(variable.attrs["levels"]))
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return _labels(values, variable.dtype.categories.tolist())
    if values.dtype.kind in "biuf" or not any(
        isinstance(v, str) for v in pd.unique(values.ravel())
    ):
        values = values.astype(float, copy=False)
        _refuse(data, name, values, np.isinf(values), "is not finite. Correct it.")
        return values, None
    codes, levels = _labels(values, [])
    text = pd.Series(levels, dtype=object).astype(str)
    numeric = text.str.fullmatch(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*").to_numpy(bool)
    if numeric.mean() > 0.5:  # numbers that a stray value or a decimal comma left as text
        reason = (
            "is not a number, though the column looks numeric. Correct it, or if the values are "
            "labels, make the column a pandas categorical."
        )
        for stray in (~numeric, to_numbers(text).isna()):
            _refuse(data, name, values, np.isin(codes, np.flatnonzero(stray)), reason)
    return codes, levels


def _labels(values: np.ndarray, declared: list[Any]) -> tuple[np.ndarray, list[Any]]:
    codes, distinct = pd.factorize(values.ravel())
    present = set(distinct.tolist()) - {""}  # NetCDF stores missing text as ""
    levels = [level for level in declared if level in present]
    levels += sorted(present - set(declared), key=str)
    position = {level: float(k) for k, level in enumerate(levels)}
    lookup = np.array([*(position.get(label, np.nan) for label in distinct.tolist()), np.nan])
    return lookup[codes].reshape(values.shape), levels


def _refuse(data: xr.Dataset, name: str, values: np.ndarray, bad: np.ndarray, reason: str) -> None:
    if bad.any():
        subject, cell = np.argwhere(bad)[0]
        t = np.broadcast_to(data["t"].values, _shape(data))[subject, cell]
        raise ValueError(
            f"Column {name!r}, in the row of subject {plain(data['subject'].values[subject])!r} "
            f"at t = {t}: {plain(values[subject, cell])!r} {reason}"
        )


def _listing(labels: np.ndarray) -> str:
    shown = ", ".join(str(label) for label in labels[:_LISTED])
    more = ", ..." if len(labels) > _LISTED else ""
    return f"{len(labels):,} subject{'s' * (len(labels) != 1)} ({shown}{more})"


def require_complete(table: pd.DataFrame, subject_labels: np.ndarray) -> None:
    """Refuse NaN in a table of used covariates. `subject_labels` has one label per row."""
    for name, column in table.items():
        if column.hasnans:
            subjects = pd.unique(np.asarray(subject_labels)[column.isna().to_numpy()])
            raise ValueError(
                f"Covariate {name!r} is missing for {_listing(subjects)}. Fill it in, take it out "
                'of the formula, or pass missing_covariates="drop" to leave those subjects out.'
            )


def drop_incomplete(data: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Drop, with a warning, the subjects who lack a named covariate where it is needed."""
    axis = TimeAxis.of(data)
    seen = ~np.isnan(data["y"].values).all(axis=1)
    lacking = {}
    for name in names:
        if not _is_location(data, name, axis):
            gaps = np.isnan(_coded(data, name)[0])
            subjects = (gaps & seen).any(axis=1) | gaps.all(axis=1)
            if subjects.any():
                lacking[name] = subjects
    if not lacking:
        return data
    dropped = np.any(list(lacking.values()), axis=0)
    which = " or ".join(map(repr, lacking))
    if dropped.all():
        raise ValueError(f"Every subject lacks {which} somewhere. Take it out of the formula.")
    warn(f"Dropped {_listing(data['subject'].values[dropped])} with missing {which}.")
    return data.isel(subject=~dropped)
