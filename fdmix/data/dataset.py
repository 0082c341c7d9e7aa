"""The Dataset's conventions: making one, and reading its families and its observations."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.data.slabs import each_slab, only
from fdmix.families import Family, InvalidValue, Scalar, as_family
from fdmix.tables import labels, typed

DESCRIPTIONS = {"response_units": "units", "response_long_name": "long_name"}  # and their sources
RESERVED = ("y", "subject", "response", "t", "obs", "family", "family_spec", *DESCRIPTIONS)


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
            y = np.concatenate(each_slab(only(data.isel(response=[position]), ()), _distinct))
            family = settled(family, y[~np.isnan(y)])
        families[str(response)] = family
    return families


def _distinct(slab: xr.Dataset, _: int) -> np.ndarray:
    return pd.unique(slab["y"].values.ravel())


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


def unsuited(name: Any, family: Family, error: InvalidValue) -> str:
    """Return what follows an exposure that `Family.check_exposure` has refused."""
    what = "trials" if family.law.per_trial else "exposure"
    return f"cannot be the {what} of {name!r}: {str(error).partition(' ')[2]}"


def is_shared(n_rows: int, n_locations: int) -> bool:
    """Tell whether subjects share their locations: two or more to each, on average."""
    return n_rows >= 2 * n_locations


def response_title(data: xr.Dataset, name: str) -> str:
    """Return what a reader calls a response: its `long_name`, or the name of its column."""
    return _description(data, "response_long_name", name) or name


def response_units(data: xr.Dataset, name: str) -> str:
    """Return a response's units, or "" if they are not known."""
    return _description(data, "response_units", name)


def _description(data: xr.Dataset, coordinate: str, name: str) -> str:
    return str(data[coordinate].sel(response=name).item()) if coordinate in data.coords else ""
