"""A fit as ArviZ's groups, plus what is needed to rebuild it."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from fdmix._version import __version__
from fdmix.chains import Sampling
from fdmix.data import validate
from fdmix.data.slabs import is_by_cell
from fdmix.model import Model, Settings
from fdmix.results.checks.unused import Likeness
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.labels import described, level_dims
from fdmix.results.record import Record
from fdmix.results.states import states_group, states_of


def to_datatree(draws: Draws, record: Record, extra: Mapping[str, xr.DataArray]) -> xr.DataTree:
    """Return the tree, with each of `extra` as a group of one variable."""
    model, data = draws.model, draws.data
    covariates = data.drop_dims("response")
    settings = {
        "model": model.settings.to_dict(),
        "sampling": record.sampling.to_dict(),
        "complete": record.complete,
    }
    attrs = {
        "fdmix_version": __version__,
        "seed": str(record.sampling.seed),  # as text: a seed may have more than 64 bits
        "settings": json.dumps(settings),
        "model": json.dumps(model.to_dict()),
    }
    if record.likenesses:
        attrs["unused_columns"] = json.dumps([own._asdict() for own in record.likenesses])
    library = {"inference_library": "fdmix", "inference_library_version": __version__}
    groups = {
        "posterior": draws.posterior.assign_attrs(library),
        "sample_stats": record.statistics,
        "observed_data": data[["y"]],
        "chain_states": states_group(record.states, draws),
    } | {name: values.to_dataset() for name, values in extra.items()}
    if covariates.data_vars:
        groups["constant_data"] = covariates
    groups = {name: described(group) for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def from_datatree(tree: xr.DataTree) -> tuple[Draws, Record]:
    """Rebuild what `to_datatree` was given. Only alpha and a large study's cells may stay lazy."""
    settings = json.loads(tree.attrs["settings"])
    model = Model.from_dict(json.loads(tree.attrs["model"]), Settings.from_dict(settings["model"]))
    sampling = Sampling.from_dict(settings["sampling"])
    data = _group(tree, "observed_data")
    if "constant_data" in tree.children:
        covariates = _group(tree, "constant_data")
        data = data.assign({name: item.variable for name, item in covariates.items()})
    posterior = _group(tree, "posterior").drop_attrs(deep=False)
    draws = Draws(model, validate(data, lazy=model.slab_size is not None), posterior, sampling.seed)
    _check_shapes(draws)
    states = states_of(_group(tree, "chain_states"), model, sampling.tune)
    found = tuple(Likeness(**own) for own in json.loads(tree.attrs.get("unused_columns", "[]")))
    return draws, Record(
        sampling, _group(tree, "sample_stats"), states, settings["complete"], found
    )


def _group(tree: xr.DataTree, name: str) -> xr.Dataset:
    group = tree.children[name].to_dataset(inherit=False).drop_encoding()
    lazy = [key for key, own in group.data_vars.items() if is_by_cell(own.variable)]
    loaded = group.drop_vars("alpha" if name == "posterior" else lazy, errors="ignore")
    return described(group.assign(loaded.compute(scheduler="synchronous")))


def _check_shapes(draws: Draws) -> None:
    model = draws.model
    expected = {
        "coefficient": model.beta_slices[-1].stop,
        "response": len(model.responses),
        "basis": model.n_basis,
        "basis2": model.n_basis,
    }
    if count := model.parameter_slices[-1].stop:
        expected["family_parameter"] = count
    for level, members in zip(model.levels, draws.members, strict=True):
        if not np.array_equal(draws.posterior[f"gamma_{level.key}"][level.key], members.labels):
            raise ValueError(f"The posterior and the data have other groups of {level.name!r}.")
        expected |= dict.fromkeys(level_dims(level, ("basis", "basis2")), level.model.n_basis)
    if "alpha" in draws.posterior:
        expected["subject"] = draws.data.sizes["subject"]
    for dim, size in expected.items():
        if draws.posterior.sizes.get(dim) != size:
            raise ValueError(f"The posterior's dimension {dim!r} should have length {size}.")
