"""Looking up covariates, at observed cells or at any location."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.axes.plane import axis_of
from fdmix.data import slabs
from fdmix.data.courses import Course
from fdmix.data.dataset import RESERVED, Observed, families_of, location_dim, observed
from fdmix.data.records import Records
from fdmix.errors import warn
from fdmix.geometry import domains
from fdmix.geometry.spacing import evenly
from fdmix.specs import plain
from fdmix.tables.cells import listing, shown, suggest, to_numbers

_LISTED = 10


def covariate_table(
    data: xr.Dataset, names: Iterable[str], subject: np.ndarray, cell: np.ndarray, axis: TimeAxis
) -> pd.DataFrame:
    """Return the named covariates at positions (subject, cell) of `y`, with NaN kept.

    Numbers and booleans come as floats, and labels as categoricals of the levels in `data`.
    """

    def pick(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, _shape(data))[subject, cell]

    def column(name: str) -> Any:
        values, levels = _coded(data, name)
        return _decoded(pick(values), levels)

    return _table(data, names, pick(_locations(data, axis)), axis, column)


def shown_values(data: xr.Dataset, response: str, axis: TimeAxis) -> Observed:
    """Return a response's observations on the scale of its means: successes as shares."""
    seen, family = observed(data, response, axis), families_of(data)[response]
    if family.exposure is None or not family.law.per_trial:
        return seen
    table = covariate_table(data, [family.exposure], seen.subject, seen.cell, axis)
    shares = seen.y / table[family.exposure].to_numpy(float)
    return Observed(*(own[~np.isnan(shares)] for own in seen._replace(y=shares)))


def learn_courses(
    data: xr.Dataset, names: Iterable[str], axis: TimeAxis, categorical: Collection[str] = ()
) -> dict[str, Course]:
    """Return how each named covariate runs along t. Those in `categorical` take only levels."""
    courses = {}
    for name in names:
        if not _is_location(data, name, axis):
            own = data
            if slabs.is_large(data) and slabs.is_by_cell(_find(data, name)):
                some = evenly(data.sizes["subject"], slabs.slab_size(data, least=True))
                own = slabs.some_subjects(slabs.only(data, [name]), some)
            values, levels = _coded(own, name)
            if len(values) == 1 and "t" in data.dims:  # a few equal rows tell as much as all
                values = values.repeat(min(data.sizes["subject"], 4), axis=0)
            locations = _locations(own, axis) if values.shape[1] > 1 else np.zeros((1, 1))
            courses[name] = Course.learn(Records.of(values, locations), levels, name in categorical)
    return courses


def covariates_at(
    data: xr.Dataset,
    names: Iterable[str],
    subject: np.ndarray,
    t: np.ndarray,
    axis: TimeAxis,
    courses: Mapping[str, Course] | None = None,
    *,
    bounded: bool = False,
    until: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return the named covariates at pairs of a subject's position and a numeric location.

    `courses` are those of the fitted data, by default of `data`; the rest is as in `Course.at`.
    """
    names, subject, t = list(names), np.asarray(subject), domains.joined(domains.parts(t))
    learned = learn_courses(data, names, axis) if courses is None else courses

    def column(name: str) -> Any:
        values, levels, course = _in_terms_of(learned[name], *_coded(data, name))
        if is_per_subject(data, name):
            if not course.moves:
                return _decoded(np.broadcast_to(values, _shape(data))[subject, 0], levels)
            # One visit makes any column constant. It was recorded where the subject was seen.
            seen = ~np.isnan(data["y"].values).all(axis=1)
            values = np.where(seen | ~seen.any(axis=1, keepdims=True), values, np.nan)
        locations = _locations(data, axis)
        records = Records.of(values, locations)
        owner = subject * (max(len(values), len(locations)) > 1)
        return _decoded(course.at(records, owner, t, bounded=bounded, until=until), levels)

    return _table(data, names, t, axis, column)


def changes_of(
    data: xr.Dataset, axis: TimeAxis, courses: Mapping[str, Course]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the subjects and locations of the records at which a covariate jumps."""
    subject, t = [np.zeros(0, int)], [np.zeros(0)]
    for name, course in courses.items():
        if (course.discrete or not course.moves) and not is_per_subject(data, name):
            values = np.broadcast_to(_coded(data, name)[0], _shape(data))
            records = Records.of(values, _locations(data, axis))
            jumps = (np.diff(records.value) != 0) & (np.diff(records.subject) == 0)
            subject.append(records.subject[1:][jumps])
            t.append(records.t[1:][jumps])
    return np.concatenate(subject), np.concatenate(t)


def distinct_values(data: xr.Dataset, name: str) -> pd.Series:
    """Return a covariate's values in their order, each once and without NaN."""
    if slabs.is_large(data) and slabs.is_by_cell(_find(data, name)):

        def distinct(slab: xr.Dataset, _: int) -> np.ndarray:
            return pd.unique(_find(slab, name).values.ravel())

        found = np.concatenate(slabs.each_slab(slabs.only(data, [name]), distinct))
        if found.dtype.kind in "biuf" and "levels" not in _find(data, name).attrs:
            return pd.Series(np.unique(found[~np.isnan(found)]), dtype=float)
    values, levels = _coded(data, name)
    return pd.Series(_decoded(np.unique(values[~np.isnan(values)]), levels))


def is_per_subject(data: xr.Dataset, name: str) -> bool:
    """Tell whether a covariate is stored once for each subject."""
    return location_dim(data) not in _find(data, name).dims


def stored_name(data: xr.Dataset, name: str) -> str:
    """Return what the Dataset calls a covariate."""
    variable = _find(data, name)
    return next(str(key) for key, own in data.variables.items() if own is variable)


def is_boolean(data: xr.Dataset, name: str) -> bool:
    """Tell whether a covariate is stored as true and false."""
    return bool(_find(data, name).dtype == bool)


def subject_values(data: xr.Dataset, name: str) -> tuple[pd.Series, np.ndarray]:
    """Return each subject's first value of a covariate, as stored, and who has others too."""
    variable, dims = _over_cells(data, name)
    sizes = {"subject": data.sizes["subject"], dims[1]: variable.sizes.get(dims[1], 1)}
    values = np.asarray(variable.to_base_variable().set_dims(sizes).values)
    flat, distinct = pd.factorize(values.ravel())
    blank = [k for k, value in enumerate(distinct) if isinstance(value, str) and not value]
    codes = np.where(np.isin(flat, blank), -1, flat).reshape(values.shape)
    first = np.take_along_axis(codes, np.argmax(codes >= 0, axis=1)[:, None], axis=1)
    column = pd.Series(distinct, name=name).reindex(first[:, 0]).reset_index(drop=True)
    return column, ((codes >= 0) & (codes != first)).any(axis=1)


def who_varies(data: xr.Dataset, name: str, varies: np.ndarray) -> str:
    """Return "2 subject(s), such as 7 with 'a' and 'b'"."""
    own = data.isel(subject=int(np.argmax(varies)))
    values = pd.Series(np.ravel(_find(own, name).values)).dropna().drop_duplicates()
    found = listing(map(shown, values[values.astype(str) != ""]), 3)
    return f"{varies.sum():,} subject(s), such as {plain(own['subject'].values[()])!r} with {found}"


def has_covariate(data: xr.Dataset, name: str) -> bool:
    """Tell whether a covariate has this name, in the Dataset or in the table that it came from."""
    own = (item for item in data.variables.items() if item[0] not in RESERVED)
    return any(name in (key, variable.attrs.get("column")) for key, variable in own)


def covariate_title(data: xr.Dataset, name: str) -> str:
    """Return what a reader calls a covariate: its `long_name`, or the name of its column."""
    text = str(_find(data, name).attrs.get("long_name", name))
    return name if text == stored_name(data, name) else text


def covariate_units(data: xr.Dataset, name: str) -> str:
    """Return a covariate's units, or "" if they are not known."""
    return str(_find(data, name).attrs.get("units", ""))


def _in_terms_of(
    course: Course, values: np.ndarray, levels: list[Any] | None
) -> tuple[np.ndarray, list[Any] | None, Course]:
    """Return values and levels coded as the fitted data's were, and the course that suits them."""
    if levels == course.levels:
        return values, levels, course
    if levels is None:
        values, levels = _labels(values, [])
    codes = np.nan_to_num(values, nan=-1).astype(int)
    if course.levels is not None:
        position = {level: k for k, level in enumerate(dict.fromkeys([*course.levels, *levels]))}
        return np.array([*map(position.get, levels), np.nan])[codes], list(position), course
    if any(isinstance(level, str) for level in levels):  # the formula will refuse them
        return values, levels, Course(discrete=True)
    return np.array([*levels, np.nan])[codes], None, course


def _decoded(values: np.ndarray, levels: list[Any] | None) -> Any:
    if levels is None:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), pd.Index(levels))


def _shape(data: xr.Dataset) -> tuple[int, int]:
    return data.sizes["subject"], data.sizes[location_dim(data)]


def _locations(data: xr.Dataset, axis: TimeAxis) -> np.ndarray:
    return np.atleast_2d(axis.locations(data))


def _table(
    data: xr.Dataset,
    names: Iterable[str],
    t: np.ndarray,
    axis: TimeAxis,
    column: Callable[[str], Any],
) -> pd.DataFrame:
    own = domains.named(t, axis.part_names)
    columns = {x: own.get(x, t) if _is_location(data, x, axis) else column(x) for x in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(t)), copy=False)


def _is_location(data: xr.Dataset, name: str, axis: TimeAxis) -> bool:
    if domains.is_plane(axis.domain):
        return name in axis.names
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


def _over_cells(data: xr.Dataset, name: str) -> tuple[xr.Variable, tuple[str, str]]:
    """Return a covariate and the two dimensions over which it may vary; refuse any other."""
    variable = _find(data, name)
    dims = ("subject", location_dim(data))
    if not set(variable.dims) <= set(dims):
        raise ValueError(f"Covariate {name!r} may vary over {dims} only, not {variable.dims}.")
    return variable, dims


def _coded(data: xr.Dataset, name: str) -> tuple[np.ndarray, list[Any] | None]:
    """Return floats that broadcast to (subject, location); for labels, codes and their levels."""
    variable, dims = _over_cells(data, name)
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
    first = ", ".join(str(label) for label in labels[:_LISTED])
    more = ", ..." if len(labels) > _LISTED else ""
    return f"{len(labels):,} subject{'s' * (len(labels) != 1)} ({first}{more})"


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
    axis = axis_of(data)
    names = [name for name in names if not _is_location(data, name, axis)]

    def lacks(slab: xr.Dataset) -> np.ndarray:
        seen = ~np.isnan(slab["y"].values).all(axis=1)
        each = (np.isnan(_coded(slab, name)[0]) for name in names)
        found = [(gaps & seen).any(axis=1) | gaps.all(axis=1) for gaps in each]
        return np.array(found, bool).reshape(len(names), len(seen)).T

    each = zip(names, slabs.by_subject(slabs.only(data, names), lacks).T, strict=True)
    lacking = {name: subjects for name, subjects in each if subjects.any()}
    if not lacking:
        return data
    dropped = np.any(list(lacking.values()), axis=0)
    which = " or ".join(map(repr, lacking))
    if dropped.all():
        raise ValueError(f"Every subject lacks {which} somewhere. Take it out of the formula.")
    warn(f"Dropped {_listing(data['subject'].values[dropped])} with missing {which}.")
    return data.isel(subject=~dropped)
