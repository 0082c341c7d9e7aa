"""Bringing new subjects' data into the terms of a fit."""

import numpy as np
import xarray as xr

from fdmix.data import families_of, validate
from fdmix.errors import warn
from fdmix.families import Family, InvalidValue
from fdmix.model import Model
from fdmix.results.locations import require_in_range


def reconcile(model: Model, new: xr.Dataset) -> xr.Dataset:
    """Return `new` with the fit's responses, in its order and its coding; absent ones are NaN."""
    new = validate(new)
    families = families_of(new)
    extra = [name for name in families if name not in model.names]
    if len(extra) == len(families):
        raise ValueError(f"new has the responses {extra}, but the fit has {model.names}.")
    if extra:
        warn(f"The fit does not model {extra}, so these responses of new are not used.")
    y = new["y"].values
    values = np.full((len(y), len(model.names), y.shape[2]), np.nan)
    for p, response in enumerate(model.responses):
        if response.name in families:
            own = y[:, list(families).index(response.name)]
            seen = ~np.isnan(own)
            values[:, p][seen] = _recode(
                response.name, own[seen], families[response.name], response.family
            )
    t = np.broadcast_to(model.axis.to_number(new["t"].values), values[:, 0].shape)
    require_in_range(t[~np.isnan(values).all(axis=1)], model.axis)
    result = new.drop_dims("response").assign_coords(response=model.names)
    return result.assign(y=(new["y"].dims, values))


def _recode(name: str, y: np.ndarray, given: Family, fitted: Family) -> np.ndarray:
    """Return `y` as the fitted family codes it: a few subjects may not show every level."""
    if given == fitted or not y.size:
        return y
    if given.name != fitted.name or given.categories == fitted.categories:
        raise ValueError(
            f"The response {name!r} is {given!r} in new, but {fitted!r} in the fit. Read the new "
            f"data with responses={{{name!r}: fdmix.{fitted!r}, ...}}."
        )
    labels = np.array(list(given.categories.values()), dtype=object)
    try:
        return fitted.encode(labels[given.codes(y)])
    except InvalidValue as error:
        raise ValueError(f"In the response {name!r} of new, {error}") from None
