"""Keeping the user's attributes from changing the values that are read back.

Readers of NetCDF act on attributes such as `scale_factor`, or `units` with "since" in them. So
those are stored under other names, and `open_fit` decodes only fdmix's own dates and durations.
"""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.times import standard

_PREFIX = "fdmix_attribute_"
_PLAIN_NAME = re.compile(r"[^\W_][^/\x00-\x1f\x7f]*(?<! )")
_ACTED_ON = frozenset(
    {"scale_factor", "add_offset", "missing_value", "valid_min", "valid_max", "valid_range"}
    | {"calendar", "bounds", "coordinates", "dtype", "least_significant_digit"}
    | {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}  # HDF5's own
)
_TICKS = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}


def storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes, as text unless they are numbers: NetCDF has no None, bool or dict."""
    return {name: value if _is_number(value) else _text(value) for name, value in attrs.items()}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and np.asarray(value).dtype.char in "bhilqBHILQfd"


def _text(value: Any) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def protected(variable: xr.Variable) -> dict[str, Any]:
    """Return a variable's attributes, renaming those that readers act on or NetCDF refuses."""
    attrs = {}
    for key, value in storable(variable.attrs).items():
        name = _text(key)
        decoded = name == "units" and ("since" in str(value) or variable.dtype.kind in "Mm")
        risky = decoded or name in _ACTED_ON or not _PLAIN_NAME.fullmatch(name)
        attrs[_PREFIX + quote(name, safe="") if risky else name] = value
    return attrs


def _own_name(name: str) -> str:
    return unquote(name.removeprefix(_PREFIX)) if name.startswith(_PREFIX) else name


def with_ticks(group: xr.Dataset) -> xr.Dataset:
    """Return a group with its dates and durations as whole ticks: xarray's count may overflow."""
    times = {name: item for name, item in group.variables.items() if item.dtype.kind in "Mm"}
    for name, variable in times.items():
        values, kind = variable.values, variable.dtype.kind
        known = values[~np.isnat(values)]
        unit = next(u for u, x in _TICKS.items() if (known.astype(f"{kind}8[{x}]") == known).all())
        attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        attrs = attrs if kind == "M" else {"units": unit, "dtype": str(values.dtype)}
        ticks = values.astype(f"{kind}8[{_TICKS[unit]}]").view(np.int64)  # NaT is the least integer
        group = group.assign({name: xr.Variable(variable.dims, ticks, variable.attrs | attrs)})
    return group


def restored(group: xr.Dataset, model: Mapping[str, Any]) -> xr.Dataset:
    """Return a group that was opened without decoding as it was before it was saved."""
    # Only these can be dates or durations: a model takes no such covariate.
    t_is_number = model.get("t", {}).get("kind") in ("numbers", "points")
    timed = {"subject", *([] if t_is_number else ["t"])} & {*group.coords}
    columns = {name for level in model.get("levels", []) for name in level["columns"]}
    for name, own in group.data_vars.items():
        if {name, own.attrs.get("column")} & columns and {"calendar", "dtype"} & {*own.attrs}:
            timed.add(str(name))
    group = group.assign({name: _times(group.variables[name]) for name in timed})
    for variable in group.variables.values():
        attrs = {k: v for k, v in variable.attrs.items() if k != "_FillValue" or pd.notna(v)}
        variable.attrs = {_own_name(name): value for name, value in attrs.items()}
    return group


def _times(variable: xr.Variable) -> xr.Variable:
    unit, _, origin = str(variable.attrs.get("units", "")).partition(" since ")
    if unit not in _TICKS or (origin and "calendar" not in variable.attrs):
        return variable
    ticks = variable.values
    if ticks.dtype.kind == "f":
        values = pd.to_timedelta(ticks.ravel(), _TICKS[unit]).to_numpy().reshape(ticks.shape)  # type: ignore[call-overload]
    else:
        values = ticks.astype(np.int64).astype(f"m8[{_TICKS[unit]}]")  # the least integer is NaT
    if origin:
        values = np.datetime64(origin.replace(" ", "T")) + values
    used = ("units", "calendar", "dtype", "_FillValue")
    attrs = {name: value for name, value in variable.attrs.items() if name not in used}
    return xr.Variable(variable.dims, standard(values), attrs)
