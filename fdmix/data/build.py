"""Building the Dataset from a long DataFrame or from a user's own xarray Dataset."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import cells, columns
from fdmix.data.dataset import response_coords
from fdmix.data.layout import Layout, check_cells, check_table
from fdmix.data.locations import location_values
from fdmix.errors import warn
from fdmix.families import Family, as_family
from fdmix.specs import choice

Responses = Mapping[str, str | Family]


def from_dataframe(
    df: pd.DataFrame, *, subject: str, t: str, responses: Responses, layout: str | None = None
) -> xr.Dataset:
    """Lay out a long table, with one row per subject and location, for fitting.

    Parameters
    ----------
    df : DataFrame
        Rows may come in any order. NaN in a response marks that cell as missing.
    subject, t : str
        The columns, or index levels, of the subjects' ids and of the locations. Locations are
        numbers, dates or durations.
    responses : dict
        Each response's column and its family: "gaussian", "binary", "ordinal", "count", or a
        spec such as ``fdmix.Censored(upper=10)``.
    layout : {"grid", "ragged"}, optional
        By default a grid, unless subjects share few locations or a location repeats.

    Returns
    -------
    Dataset
        ``y(subject, response, t)``, or ``y(subject, response, obs)`` with ``t(subject, obs)``,
        and ``family(response)``. Every other column is a covariate over subject, location or both.

    Examples
    --------
    >>> df = fdmix.datasets.load("pbcseq")
    >>> responses = {"log_bili": "gaussian", "hepato": "binary"}
    >>> data = fdmix.from_dataframe(df, subject="id", t="year", responses=responses)
    """
    if not isinstance(df, pd.DataFrame):
        raise TypeError(
            f"df must be a pandas DataFrame, not {type(df).__name__}. "
            "For a file use fdmix.read_table, and for a Dataset fdmix.from_xarray."
        )
    families = check_arguments(subject, t, responses, layout)
    df = _checked_table(df, [subject, t, *families], families)
    ids = columns.subject_values(df[subject])
    locations, t_attrs = location_values(df[t])
    values, families = _encode(df, families)
    _require_keys(ids, locations, values)

    others = df.drop(columns=[subject, t, *responses])
    covariates = [columns.covariate_values(column) for _, column in others.items()]
    plan = Layout.of(ids, locations, [*values, *(column for column, _ in covariates)], layout)
    dims = [plan.dims_of(column) for column, _ in covariates]
    plan.check_size(len(values) + sum(len(each) == 2 for each in dims) + (plan.dim == "obs"))

    y = np.empty((plan.shape[0], len(values), plan.shape[1]))
    for position, column in enumerate(values):
        y[:, position] = plan.spread(column, ("subject", plan.dim)).values
    variables = [
        xr.Variable(over, plan.spread(column, over).data, attrs)
        for (column, attrs), over in zip(covariates, dims, strict=True)
    ]
    where = plan.spread(locations.to_numpy(), ("t",) if plan.dim == "t" else ("subject", "obs"))
    where.attrs = t_attrs
    return _assemble(y, plan.subjects, subject, where, families, list(others.columns), variables)


def check_arguments(subject: str, t: str, responses: Responses, layout: Any) -> dict[str, Family]:
    """Check what the builders' arguments say by themselves, and return the families."""
    if not isinstance(responses, Mapping) or not responses:
        raise TypeError(
            "responses must map each response's column to its family, as in "
            f"{{'cal': 'gaussian', 'bop': 'binary'}}, not {responses!r}."
        )
    for argument, name in (("subject", subject), ("t", t)):
        if not isinstance(name, str | int | np.integer):
            raise TypeError(f"{argument} must be the name of one column, not {name!r}.")
    if subject == t or subject in responses or t in responses:
        raise ValueError(
            f"subject={subject!r}, t={t!r} and responses={list(responses)} must name "
            "different columns."
        )
    if layout is not None:
        choice("layout", layout, ("grid", "ragged"))
    families = {}
    for name, family in responses.items():
        try:
            families[name] = as_family(family)
        except ValueError as error:
            raise ValueError(f"Response {name!r}: {error}") from None
    return families


def exposures(families: Mapping[str, Family]) -> list[str]:
    """Return the covariates that the families themselves need."""
    return [family.exposure for family in families.values() if family.exposure is not None]


def _require_names(needed: Sequence[Any], known: Sequence[Any], what: str) -> None:
    for name in needed:
        if name not in known:
            raise ValueError(f"There is no {what} {name!r}. {cells.suggest(name, known)}")
        if known.count(name) > 1:
            raise ValueError(f"There are {known.count(name)} {what}s {name!r}. Rename all but one.")


def _checked_table(df: pd.DataFrame, keys: list[str], families: dict[str, Family]) -> pd.DataFrame:
    """Return the table with its named index levels as columns, and without blank rows."""
    check_table(*df.shape)
    levels = [name for name in df.index.names if name is not None and name not in df.columns]
    if levels:
        df = df.reset_index(levels).set_axis(df.index)
    blank = df.isna().all(axis=1).to_numpy()
    if blank.all():
        raise ValueError("The table is empty. It needs one row per subject and location.")
    _require_names([*keys, *exposures(families)], list(df.columns), "column")
    return df[~blank] if blank.any() else df


def _encode(
    table: Any, families: Mapping[str, Family]
) -> tuple[list[np.ndarray], dict[str, Family]]:
    values, settled = [], {}
    for name, family in families.items():
        y, settled[str(name)] = columns.response_values(table[name], family)
        values.append(y)
        if family.exposure is not None:
            exposure = table[family.exposure]
            amount = pd.to_numeric(exposure, errors="coerce").to_numpy(float, na_value=np.nan)
            bad = ~np.isnan(y) & exposure.notna().to_numpy() & ~(amount > 0)
            cells.refuse(exposure, bad, f"cannot be the exposure of {name!r}: it must be above 0.")
    return values, settled


def _require_keys(ids: pd.Series, locations: pd.Series, values: list[np.ndarray]) -> None:
    observed = ~np.isnan(values).all(axis=0) | locations.isna().all()
    for column, lost, what in (
        (ids, ids.isna(), "subject"),
        (locations, locations.isna().to_numpy() & observed, "location"),
    ):
        if lost.any():
            message = f"the {what} is missing ({lost.sum():,} such rows). Fill it in, or drop them."
            cells.fail(column, int(np.argmax(lost)), message)


def _assemble(
    y: np.ndarray,
    subjects: np.ndarray,
    subject_name: str,
    t: xr.Variable,
    families: Mapping[str, Family],
    names: Sequence[Hashable],
    covariates: Sequence[xr.Variable],
) -> xr.Dataset:
    variables = {"y": xr.Variable(("subject", "response", t.dims[-1]), y)}
    for old, new, variable in zip(names, columns.variable_names(names), covariates, strict=True):
        if str(old) != new:
            variable.attrs["column"] = str(old)
        if variable.dtype == object:
            variable.encoding["_FillValue"] = ""  # so that missing text comes back as NaN
        variables[new] = variable
    labels = subjects.astype(str) if subjects.dtype == object else subjects
    coords = {"subject": ("subject", labels, {"long_name": str(subject_name)}), "t": t}
    return xr.Dataset(variables, coords | response_coords(families))


def from_xarray(
    ds: xr.Dataset, *, subject: str, t: str, responses: Responses, layout: str | None = None
) -> xr.Dataset:
    """Lay out a Dataset that has one variable per response, for fitting.

    Parameters
    ----------
    ds : Dataset
        Each response has the dimensions of `subject` and `t`, in either order. Other variables
        and coordinates over those dimensions become covariates. `units` attributes are kept.
    subject : str
        The dimension, or a coordinate along it, that identifies the subjects.
    t : str
        The dimension or coordinate of the locations, which may also vary by subject.
    responses, layout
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
    families = check_arguments(subject, t, responses, layout)
    ds, dims = _checked_dataset(ds, subject, t, families)
    others = [name for name in ds.variables if name not in (subject, t, *families)]
    keys = [ds[name].variable.to_index() for name in (subject, t) if ds[name].ndim == 1]
    distinct = len(keys) == 2 and all(key.is_unique and not key.hasnans for key in keys)
    if distinct and layout != "ragged":
        data = _from_grid(ds, dims, subject, t, families, others)
    else:
        table = pd.DataFrame({name: _series(ds, name, dims) for name in ds.variables})
        table = table.rename_axis([None, None])  # or bare dimensions would become covariates
        data = from_dataframe(table, subject=subject, t=t, responses=families, layout=layout)
    sources = {name: each.attrs.get("column", name) for name, each in data.data_vars.items()}
    for name, source in (sources | {"t": t}).items():
        if name != "y" and "units" in ds[source].attrs and data[name].dtype.kind in "iuf":
            data.variables[name].attrs["units"] = str(ds[source].attrs["units"])
    units = [str(ds[name].attrs.get("units", "")) for name in families]
    return data.assign_coords(response_units=("response", units)) if any(units) else data


def _checked_dataset(
    ds: xr.Dataset, subject: str, t: str, families: dict[str, Family]
) -> tuple[xr.Dataset, tuple[Hashable, ...]]:
    """Return the variables over the subjects' and locations' dimensions, and those dimensions."""
    known = list(dict.fromkeys([*ds.variables, *ds.dims]))
    _require_names([subject, t, *families, *exposures(families)], known, "variable")
    ds = ds.assign_coords({name: ds[name].variable for name in (subject, t)})
    dims = tuple(dict.fromkeys([*ds[subject].dims, *ds[t].dims]))
    if ds[subject].ndim != 1 or len(dims) != 2:
        raise ValueError(
            f"subject={subject!r} must have one dimension and t={t!r} another, but they have "
            f"{ds[subject].dims} and {ds[t].dims}. For a long table use fdmix.from_dataframe."
        )
    for name in families:
        if set(ds[name].dims) != set(dims):
            raise ValueError(
                f"Response {name!r} must have the dimensions {dims}, not {ds[name].dims}. "
                "Select or average over the others."
            )
    if not all(ds.sizes[dim] for dim in dims):
        raise ValueError(f"The Dataset is empty: its sizes are {dict(ds.sizes)}.")
    extra = [name for name, value in ds.variables.items() if not set(value.dims) <= set(dims)]
    if extra:
        warn(f"Left out {extra}: a covariate may vary over {dims} only.")
    ds = ds.drop_vars(extra)
    n_arrays = sum(variable.ndim == 2 for variable in ds.variables.values())
    check_cells(ds.sizes[dims[0]], n_arrays, ds.sizes[dims[1]])
    return ds, dims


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
        return pd.to_datetime(column, utc=True)
    return column if isinstance(variable.dtype, np.dtype) else column.astype(variable.dtype)


def _from_grid(
    ds: xr.Dataset,
    dims: tuple[Hashable, ...],
    subject: str,
    t: str,
    families: dict[str, Family],
    others: list[Hashable],
) -> xr.Dataset:
    """Lay out arrays that are already a grid, without the detour through a long table."""
    ids = columns.subject_values(_series(ds, subject, dims[:1])).to_numpy()
    locations, t_attrs = location_values(_series(ds, t, dims[1:]))
    order = {"subject": np.argsort(ids), "t": np.argsort(locations.to_numpy())}
    own = dict(zip(dims, order, strict=True))

    def arrange(values: np.ndarray, over: Sequence[Hashable], attrs: Any = None) -> xr.Variable:
        shaped = values.reshape([ds.sizes[dim] for dim in over])
        variable = xr.Variable([own[dim] for dim in over], shaped, attrs)
        return variable.isel(order, missing_dims="ignore")

    table = {name: _series(ds, name, dims) for name in (*families, *exposures(families))}
    values, families = _encode(table, families)
    y = np.stack([arrange(column, dims).values for column in values], axis=1)
    covariates = []
    for name in others:
        over = [dim for dim in dims if dim in ds[name].dims] or dims[:1]
        column, attrs = columns.covariate_values(_series(ds, name, over))
        covariates.append(arrange(column, over, attrs))
    where = arrange(locations.to_numpy(), dims[1:], t_attrs)
    return _assemble(y, ids[order["subject"]], subject, where, families, others, covariates)
