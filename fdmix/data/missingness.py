"""Whether a value is missing, as a response of its own."""

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data.dataset import DESCRIPTIONS, families_of, location_dim, response_coords
from fdmix.data.scalars import scalars_of
from fdmix.data.validation import validate
from fdmix.errors import warn
from fdmix.families import Binary
from fdmix.tables.visits import names_occasions, not_asked, split_visits, visit_codes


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
            "is constant. It can be used in a prediction, but cannot be fitted. For a fit, give "
            "each missed location a row with an empty cell."
        )
    result = data.reindex(response=[*families, name], fill_value=dict.fromkeys(DESCRIPTIONS, ""))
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
