"""Labels for the sampler's draws."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdmix.model import LevelModel, Model
from fdmix.model.sides import PARTS
from fdmix.priors import Hierarchical
from fdmix.results.posterior.draws import Draws, ResponseDraws
from fdmix.specs import choice

_PARAMETERS = {
    "beta": (("coefficient",), "coefficient of the latent mean"),
    "noise_variance": (("response",), "variance of the latent noise"),
    "sigma": (("basis", "basis2"), "covariance of the subjects' basis coefficients"),
    "alpha": (("subject", "basis"), "subject's basis coefficient"),
    "cutpoints": (("cutpoint",), "latent threshold between two levels"),
    "smooth_sd": (("smooth",), "prior standard deviation of a smooth term's curvature"),
    "association": (("link",), "coefficient of a latent curve in a hazard"),
    "family_parameters": (("family_parameter",), "size, shape or other parameter of a family"),
    "prior_df": (("block",), "degrees of freedom of the prior on a block of sigma"),
}
_OF_LEVELS = {
    "sigma": ("sigma", "covariance of the groups' basis coefficients"),
    "gamma": ("alpha", "group's basis coefficient"),
    "prior_df": ("prior_df", "degrees of freedom of the prior on a block of the groups' sigma"),
}
_LEVEL_DIMENSIONS = ("basis", "basis2", "block", "hyperparameter")
# The other parameters mix the units of several responses, which one attribute cannot state.
_DIMENSIONLESS = ("cutpoints", "prior_df")
_LONG_NAMES = {
    "y": "observed value",
    "basis": "basis function",
    "basis2": "basis function",
    "smooth": "smooth term",
    "family_parameter": "parameter of a family",
    "hyperparameter": "hyperparameter of the prior on sigma",
    "block": "diagonal block of sigma",
    "family_spec": "family with its options, as JSON",
    "response_units": "units of the response",
    "response_long_name": "description of the response",
}


def label_draws(
    model: Model, data: xr.Dataset, draws: Mapping[str, np.ndarray]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the posterior and the sampler's statistics, from arrays (chain, draw, ...)."""
    chains, length = draws["beta"].shape[:2]
    lead = {"chain": np.arange(chains), "draw": np.arange(length)}
    known = labels(model, data)
    drawn = isinstance(model.settings.priors.covariance, Hierarchical)
    parameters = _PARAMETERS | {
        f"{name}_{level.key}": (level_dims(level, _PARAMETERS[source][0]), long_name)
        for level in model.levels
        for name, (source, long_name) in _OF_LEVELS.items()
    }
    variables = {
        name: (("chain", "draw", *dims), draws[name], {"long_name": long_name})
        for name, (dims, long_name) in parameters.items()
        if name in draws
        and (name == "beta" or len(known[dims[0]]))
        and (drawn or not name.startswith("prior_df"))
    }
    used = {dim for dims, *_ in variables.values() for dim in dims}
    coords = {dim: values for dim, values in known.items() if dim in used}
    statistics = {
        name: (("chain", "draw"), values, {"long_name": name.replace("_", " "), "units": "1"})
        for name, values in draws.items()
        if name not in parameters
    }
    return described(xr.Dataset(variables, lead | coords)), described(xr.Dataset(statistics, lead))


def level_dims(level: LevelModel, dims: tuple[str, ...]) -> tuple[str, ...]:
    """Return a level's counterparts of some of the subjects' dimensions."""
    own = {"subject": level.key} | {dim: f"{dim}_{level.key}" for dim in _LEVEL_DIMENSIONS}
    return tuple(own.get(dim, dim) for dim in dims)


def described(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset in which every variable has a long name, by default its own name."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.attrs = {"long_name": _LONG_NAMES.get(str(name), str(name)), **variable.attrs}
        if name in _DIMENSIONLESS and "draw" in variable.dims:
            variable.attrs["units"] = "1"
    return dataset


def coefficients(draws: Draws, part: str) -> xr.DataArray:
    """Return beta (chain, draw, response, term), NaN where a response lacks or cannot tell it."""
    part = choice("part", part, ("mean", *PARTS))
    each = [_columns(response, part) for response in draws.responses]
    penalised = {column: is_penalised for own in each for column, is_penalised, _ in own}
    if part != "mean" and not penalised:
        lacking = "has extra zeros. Fit with zeros=" if part == "zeros" else "has a scale to model"
        raise ValueError(f"None of {draws.model.names} {lacking}.")
    terms = list(penalised)
    values = np.full((draws.count, len(each), len(terms)), np.nan)
    for p, own in enumerate(each):
        for column, _, beta in own:
            values[:, p, terms.index(column)] = beta
    coords = {"term": terms, "penalised": ("term", list(penalised.values()))}
    return draws.label(draws.by_chain(values), ("response", "term"), "coefficients", **coords)


def _columns(response: ResponseDraws, part: str) -> list[tuple[str, bool, Any]]:
    """Return each column's name, whether it is penalised, and its draws."""
    if own := response.part(part):
        formula, beta = own
        return [
            (name, term in formula.smooths, np.nan if name in formula.unknown else values)
            for name, term, values in zip(formula.columns, formula.terms, beta.T, strict=True)
        ]
    if part == "noise" and response.model.law.scale_name:
        scale = response.learned[:, 0] if response.model.parameters else response.sd
        return [("Intercept", False, np.log(scale))]
    return []


def labels(model: Model, data: xr.Dataset) -> dict[str, Any]:
    """Return the coordinate of each dimension that the model's quantities have."""
    text = {dim: np.array(values, dtype=str) for dim, values in _labels(model).items()}
    for level in model.levels:
        own = _labels(level.model)
        for dim, name in zip(_LEVEL_DIMENSIONS, level_dims(level, _LEVEL_DIMENSIONS), strict=True):
            text[name] = np.array(own[dim], dtype=str)
        text[level.key] = level.grouping.members(data).labels
    return text | {"subject": data["subject"].variable}


def _labels(model: Model) -> dict[str, list[str]]:
    basis = _basis_labels(model)
    sizes = model.block_sizes
    blocks = [
        basis[end - 1] if size == 1 else f"{basis[end - size]} to {basis[end - 1]}"
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    followed = [feature.name for feature in model.features]
    responses, hazards = model.responses, model.event.labels if model.event else []
    return {
        "response": model.names,
        "coefficient": [f"{name}: {x}" for name, own, _ in model.means for x in own.columns],
        "basis": basis,
        "basis2": basis,
        "cutpoint": [
            f"{r.name}: {low} | {high}"
            for r in responses
            if r.n_cutpoints
            for low, high in itertools.pairwise(r.family.categories.values())
        ],
        "smooth": [f"{name}: {term}" for name, own, _ in model.means for term in own.smooths],
        "link": [f"{own}: {x}" for own in hazards for x in followed],
        "family_parameter": [f"{r.name}: {x.name}" for r in responses for x in r.learned],
        "block": blocks,
        "hyperparameter": model.hyper_labels,
    }


def _basis_labels(model: Model) -> list[str]:
    labels = [""] * model.n_unsloped
    shared = len({response.functions.first for response in model.responses}) < len(model.responses)
    for response in model.responses:
        functions = response.functions
        if functions.intercept is not None:
            labels[functions.intercept] = f"{response.name}: intercept"
        for k in range(functions.size):
            owner = "component" if shared and not response.once else f"{response.name}:"
            labels[functions.first + k] = f"{owner} {k + 1}"
    return [label + end for end in model.copies.values() for label in labels]
