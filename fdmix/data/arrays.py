"""Building the Dataset from a user's own xarray Dataset."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.plane import point_columns
from fdmix.data import build, columns, slabs
from fdmix.data.blocks import GridCells
from fdmix.data.build import Responses
from fdmix.data.dataset import DESCRIPTIONS, response_coords
from fdmix.data.layout import subject_codes
from fdmix.data.locations import location_values, merge_twins
from fdmix.data.points import Location, Points, location_names
from fdmix.data.scalars import declared
from fdmix.data.suspects import UNREAD
from fdmix.data.validation import validate
from fdmix.errors import warn
from fdmix.families import Family
from fdmix.tables import typed
from fdmix.tables.missing import Codes, MissingValues
from fdmix.tables.sizes import check_cells
from fdmix.tables.subjects import Subject, subject_names

_TOO_LARGE = (
    "Keep fewer subjects, locations or columns; or open a grid with chunks= along its subjects, so "
    "that it is read a part at a time."
)


def from_xarray(
    ds: xr.Dataset,
    *,
    subject: Subject,
    t: Location,
    responses: Responses,
    layout: str | None = None,
    missing_values: MissingValues = None,
) -> xr.Dataset:
    """Lay out a Dataset that has one variable per response, for fitting.

    Parameters
    ----------
    ds : Dataset
        Each response has the dimensions of `subject` and `t`, in any order; a `Scalar` needs only
        the first. Other variables and coordinates over those dimensions become covariates. `units`
        attributes are kept. If Dask holds a grid, its responses and numeric covariates stay lazy,
        and their values are checked when they are first used.
    subject : str or list of str
        The dimension, or a coordinate along it, that identifies the subjects. Several, or the
        levels of a stacked dimension, make one label, and each is kept as a covariate.
    t : str or list of two
        The dimension or coordinate of the locations, which may also vary by subject. Two make a
        surface: an image's dimensions, or two coordinates along one.
    responses, layout, missing_values
        As in `from_dataframe`.

    Returns
    -------
    Dataset
        As from `from_dataframe`.
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"ds must be an xarray Dataset, not {type(ds).__name__}. "
            "Convert a DataArray with .to_dataset(name=...)."
        )
    families = build.check_arguments(subject, t, responses, layout)
    known = list(dict.fromkeys([*ds.variables, *ds.dims]))
    where, once = location_names(t), declared(responses)
    needed = [*subject_names(subject), *where, *families, *build.exposures(families)]
    build.require_names(needed, known, "variable")
    ds, keys = _flattened(ds, subject_names(subject), where)
    codes = Codes(missing_values, [*keys, *where])
    build.require_names(codes.columns, known, "missing_values variable")
    ds, dims = _checked_dataset(ds, keys, where, families, once)
    ds = _without_fill_values(ds, [*keys, *where])
    n_cells = ds.sizes[dims[0]] * len(families) * ds.sizes[dims[1]]
    in_blocks = n_cells > slabs.LARGE or any(ds[name].chunks for name in families)
    in_blocks &= all(isinstance(ds[name].dtype, np.dtype) for name in families)
    is_plain = layout != "ragged" and (in_blocks or (len(where) == 1 and not once))
    is_grid = is_plain and _is_grid(ds, dims, keys, where, codes)
    held = [x for x in ds.variables.values() if x.ndim == 2 and not (x.chunks and is_grid)]
    check_cells(ds.sizes[dims[0]], len(held), ds.sizes[dims[1]], _TOO_LARGE)
    if is_grid:
        data = _from_grid(ds, dims, keys, where, families, once, codes, in_blocks)
    else:
        table = pd.DataFrame({name: _series(ds, name, dims) for name in ds.variables})
        table = table.rename_axis([None, None])  # or bare dimensions would become covariates
        data = build.from_dataframe(
            table,
            subject=keys,
            t=t,
            responses=responses,
            layout=layout,
            missing_values=missing_values,
        )
    return _described(data, ds, where, list(families))


def _described(data: xr.Dataset, ds: xr.Dataset, t: list[str], responses: list[str]) -> xr.Dataset:
    """Return the data with the `units` and `long_name` of the variables that they came from."""
    sources = {name: each.attrs.get("column", name) for name, each in data.data_vars.items()}
    places = dict(zip(point_columns(data) or ["t"], t, strict=True))
    for name, source in (sources | places).items():
        if name != "y" and source in ds:
            given, kept = ds[source].attrs, data.variables[name].attrs
            if "units" in given and data[name].dtype.kind in "iuf":
                kept["units"] = str(given["units"])
            if "long_name" in given:  # a location's own is its name in formulas
                kept["title" if name in places else "long_name"] = str(given["long_name"])
    for coordinate, attribute in DESCRIPTIONS.items():
        if any(texts := [str(ds[name].attrs.get(attribute, "")) for name in responses]):
            data = data.assign_coords({coordinate: ("response", texts)})
    return data


def _flattened(ds: xr.Dataset, keys: list[Any], t: list[str]) -> tuple[xr.Dataset, list[Any]]:
    """Return the Dataset with plain dimensions, one of them for subjects, and what names those."""
    stacked = {
        dim: list(index.names)
        for dim, index in ds.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in ds.dims
    }
    for name in stacked.keys() & t:
        raise ValueError(
            f"t={name!r} is stacked from {stacked[name]}, but a location is one number or date. "
            "Name one of these, a coordinate that combines them, or two for a surface."
        )
    keys = list(dict.fromkeys(name for key in keys for name in stacked.get(key, [key])))
    ds = ds.reset_index(list(stacked))
    ds = ds.assign_coords({name: ds[name].variable.to_base_variable() for name in (*keys, *t)})
    if not any(
        ds[name].ndim for name in t
    ):  # one visit, or below one subject, as `sel` leaves them
        ds = ds.expand_dims(t)
    own = list(dict.fromkeys(dim for name in keys for dim in ds[name].dims))
    if not own:
        ds = ds.expand_dims(keys[0])
    if len(own) > 1 and len(keys) > 1 and all(ds[name].ndim < 2 for name in keys):
        ds = ds.stack({"/".join(map(str, own)): own}, create_index=False)
    across = {dim: 0 for name in t for dim in ds[name].dims if dim not in own}
    if len(t) > 1 and len(across) > 1:
        ds = ds.stack({"/".join(map(str, across)): list(across)}, create_index=False)
    return ds, keys


def _checked_dataset(
    ds: xr.Dataset, keys: list[Any], t: list[str], families: dict[str, Family], once: list[str]
) -> tuple[xr.Dataset, tuple[Hashable, ...]]:
    """Return the variables over the subjects' and locations' dimensions, and those dimensions."""
    own = tuple(dict.fromkeys(dim for name in keys for dim in ds[name].dims))
    across = tuple(dict.fromkeys(dim for name in t for dim in ds[name].dims))
    dims = tuple(dict.fromkeys([*own, *across]))
    if len(own) != 1 or len(dims) != 2:
        subject, where = (names if len(names) > 1 else names[0] for names in (keys, t))
        raise ValueError(
            f"subject={subject!r} must have one dimension and t={where!r} another, but they "
            f"have {own} and {across}. For a long table use fdmix.from_dataframe."
        )
    for name in families:
        if set(ds[name].dims) != set(dims) and not (name in once and ds[name].dims == own):
            raise ValueError(
                f"Response {name!r} must have the dimensions {dims}, not {ds[name].dims}. "
                "Select or average over the others, or list them in subject=[...]. One value per "
                "subject is an fdmix.Scalar."
            )
    if not all(ds.sizes[dim] for dim in dims):
        raise ValueError(f"The Dataset is empty: its sizes are {dict(ds.sizes)}.")
    extra = [name for name, value in ds.variables.items() if not set(value.dims) <= set(dims)]
    if extra:
        warn(f"Left out {extra}: a covariate may vary over {dims} only.")
    ds = ds.drop_vars(extra)
    return ds, dims


def _without_fill_values(ds: xr.Dataset, keys: list[Any]) -> xr.Dataset:
    """Return the Dataset with NaN for the codes that its variables' own attributes declare."""
    for name, variable in ds.data_vars.items():
        declared = [variable.attrs.get(key, []) for key in ("_FillValue", "missing_value")]
        codes = np.hstack(declared)
        if codes.size and name not in keys and {codes.dtype.kind, variable.dtype.kind} <= {*"iuf"}:
            codes = codes.astype(variable.dtype) if variable.dtype.kind == "f" else codes
            ds = ds.assign({name: variable.where(~variable.isin(codes))})
    return ds


def _series(ds: xr.Dataset, name: Hashable, dims: Sequence[Hashable]) -> pd.Series:
    """Return a variable, spread over `dims`, as a column whose index names each cell."""
    variable = ds[name].variable
    labels = variable.to_index() if variable.ndim == 1 else None
    zoned = isinstance(labels, pd.DatetimeIndex) and labels.tz is not None
    values = np.asarray(labels, "M8[ns]") if zoned else variable.values
    spread = xr.Variable(variable.dims, values).set_dims({dim: ds.sizes[dim] for dim in dims})
    index = pd.MultiIndex.from_product([ds.get_index(dim) for dim in dims], names=list(dims))
    column = pd.Series(spread.values.ravel(), index, name=name, copy=False)
    if zoned:
        return pd.to_datetime(column, utc=True).dt.tz_convert(getattr(labels, "tz", None))
    return column if isinstance(variable.dtype, np.dtype) else column.astype(variable.dtype)


def _is_grid(
    ds: xr.Dataset, dims: tuple[Hashable, ...], keys: list[Any], t: list[str], codes: Codes
) -> bool:
    """Tell whether every subject and every location is named, and only once."""
    if any(ds[name].dims != dims[1:] for name in t) or {*keys, *t} & {*codes.columns}:
        return False
    ids = pd.DataFrame({name: _series(ds, name, dims[:1]) for name in keys})
    where = pd.DataFrame({name: ds[name].variable.to_index() for name in t})
    for name in (name for name in t if isinstance(where[name].dtype, np.dtype)):
        where[name] = merge_twins(where[name].to_numpy())
    return all(x.notna().all(axis=None) and not x.duplicated().any() for x in (ids, where))


def _from_grid(
    ds: xr.Dataset,
    dims: tuple[Hashable, ...],
    keys: list[Any],
    t: list[str],
    families: dict[str, Family],
    once: list[str],
    codes: Codes,
    in_blocks: bool,
) -> xr.Dataset:
    """Lay out arrays that are already a grid, without the detour through a long table."""
    ids, parts = build.read_subjects([_series(ds, name, dims[:1]) for name in keys])
    position, subjects = subject_codes(ids)
    axes = [_series(ds, name, dims[1:]) for name in t]
    points = Points.of(axes, np.ones(len(axes[0]), bool), codes) if len(t) > 1 else None
    locations, t_attrs = location_values(points.numbers if points else axes[0])
    order = {"subject": np.argsort(position), "t": np.argsort(locations.to_numpy())}
    own = dict(zip(dims, order, strict=True))

    def arrange(values: np.ndarray, over: Sequence[Hashable], attrs: Any = None) -> xr.Variable:
        shaped = values.reshape([ds.sizes[dim] for dim in over])
        variable = xr.Variable([own[dim] for dim in over], shaped, attrs)
        return variable.isel(order, missing_dims="ignore")

    blocks = GridCells(ds, dims, order["subject"], order["t"], codes)
    others = [name for name in ds.variables if name not in (*keys, *t, *families)]
    if in_blocks:
        y, families = blocks.responses(families)
    else:
        needed = (*families, *build.exposures(families))
        table = {name: codes.blank(_series(ds, name, dims)) for name in needed}
        values, families = build.encode(table, families)
        y = np.stack([arrange(column, dims).values for column in values], axis=1)
    covariates = [arrange(column, dims[:1], attrs) for column, attrs in parts]
    names = keys[: len(parts)]
    for name in others:
        over = [dim for dim in dims if dim in ds[name].dims] or dims[:1]
        names.append(name)
        if in_blocks and len(over) > 1 and getattr(ds[name].dtype, "kind", "") in {*"iuf"}:
            covariates.append(xr.Variable(list(order), blocks.covariate(name)))
            continue
        column, attrs = columns.covariate_values(given := codes.blank(_series(ds, name, over)))
        covariates.append(arrange(column, over, attrs))
        for text in typed.lost_labels(given, column):
            column, attrs = columns.covariate_values(text)
            names.append(text.name)
            covariates.append(arrange(column, over, attrs))
    where = arrange(locations.to_numpy(), dims[1:], t_attrs)
    ids_in_order = subjects[position[order["subject"]]]
    data = build.assemble(
        y, ids_in_order, keys, where, families, names, covariates, codes, unread=in_blocks
    )
    data = data.assign_coords(response_coords(families, [*map(str, once)]))
    data = points.attached(data) if points else data
    if in_blocks and not slabs.is_lazy(data):
        validate(data)
        for variable in data.variables.values():
            variable.encoding.pop(UNREAD, None)
    return data
