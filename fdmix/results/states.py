"""The chains' last states as a group of the archive."""

import json

import numpy as np
import xarray as xr

from fdmix.chains.migration import migrated
from fdmix.model import Model
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.labels import labels, level_dims
from fdmix.sampler import DIMENSIONS, Stored

_COMMENT = "Where each chain stopped, on the scale of the standardised data."


def states_group(states: tuple[Stored, ...], draws: Draws) -> xr.Dataset:
    """Return the states with the posterior's labels, and a first dimension `chain`."""
    variables = {
        name: (_dims(draws.model, name), np.stack([state[name] for state in states]))
        for name in states[0]
    }
    group = xr.Dataset(variables, {"chain": np.arange(len(states))}, {"comment": _COMMENT})
    known = labels(draws.model, draws.data)
    return group.assign_coords({dim: known[dim] for dim in known if dim in group.dims})


def states_of(group: xr.Dataset, model: Model, tune: int) -> tuple[Stored, ...]:
    """Return what `states_group` was given, or what format 1 holds of it."""
    chains = range(group.sizes["chain"])
    if "layout" in group.attrs:
        return tuple(migrated(_unflattened(group, chain), tune) for chain in chains)
    arrays = {
        str(name): item.transpose(*_dims(model, str(name))).values for name, item in group.items()
    }
    return tuple({name: np.array(x[chain]) for name, x in arrays.items()} for chain in chains)


def _dims(model: Model, name: str) -> tuple[str, ...]:
    key, _, own = name.rpartition(".")
    levels = {level.key: level for level in model.levels}
    return "chain", *(level_dims(levels[key], DIMENSIONS[own]) if key else DIMENSIONS[own])


def _unflattened(group: xr.Dataset, chain: int) -> Stored:
    """Read format 1, whose attribute `layout` gives each flat array's type and shape."""
    return {
        key: np.array(group[key].values[chain] if all(shape) else [], dtype).reshape(shape)
        for key, (dtype, shape) in json.loads(group.attrs["layout"]).items()
    }
