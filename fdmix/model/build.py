"""Settling a model's open choices from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from fdmix.bases import FPCA, FixedBasis
from fdmix.data import TimeAxis, drop_incomplete, families_of, validate
from fdmix.data.dataset import RESERVED
from fdmix.formula import all_needed_columns, resolve_basis
from fdmix.model import checks, former
from fdmix.model.cells import Cells, observed_cells
from fdmix.model.functions import Functions
from fdmix.model.identification import Visits
from fdmix.model.model import Model, ResponseModel
from fdmix.model.scaling import Scaling
from fdmix.model.settings import Settings
from fdmix.sampler import Problem

Table = tuple[np.ndarray, np.ndarray]


def build_model(
    data: xr.Dataset, settings: Settings, *, former_defaults: bool = False
) -> tuple[Model, xr.Dataset, Problem]:
    """Return the model, the data that it uses, and the sampler's input."""
    if former_defaults:
        settings = replace(settings, priors=former.priors(settings.priors))
    data = validate(data)
    families = families_of(data)
    settings.check_names(list(families))
    if settings.missing_covariates == "drop":
        data = drop_incomplete(data, all_needed_columns(families, settings.mean_of))
    axis = TimeAxis.of(data)
    cells, formulas = {}, {}
    for (name, family), y in zip(families.items(), data["y"].values.swapaxes(0, 1), strict=True):
        checks.check_values(name, family, y)
        cells[name], formula = observed_cells(data, name, family, settings.mean_of(name), axis)
        formula.require_independent(cells[name].design)
        checks.check_separation(name, family, formula, cells[name])
        formulas[name] = formula
    responses, default = [], former.default_basis(data) if former_defaults else None
    for name, functions in _functions(data, settings, axis, cells, default).items():
        if settings.standardize:
            scaling = Scaling.learn(cells[name], families[name], formulas[name])
        else:
            scaling = Scaling.identity(len(formulas[name].columns))
        responses.append(ResponseModel(name, families[name], formulas[name], functions, scaling))
    model = Model(settings, axis, tuple(responses))
    checks.check_size(model.n_basis)
    checks.check_proper(model, list(cells.values()))
    checks.check_identified(model, list(cells.values()))
    problem = model.problem(list(cells.values()), data.sizes["subject"])
    return model, _used_part(data, model), problem


def _used_part(data: xr.Dataset, model: Model) -> xr.Dataset:
    """Return a copy, which the user's later edits cannot reach, without the unused columns."""
    used = {*RESERVED, *model.covariates}
    unused = [
        name
        for name, variable in data.variables.items()
        if name not in used and variable.attrs.get("column") not in used
    ]
    data = data.drop_vars(unused).drop_attrs(deep=False)
    return data.reset_coords([name for name in data.coords if name not in RESERVED]).copy(deep=True)


def _functions(
    data: xr.Dataset,
    settings: Settings,
    axis: TimeAxis,
    cells: Mapping[str, Cells],
    default: FixedBasis | None,
) -> dict[str, Functions]:
    """Return each response's functions, placed in alpha after the subject intercepts."""
    t = axis.to_number(data["t"].values)
    locations = np.unique(t[~np.isnan(t)])
    families, domain = families_of(data), (axis.start, axis.stop)
    shared = {}
    if isinstance(settings.basis, FPCA) and settings.joint:
        shared = _components(data, list(cells), settings.basis, settings)
    functions = {}
    first = len(cells) if settings.subject_intercept else 0
    for position, name in enumerate(cells):
        basis, table = settings.basis_of(name) or default, shared.get(name)
        if basis is None:
            basis = Visits(cells[name], families[name], domain).default_basis(len(cells))
        if isinstance(basis, FixedBasis):
            basis = resolve_basis(basis, locations, axis.kind == "dates")
        elif isinstance(basis, FPCA) and not shared:
            table = _components(data.isel(response=[position]), [name], basis, settings)[name]
        intercept = position if settings.subject_intercept else None
        functions[name] = Functions(basis, domain, first, intercept, table)
        first += 0 if shared else functions[name].size
    return functions


def _components(
    data: xr.Dataset, names: list[str], basis: FPCA, settings: Settings
) -> dict[str, Table]:
    """Return each response's part of the scaled eigenfunctions, on their grid."""
    from fdmix.covariance import latent_basis  # statsmodels takes a second to import

    grid, values = latent_basis(
        data,
        basis,
        mean={name: settings.mean_of(name) for name in names},
        standardize=settings.standardize,
        center_subjects=settings.subject_intercept,
    )
    return {name: (grid, own) for name, own in zip(names, values, strict=True)}
