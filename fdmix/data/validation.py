"""Checking a user's Dataset, and giving it the shape that the builders give."""

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.plane import point_columns
from fdmix.axes.times import with_plain_t
from fdmix.data import slabs
from fdmix.data.dataset import (
    DESCRIPTIONS,
    RESERVED,
    families_of,
    location_dim,
    response_coords,
    unsuited,
)
from fdmix.data.scalars import counted_once, in_one_cell, scalars_of
from fdmix.data.suspects import warn_of_unread_codes
from fdmix.families import Family, InvalidValue
from fdmix.limits import check_memory
from fdmix.specs import plain
from fdmix.tables import labels
from fdmix.tables.subjects import subject_attrs

_BUILDERS = "Build it with fdmix.from_dataframe, fdmix.read_table or fdmix.from_xarray."


def validate(data: xr.Dataset, *, lazy: bool = False) -> xr.Dataset:
    """Return a user's Dataset checked and in memory, but if `lazy` for a large one's cells."""
    return checked(shaped(data, lazy=lazy))


def shaped(data: xr.Dataset, *, lazy: bool) -> xr.Dataset:
    """Do that part of `validate` which reads no cell of a large study."""
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"data must be an xarray Dataset, not {type(data).__name__}. {_BUILDERS}")
    for name in ("y", "response", "t", "family"):
        if name not in data.variables:
            raise ValueError(f"The Dataset has no {name!r}. {_BUILDERS}")
    data = _restore_dims(_flatten_subjects(_in_memory(data, lazy)))
    data = with_plain_t(data)
    _check_labels(data)
    if data["y"].dtype.kind not in "biuf":
        raise TypeError(f"y must hold numbers, not {data['y'].dtype}. {_BUILDERS}")
    if data.variables["y"].dtype != float:
        data["y"] = data["y"].astype(float)
    if "t" in data.dims and not data.indexes["t"].is_monotonic_increasing:
        data = data.sortby("t")
    return data


def _in_memory(data: xr.Dataset, lazy: bool) -> xr.Dataset:
    if not (lazy and slabs.is_large(data)):
        advice = "Select some subjects, with data.isel(subject=...). fit and fpca take all."
        check_memory(data.nbytes * slabs.is_lazy(data), "Reading all of the data", advice)
        return data.compute()
    places = {"t", *point_columns(data)}
    out = [k for k, x in data.variables.items() if x.chunks and slabs.is_by_cell(x)]
    read = data.drop_vars(set(out) - places).compute()
    data = data.assign_coords(
        {name: read.variables[name] for name in read.coords if name not in read.indexes}
    )
    return data.assign({name: read.variables[name] for name in read.data_vars})


def checked(data: xr.Dataset) -> xr.Dataset:
    """Do the rest, for `shaped` data."""
    data = warn_of_unread_codes(data)
    if not slabs.is_large(data):
        return _checked_slab(data)
    once, families = scalars_of(data), families_of(data)
    specs = response_coords(families, once)["family_spec"]  # with the levels that were open
    data = data.assign_coords(family_spec=(*specs, getattr(data.get("family_spec"), "attrs", {})))
    names = [str(x) for x, own in data.data_vars.items() if x != "y" and own.ndim > 1]

    def narrowed(slab: xr.Dataset, _: int) -> tuple[bool, dict[str, xr.Variable]]:
        own = _checked_slab(slab)
        changed = not np.may_share_memory(own["y"].values, slab["y"].values)
        return changed, {x: own.variables[x].copy() for x in names if own[x].ndim == 1}

    changed, found = zip(*slabs.each_slab(data, narrowed), strict=True)
    for name in names:
        each = [own.get(name) for own in found]
        if all(own is not None and own.dims == ("subject",) for own in each):
            data[name] = xr.Variable.concat(each, "subject")
        elif all(
            own is not None and "subject" not in own.dims and own.equals(each[0]) for own in each
        ):
            data[name] = each[0]
        elif "response" in data[name].dims:
            data[name] = _without(data.variables[name], "response", data.variables["y"].notnull())
    return _without_idle_cells(data, families) if any(changed) else data


def _checked_slab(data: xr.Dataset) -> xr.Dataset:
    _check_values(data)
    return _exposed(_narrow_covariates(counted_once(data, scalars_of(data))))


def _without_idle_cells(data: xr.Dataset, families: dict[str, Family]) -> xr.Dataset:
    """Change y as `_checked_slab` does, but lazily if it is lazy."""
    y, once = data.variables["y"], np.isin(list(families), scalars_of(data))
    if once.any() and y.chunks:
        y = y.copy(data=y.data.rechunk({1: -1, 2: -1}).map_blocks(in_one_cell, once, dtype=float))
    elif once.any():
        y = y.copy(data=in_one_cell(y.values, once))
    for p, family in enumerate(families.values()):
        if (exposure := _exposure_of(data, family)) is not None:
            own = xr.Variable("response", np.arange(len(families)) == p)
            y = y.copy(data=y.where(~((y == 0) & own & (exposure == 0))).data)
    return data.assign(y=y)


def _exposure_of(data: xr.Dataset, family: Family) -> xr.Variable | None:
    """Return a family's column, unless whatever reads it will say what is wrong with it."""
    columns = {own.attrs.get("column", key): own for key, own in data.variables.items()}
    own, dims = columns.get(family.exposure), {"subject", location_dim(data)}
    return own if own is not None and own.dtype.kind in "biuf" and {*own.dims} <= dims else None


def _exposed(data: xr.Dataset) -> xr.Dataset:
    """Return the data with checked exposures. A count of 0 without any says nothing, and goes."""
    for p, (name, family) in enumerate(families_of(data).items()):
        if (own := _exposure_of(data, family)) is None:
            continue
        y = data["y"].variable[:, p]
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
    for name in ("family", "family_spec", *DESCRIPTIONS):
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
        seen = slabs.by_subject(data, lambda slab: ~np.isnan(slab["y"].values).all(axis=1))
        lost &= np.isinf(t.values) | seen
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
