"""Reading a surface's two columns of locations."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import columns
from fdmix.data.locations import location_values
from fdmix.geometry import domains
from fdmix.specs import plain
from fdmix.tables import cells
from fdmix.tables.missing import Codes

Location = str | Sequence[str]


def location_names(t: Any) -> list[Any]:
    """Return the argument `t` as a list of one name, or of a surface's two."""
    names = list(t) if isinstance(t, list | tuple | pd.Index) else [t]
    if not names or not all(isinstance(name, str | int | np.integer) for name in names):
        raise TypeError(
            f"t must be the name of one column, or of a surface's two as in ['x', 'y'], not {t!r}."
        )
    if len(names) > 2 or len(set(names)) < len(names):
        raise ValueError(
            f"t={names} must name one column, or two different ones for a surface. To repeat a "
            "surface over time or depth, put that column in subject=[...] and in the mean."
        )
    return [plain(name) for name in names]


@dataclass(frozen=True)
class Points:
    """The distinct points of a table, in order, and the number of each row's."""

    names: Sequence[Any]
    distinct: np.ndarray
    numbers: pd.Series

    @classmethod
    def of(cls, given: Sequence[pd.Series], observed: np.ndarray, codes: Codes) -> Self:
        """Read two columns. A row may lack a location only if it is not `observed`."""
        each = []
        for column in given:
            values = location_values(column)[0]
            reason = "is a date or duration, but a surface's axes are numbers. Convert the column."
            cells.refuse(column, values.notna() & (values.dtype.kind in "Mm"), reason)
            require_locations(values, observed)
            each.append(values.to_numpy(float))
            codes.warn_of_others(column.name, each[-1])
        points = domains.joined(each)
        known, names = ~np.isnan(points), [column.name for column in given]
        distinct, number = np.unique(points[known], return_inverse=True)
        numbers = np.full(len(points), np.nan)
        numbers[known] = number
        name = ", ".join(map(str, names))
        return cls(names, distinct, pd.Series(numbers, given[0].index, name=name))

    def attached(self, data: xr.Dataset) -> xr.Dataset:
        """Return data whose `t` holds the numbers, with the two columns as its coordinates."""
        t, stored = (
            data["t"].variable,
            columns.storable_names([*data.drop_vars("y").data_vars, *self.names]),
        )
        points = np.append(self.distinct, np.nan * 1j)[t.fillna(-1).values.astype(int)]
        coords = {
            new: (t.dims, x, {"long_name": str(old)} | ({"column": str(old)} if old != new else {}))
            for old, new, x in zip(self.names, stored[-2:], domains.parts(points), strict=True)
        }
        attrs = {"long_name": "point", "columns": json.dumps(stored[-2:])}
        numbers = t.values.astype(int if t.ndim == 1 else float)
        return data.assign_coords(coords | {"t": (t.dims, numbers, attrs)})


def require_locations(locations: pd.Series, observed: np.ndarray) -> None:
    """Refuse a row that has a value of a curve, and no location."""
    lost = locations.isna().to_numpy() & (observed | locations.isna().all())
    if lost.any():
        message = f"the location is missing ({lost.sum():,} such rows). Fill it in, or drop them."
        cells.fail(locations, int(np.argmax(lost)), message)
