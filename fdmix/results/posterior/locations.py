"""Where results are evaluated: the locations, and the covariates of each subject there."""

from typing import Any

import numpy as np

from fdmix.data import TimeAxis, location_dim
from fdmix.geometry import domains
from fdmix.geometry.quadrature import serves_for_integrals, weights_of
from fdmix.limits import check_memory
from fdmix.results.posterior.draws import Draws

GRID_SIZE = 50
_MOST_POINTS = 400
_STRETCHES = 15
_ENOUGH_PER_LOCATION = 20


def locations(
    draws: Draws, t: Any, axis: TimeAxis | None = None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the user's `t`, or the default grid, as numbers and as coordinates.

    They lie on the model's axis, unless another is given.
    """
    axis, t = axis or draws.model.axis, default_locations(draws) if t is None else t
    labels = np.atleast_1d(axis.read(t))
    if labels.ndim > 1 or not labels.size:
        raise ValueError(f"t must be one location or a list of them, not of shape {labels.shape}.")
    numbers = axis.to_number(labels)
    require_in_range(numbers, axis)
    return numbers, axis.coords(labels, draws.data)


def default_locations(draws: Draws) -> np.ndarray:
    """Return the data's own locations, or equally spaced ones if those are scattered."""
    axis, own = draws.model.axis, draws.data["t"]
    on_grid = location_dim(draws.data) == "t"
    if domains.is_plane(axis.domain):
        points = axis.locations(draws.data)
        return (
            points if on_grid else domains.thinned(np.unique(points[own.notnull()]), _MOST_POINTS)
        )
    t = np.unique(own.values[own.notnull().values])
    if on_grid or len(t) <= GRID_SIZE:
        return t
    last = axis.to_number(t[-1:])[0]
    ranges = [np.clip(x.functions.domain, None, last) for x in draws.model.responses if not x.once]
    return axis.from_number(domains.spanning(ranges, GRID_SIZE))


def quadrature(draws: Draws, t: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and their weights (response, node), over each response's domain.

    The nodes are `t` if it serves for that, and else the default locations. A surface's integrals
    leave out the points that have no value.
    """
    model, t = draws.model, np.unique(np.zeros(0) if t is None else t)
    if not all(serves_for_integrals(t, *x.functions.domain) for x in model.responses if not x.once):
        t = np.unique(locations(draws, None)[0])
    used = model.covers(t)
    if domains.is_plane(t) and location_dim(draws.data) == "t":
        places = draws.observed_locations
        seen = np.array([np.isin(t, places.get(name, ())) for name in model.names])
        curves = np.array([not response.once for response in model.responses])
        own = curves[:, None] & (model.settings.domain == "own")
        used &= np.where(own, seen, seen[curves].any(axis=0))
    return t, np.array([weights_of(t, own) for own in used])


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
    if (outside := ~domains.inside(t, axis.domain)).any():
        shown = [t[outside][0], axis.start, axis.stop]
        value, start, stop = axis.words(shown, 12, local=True)
        raise ValueError(
            f"t = {value} is outside the fitted range, {start} to {stop}. The curves are not "
            "extrapolated: keep t within that range."
        )


def check_result(n_values: float, what: str) -> None:
    """Refuse a result that is too large to hold."""
    check_memory(8 * n_values, what, "Ask for fewer locations with t=, or fewer subjects.")
