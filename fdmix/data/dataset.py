"""The Dataset's conventions: making one, checking one, and reading its observations."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.axes.plane import point_columns
from fdmix.axes.times import with_plain_t
from fdmix.data.scalars import counted_once, scalars_of
from fdmix.errors import warn
from fdmix.families import Binary, Family, InvalidValue, Scalar, as_family
from fdmix.specs import plain
from fdmix.tables import labels, typed
from fdmix.tables.subjects import subject_attrs
from fdmix.tables.visits import names_occasions, not_asked, split_visits, visit_codes

RESERVED = ("y", "subject", "response", "t", "obs", "family", "family_spec", "response_units")
_BUILDERS = "Build it with fdmix.from_dataframe, fdmix.read_table or fdmix.from_xarray."


class Observed(NamedTuple):
    """One response's observations; `subject` and `cell` are positions in `y`."""

    subject: np.ndarray
    cell: np.ndarray
    t: np.ndarray
    y: np.ndarray


def response_coords(families: Mapping[str, Family], once: Collection[str] = ()) -> dict[str, Any]:
    """Return the coordinates that name the responses and their families; scalars are in `once`."""
    specs = [Scalar(own) if name in once else own for name, own in families.items()]
    return {
        "response": list(families),
        "family": ("response", [family.name for family in families.values()]),
        "family_spec": ("response", [json.dumps(spec.to_dict()) for spec in specs]),
    }


def families_of(data: xr.Dataset) -> dict[str, Family]:
    """Return each response's family. A name in `family` overrules a spec of another kind."""
    families = {}
    for position, response in enumerate(data["response"].values):
        name = str(data["family"].values[position])
        spec = str(data["family_spec"].values[position]) if "family_spec" in data else ""
        family = as_family(json.loads(spec) if spec else name)
        if overruled := family.name != name:
            family = as_family(name)
        if not spec or overruled or _is_open(family):
            y = data["y"].isel(response=position).values
            family = settled(family, y[~np.isnan(y)])
        families[str(response)] = family
    return families


def _is_open(family: Family) -> bool:
    return getattr(family, "levels", ()) is None


def settled(family: Family, values: np.ndarray) -> Family:
    """Return a family with its options taken from non-missing values, however few.

    A family needs two levels, so a lone one gets a companion that no value takes. A fit refuses
    such a response as constant, and a prediction codes it by the levels of the fit.
    """
    distinct = pd.unique(values).tolist() if _is_open(family) else None
    if distinct is None or len(distinct) > 1 or np.inf in distinct or -np.inf in distinct:
        return family.resolve(values)
    level = distinct[0] if distinct else 0
    if not isinstance(level, str) and level % 1 == 0:
        level = int(level)
    other = f"above {level}" if isinstance(level, str) else level + max(abs(level), 1)
    options: dict[str, Any] = {"levels": [level, other]}
    return replace(family, **options)


def subject_columns(data: xr.Dataset) -> list[str]:
    """Return the covariates that together make the subjects' labels; none for a single id."""
    return list(json.loads(data["subject"].attrs.get("columns", "[]")))


def respell(new: xr.Dataset, levels: Mapping[str, list[Any] | None]) -> xr.Dataset:
    """Return new data with covariates spelled as the fitted ones, whose `levels` are given."""
    text = [name for name, own in levels.items() if own and isinstance(own[0], str)]
    new = typed.as_labels(new, text, quiet=True)
    for name, own in list(new.data_vars.items()):
        for key in {str(name), own.attrs.get("column", "")} & set(levels):
            given = own.values
            labels.require_one_spelling(key, given, levels[key])
            if (values := labels.spelled_as(given, levels[key])) is not given:
                attrs = {k: x for k, x in own.attrs.items() if k != "levels"}
                new = new.assign({name: (own.dims, values, attrs)})
    return new


def location_dim(data: xr.Dataset) -> str:
    """Return the last dimension of `y`: "t" on a grid, "obs" in the ragged layout."""
    return "obs" if "obs" in data["y"].dims else "t"


def observed(data: xr.Dataset, response: str, axis: TimeAxis) -> Observed:
    """Return the non-missing cells of a response, sorted by subject, location and value."""
    values = data["y"].sel(response=response).values
    subject, cell = np.nonzero(~np.isnan(values))
    t = np.broadcast_to(axis.locations(data), values.shape)[subject, cell]
    cells = Observed(subject, cell, t, values[subject, cell])
    if ((t[1:] > t[:-1]) | (subject[1:] != subject[:-1])).all():
        return cells
    order = np.lexsort((cells.y, t, subject))
    return Observed(*(array[order] for array in cells))


def validate(data: xr.Dataset) -> xr.Dataset:
    """Return a user's Dataset checked, in memory, and in the shape that the builders give."""
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"data must be an xarray Dataset, not {type(data).__name__}. {_BUILDERS}")
    for name in ("y", "response", "t", "family"):
        if name not in data.variables:
            raise ValueError(f"The Dataset has no {name!r}. {_BUILDERS}")
    data = _restore_dims(_flatten_subjects(data.compute()))
    data = with_plain_t(data)
    _check_labels(data)
    if data["y"].dtype.kind not in "biuf":
        raise TypeError(f"y must hold numbers, not {data['y'].dtype}. {_BUILDERS}")
    if data.variables["y"].dtype != float:
        data["y"] = data["y"].astype(float)
    if "t" in data.dims and not data.indexes["t"].is_monotonic_increasing:
        data = data.sortby("t")
    _check_values(data)
    return _exposed(_narrow_covariates(counted_once(data, scalars_of(data))))


def unsuited(name: Any, family: Family, error: InvalidValue) -> str:
    """Return what follows an exposure that `Family.check_exposure` has refused."""
    what = "trials" if family.law.per_trial else "exposure"
    return f"cannot be the {what} of {name!r}: {str(error).partition(' ')[2]}"


def _exposed(data: xr.Dataset) -> xr.Dataset:
    """Return the data with checked exposures. A count of 0 without any says nothing, and goes."""
    columns = {own.attrs.get("column", key): own for key, own in data.variables.items()}
    for p, (name, family) in enumerate(families_of(data).items()):
        y, own = data["y"].variable[:, p], columns.get(family.exposure)
        if own is None or own.dtype.kind not in "biuf" or not set(own.dims) <= set(y.dims):
            continue  # whatever reads the column says what is wrong with it
        exposure = own.set_dims(dict(y.sizes)).values.astype(float)
        try:
            family.check_exposure(y.values, exposure)
        except InvalidValue as error:
            subject = plain(data["subject"].values[error.position // y.shape[1]])
            raise ValueError(
                f"Column {family.exposure!r}, subject {subject!r}: "
                f"{exposure.flat[error.position]:g} {unsuited(name, family, error)}"
            ) from None
        if (idle := (exposure == 0) & (y.values == 0)).any():
            values = data["y"].values.copy()
            values[:, p][idle] = np.nan
            data = data.assign(y=data["y"].variable.copy(data=values))
    return data


def _flatten_subjects(data: xr.Dataset) -> xr.Dataset:
    """Give stacked subjects one label each, which NetCDF can hold, and keep the parts."""
    index = data.indexes.get("subject")
    if not isinstance(index, pd.MultiIndex):
        return data
    names = [str(name) for name in index.names]
    parts = [pd.Series(index.get_level_values(name)) for name in names]
    flat = data.drop_vars(["subject", *names])
    flat = flat.assign({part.name: ("subject", part.to_numpy()) for part in parts})
    ids = labels.joined(parts).to_numpy(str)
    return flat.assign_coords(subject=("subject", ids, subject_attrs(names, names)))


def _restore_dims(data: xr.Dataset) -> xr.Dataset:
    """Put back the dimensions that selecting a single label dropped, in their usual order."""
    ragged = "obs" in data.dims or "subject" in data["t"].dims
    dims = ("subject", "response", "obs" if ragged else "t")
    if not set(data["y"].dims) <= set(dims) or not set(data["t"].dims) <= {"subject", dims[2]}:
        raise ValueError(f"y must have the dimensions {dims}, not {data['y'].dims}. {_BUILDERS}")
    data = data.set_coords([name for name in RESERVED[1:] if name in data.data_vars])
    for dim in dims:
        if dim not in data["y"].dims:
            data = data.expand_dims(dim) if dim not in data.dims else _widen(data, "y", dim)
    for name in ("family", "family_spec", "response_units"):
        if name in data.coords:
            data = _widen(data, name, "response")
    if ragged:
        data = _widen(data, "t", "subject", "obs")
    for name in point_columns(data):
        if name not in data.variables or not set(data[name].dims) <= set(data["t"].dims):
            raise ValueError(
                f"The surface's coordinate {name!r} must lie along t. To join surfaces with other "
                "points, join their tables before you read them."
            )
        data = _widen(data.set_coords(name), name, *map(str, data["t"].dims))
    if "subject" not in data.coords:
        data = data.assign_coords(subject=np.arange(data.sizes["subject"]))
    return data.transpose(*dims, ...)


def _widen(data: xr.Dataset, name: str, *dims: str) -> xr.Dataset:
    if set(dims) <= set(data.variables[name].dims):
        return data
    sizes = dict(data[name].sizes) | {dim: data.sizes[dim] for dim in dims}
    return data.assign({name: data[name].variable.set_dims(sizes)})


def _check_labels(data: xr.Dataset) -> None:
    for dim, size in data["y"].sizes.items():
        if size == 0:
            raise ValueError(f"The data are empty: {dim!r} has length 0. Check the selection.")
    for dim in ("subject", "response"):
        index = data.indexes[dim]
        if index.has_duplicates:
            raise ValueError(
                f"The {dim} {plain(index[index.duplicated()][0])!r} appears twice. "
                f"Give each its own label, with data.assign_coords({dim}=...)."
            )
    t = data["t"]
    if t.dtype.kind not in "iufMm":
        raise TypeError(f"t must be numbers, dates or durations, not {t.dtype}. {_BUILDERS}")
    lost = ~np.isfinite(t.values)
    if t.ndim == 2 and not lost.all():  # padding may lack a location
        lost &= np.isinf(t.values) | ~np.isnan(data["y"].values).all(axis=1)
    if lost.any():
        raise ValueError("t is missing or infinite for some cells of y. Give each a location.")


def _check_values(data: xr.Dataset) -> None:
    for position, (response, family) in enumerate(families_of(data).items()):
        values = data["y"].values[:, position]
        try:
            family.check(values)
        except InvalidValue as error:
            subject = plain(data["subject"].values[error.position // values.shape[1]])
            raise ValueError(f"Response {response!r}, subject {subject!r}: {error}") from None


def _narrow_covariates(data: xr.Dataset) -> xr.Dataset:
    """Undo `where`, which spreads each covariate over its condition's dimensions, with gaps."""
    location = location_dim(data)
    names = [name for name in data.data_vars if name != "y" and data[name].ndim > 1]
    if not names:
        return data
    seen = data["y"].variable.notnull()
    for name in names:
        variable = data[name].variable
        if set(variable.dims) <= set(seen.dims):
            for dim in ("response", location, "subject"):
                keeps_location = location == "obs" and dim == "subject"
                if dim in variable.dims and variable.ndim > 1 and not keeps_location:
                    variable = _without(variable, dim, seen)
            data[name] = variable
    return data


def _without(variable: xr.Variable, dim: str, seen: xr.Variable) -> xr.Variable:
    """Drop `dim` if the variable is constant along it, gaps in unobserved cells aside."""
    known = variable.notnull()
    if variable.dtype.kind in "OUT":
        known = known & (variable != "")  # NetCDF stores missing text as ""
    axis = variable.dims.index(dim)
    values = variable.values
    first = np.take_along_axis(values, known.values.argmax(axis, keepdims=True), axis)
    if ((values != first) & known.values).any():
        return variable
    if dim != "response" and (~known & known.any(dim) & seen).any():
        return variable
    if dim == "subject" and (variable.sizes[dim] == 1 or (~known & known.any(dim)).any()):
        return variable
    dims = [other for other in variable.dims if other != dim]
    return xr.Variable(dims, first.squeeze(axis), variable.attrs)


def is_shared(n_rows: int, n_locations: int) -> bool:
    """Tell whether subjects share their locations: two or more to each, on average."""
    return n_rows >= 2 * n_locations


def add_missingness(data: xr.Dataset, response: str, *, name: str | None = None) -> xr.Dataset:
    """Add a binary response that is 1 where `response` is missing.

    Fitted jointly with the rest, it lets the fact that a value is missing inform the subject's
    curves. On a grid every empty cell counts as missing, also one for which the table had no
    row. In the ragged layout only the subject's own locations count, and a visit whose responses
    are on separate rows counts once. REDCap's events and instruments that never hold the response
    do not count.

    Parameters
    ----------
    data : Dataset
    response : str
        The response whose gaps may be informative.
    name : str, optional
        The new response's name; by default ``f"{response}_missing"``.

    Returns
    -------
    Dataset
        A copy of `data` with one more response, at the end.
    """
    data = validate(data)
    families = families_of(data)
    name = f"{response}_missing" if name is None else name
    if response not in list(families):
        raise ValueError(f"There is no response {response!r}. The data hold {list(families)}.")
    if name in families:
        raise ValueError(f"There is already a response {name!r}. Choose another with name=.")
    missing = np.isnan(data["y"].sel(response=response).values)
    once = scalars_of(data)
    if response in once:
        missing, once = (
            missing.all(axis=1, keepdims=True).repeat(missing.shape[1], 1),
            [*once, name],
        )
    indicator = np.where(pd.notna(data["t"].values), missing, np.nan)
    if response not in once:
        if location_dim(data) == "obs":
            indicator[_spare_cells(data, missing)] = np.nan
        indicator[_other_occasions(data, missing)] = np.nan
    if np.nanmin(indicator) == np.nanmax(indicator):
        warn(
            f"{response!r} is {'always' if np.nanmin(indicator) else 'never'} missing, so {name!r} "
            "can serve a prediction but not a fit. For a fit, give each missed location a row with "
            "an empty cell."
        )
    result = data.reindex(response=[*families, name], fill_value={"response_units": ""})
    result["y"].values[:, -1] = indicator
    return result.assign_coords(response_coords(families | {name: Binary()}, once))


def _spare_cells(data: xr.Dataset, missing: np.ndarray) -> np.ndarray:
    """Mark all but one cell of each visit in parts: the one that is not `missing`, if any."""
    visit = visit_codes(np.indices(missing.shape)[0].ravel(), data["t"].values.ravel())
    split = split_visits(visit, [y.ravel() for y in data["y"].values.swapaxes(0, 1)])
    order = np.argsort(missing.ravel(), kind="stable")
    spare = np.empty(missing.size, bool)
    spare[order] = pd.Series(visit[order]).duplicated()
    return (spare & split[visit]).reshape(missing.shape)


def _other_occasions(data: xr.Dataset, missing: np.ndarray) -> np.ndarray:
    """Mark the cells that a REDCap export has only for the sake of other instruments."""
    other = np.zeros(missing.shape, bool)
    sizes = dict(zip(("subject", location_dim(data)), missing.shape, strict=True))
    for name in filter(names_occasions, data.data_vars):
        if not missing.all() and set(data[name].dims) <= set(sizes):
            other |= not_asked(name, data[name].variable.set_dims(sizes).values, ~missing)
    if "t" in data.dims:  # nor is it due from the subjects who have no row at such a location
        other |= other.any(axis=0) & missing.all(axis=0)
    return other
