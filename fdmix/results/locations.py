"""Where results are evaluated: the locations, and the covariates of each subject there."""

from typing import Any

import numpy as np
import pandas as pd

from fdmix.data import TimeAxis, location_dim
from fdmix.data.zones import clock_of
from fdmix.limits import check_memory
from fdmix.results.draws import Draws

GRID_SIZE = 50
_STRETCHES = 15
_ENOUGH_PER_LOCATION = 20


def locations(
    draws: Draws, t: Any, axis: TimeAxis | None = None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the user's `t`, or the default grid, as numbers and as coordinates.

    They lie on the model's axis, unless another is given.
    """
    axis, t = axis or draws.model.axis, default_locations(draws) if t is None else t
    if np.ndim(t) > 1 or not np.size(t):
        raise ValueError(f"t must be one location or a list of them, not of shape {np.shape(t)}.")
    labels = np.atleast_1d(axis.read(t))
    numbers = axis.to_number(labels)
    require_in_range(numbers, axis)
    return numbers, axis.coords(labels, draws.data)


def default_locations(draws: Draws) -> np.ndarray:
    """Return the data's own locations, or equally spaced ones if those are scattered."""
    axis, own = draws.model.axis, draws.data["t"]
    t = np.unique(own.values[own.notnull().values])
    if location_dim(draws.data) == "t" or len(t) <= GRID_SIZE:
        return t
    first, last = axis.to_number(t[[0, -1]])
    return axis.from_number(np.linspace(first, last, GRID_SIZE))


def stretches(t: np.ndarray, most: int = _STRETCHES) -> tuple[np.ndarray, np.ndarray]:
    """Pool numeric locations; return each stretch's mean location, and each location's stretch."""
    distinct, group = np.unique(t, return_inverse=True)
    few = len(distinct) <= GRID_SIZE and len(t) >= 3 * len(distinct)
    if not (few or len(t) >= _ENOUGH_PER_LOCATION * len(distinct)):
        edges = np.quantile(t, np.linspace(0, 1, most + 1)[1:-1])
        group = np.unique(np.searchsorted(edges, t), return_inverse=True)[1]
    return np.bincount(group, t) / np.bincount(group), group


def require_in_range(t: np.ndarray, axis: TimeAxis) -> None:
    """Refuse numeric locations where the model knows nothing."""
    slack = 1e-9 * (axis.stop - axis.start)
    outside = ~((t >= axis.start - slack) & (t <= axis.stop + slack))
    if outside.any():
        shown = [t[outside][0], axis.start, axis.stop]
        value, start, stop = as_words(shown, axis, digits=12, local=True)
        raise ValueError(
            f"t = {value} is outside the fitted range, {start} to {stop}. The curves are not "
            "extrapolated: keep t within that range."
        )


def as_words(numbers: Any, axis: TimeAxis, digits: int = 6, *, local: bool = False) -> list[str]:
    """Return numeric locations as the user would write them; if `local`, in the data's zone."""
    values = axis.from_number(numbers)
    if local and axis.zone:
        return [
            str(date) for date in pd.DatetimeIndex(values, tz="UTC").tz_convert(clock_of(axis.zone))
        ]
    if values.dtype.kind != "f":
        return [str(value) for value in pd.Series(values).astype(str)]
    return [f"{x:.{digits}g}" if abs(x) < 10**digits else f"{x:.15g}" for x in values]


def check_result(n_values: float, what: str) -> None:
    """Refuse a result that is too large to hold."""
    check_memory(8 * n_values, what, "Ask for fewer locations with t=, or fewer subjects.")
