"""The axis of a surface: between the user's two columns, and points as `domains` holds them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.geometry import domains

# The dimensions and variables of results, after which no coordinate can be named.
_TAKEN = (
    *("t", "t2", "obs", "chain", "draw", "subject", "response", "response2", "level", "contrast"),
    *("source", "component", "estimate", "lower", "upper", "p", "scale", "scores", "weight"),
)


def point_columns(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the coordinates that make a surface's points; none for a line."""
    return list(json.loads(data["t"].attrs.get("columns", "[]")))


def axis_of(data: xr.Dataset) -> TimeAxis:
    """Return the axis of a validated Dataset, or of a result."""
    return (Plane if point_columns(data) else TimeAxis).of(data)


def stored_axis(values: Mapping[str, Any]) -> TimeAxis:
    """Rebuild the axis that `to_dict` described."""
    return (Plane if values["kind"] == Plane.kind else TimeAxis).from_dict(values)


@dataclass(frozen=True)
class Plane(TimeAxis):
    """`start` and `stop` are the corners of the rectangle around the points.

    Attributes
    ----------
    columns : (str, str)
        The user's names for the two axes.
    """

    kind: str = "points"
    columns: tuple[str, ...] = ("x", "y")

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        """Return the axis of a validated Dataset."""
        stored = point_columns(data)
        columns = tuple(_shown(data[name]) for name in stored)
        start, stop = domains.around(domains.joined([data[name].values for name in stored]))
        return cls(start, stop, name=f"({', '.join(columns)})", columns=columns)

    @property
    def names(self) -> frozenset[str]:
        """What a formula may call a point, or one of its parts."""
        return frozenset({"t", *self.columns})

    @property
    def sides(self) -> list[TimeAxis]:
        """The line that each part of a point lies on."""
        each = zip(self.columns, domains.parts(self.domain), strict=True)
        return [TimeAxis(float(low), float(high), name=name) for name, (low, high) in each]

    def locations(self, data: xr.Dataset | xr.DataArray) -> np.ndarray:
        """Return the points of data or of a result, in the shape of its `t`."""
        own = self._coordinates(data)
        return self._snapped(domains.joined([own[name].values.astype(float) for name in own]))

    def coords(self, labels: np.ndarray, like: xr.Dataset) -> dict[str, Any]:
        """Return `t`, which numbers the points, and their two coordinates."""
        own = "t" in like.dims and np.array_equal(labels, self.locations(like))
        return self._labelled(like, "t", like["t"].values if own else range(len(labels)), labels)

    def coords_of(self, data: xr.Dataset) -> dict[str, Any]:
        """Return the coordinates of a result on the cells of `y`."""
        return self._labelled(data, data["t"].dims, data["t"].values, self.locations(data))

    def second(self, coords: Mapping[str, Any]) -> dict[str, Any]:
        """Return `coords` along t2, for the other side of a covariance."""
        end = "_2" if any(f"{name}2" in coords or name[-1].isdigit() for name in coords) else "2"
        return {
            "t2" if name == "t" else name + end: ("t2", own.values, {"long_name": name})
            for name, own in coords.items()
        }

    def read(self, t: Any) -> np.ndarray:
        """Return the points that a table or a dict of both columns gives."""
        if isinstance(t, xr.Dataset | xr.DataArray) and "t" in t.coords and point_columns(t):
            return self.locations(t).ravel()
        t = t.coords if isinstance(t, xr.DataArray) else t
        if not isinstance(t, Mapping | pd.DataFrame | pd.Series):
            return np.asarray(t) if domains.is_plane(t) else self._refuse(type(t).__name__)
        keys = {re.sub(r"[\W_]", "", str(key)): key for key in list(t.keys())}
        given = [x if x in t else keys.get(re.sub(r"[\W_]", "", x), x) for x in self.columns]
        if not all(name in t for name in given):
            self._refuse(f"one with {list(t.keys())}")
        try:
            each = np.broadcast_arrays(*(np.asarray(t[name], dtype=float) for name in given))
        except (TypeError, ValueError):
            raise ValueError(
                f"t needs as many numbers for {given[0]!r} as for {given[1]!r}: a pair for each "
                "point. For all combinations, pass the two arrays of numpy.meshgrid."
            ) from None
        return domains.joined(each).ravel()

    def check_alike(self, t: xr.DataArray) -> None:
        """Refuse the locations of other data unless they have the same two columns."""
        self._coordinates(t)

    def to_number(self, t: Any) -> np.ndarray:
        """Return points as complex numbers."""
        return self._snapped(self.read(t))

    def from_number(self, numbers: Any) -> np.ndarray:
        """Return points as `read` takes them."""
        return np.asarray(numbers, dtype=complex)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        corners = domains.stored(self.domain)
        return {"kind": self.kind, "corners": corners, "columns": list(self.columns)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild the axis that `to_dict` described."""
        start, stop = domains.restored(values["corners"]).tolist()
        first, second = values["columns"]
        return cls(start, stop, name=f"({first}, {second})", columns=(first, second))

    def _coordinates(self, data: xr.Dataset | xr.DataArray) -> dict[str, xr.DataArray]:
        """Return the two coordinates, in the order of the fit."""
        own = {_shown(data[name]): data[name] for name in point_columns(data)}
        if set(own) != set(self.columns):
            theirs = list(own) or data["t"].attrs.get("long_name", "t")
            raise ValueError(
                f"new has the locations {theirs!r}, but the fit is of a surface over {self.name}. "
                f"Read new with t={json.dumps(self.columns)}."
            )
        return {name: own[name] for name in self.columns}

    def _labelled(self, like: xr.Dataset, dims: Any, t: Any, points: np.ndarray) -> dict[str, Any]:
        attrs = {"long_name": "point", "columns": json.dumps(self.columns)}
        each = zip(self._coordinates(like).items(), domains.parts(points), strict=True)
        return {"t": xr.Variable(dims, np.asarray(t), attrs)} | {
            name: xr.Variable(dims, x, {k: v for k, v in own.attrs.items() if k != "column"})
            for (name, own), x in each
        }

    def _snapped(self, numbers: np.ndarray) -> np.ndarray:
        each = zip(self.sides, domains.parts(numbers), strict=True)
        return domains.joined([side.to_number(x) for side, x in each])

    def _refuse(self, what: str | None) -> NoReturn:
        example = dict(zip(self.columns, map(float, domains.parts(self.start)), strict=True))
        raise TypeError(
            f"On a surface, t must be a DataFrame or a dict with {self.columns[0]!r} and "
            f"{self.columns[1]!r}, as in t={example}, not {what}."
        ) from None


def _shown(coordinate: xr.DataArray) -> str:
    name = str(coordinate.attrs.get("column", coordinate.name))
    if name != coordinate.name and name != "y":  # which only data use
        name = str(coordinate.name)
    return f"{name}_" if name in _TAKEN else name
