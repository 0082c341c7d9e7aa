"""Settling a model's open choices from the data."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from fdmix.axes.plane import point_columns
from fdmix.bases import FPCA
from fdmix.data import (
    Grouping,
    Members,
    TimeAxis,
    axis_of,
    checked_members,
    families_of,
    group_columns,
    groupings,
    scalars_of,
    slabs,
)
from fdmix.data.dataset import RESERVED
from fdmix.data.outcomes import with_numeric_times
from fdmix.data.ranges import response_domains
from fdmix.formula import MeanFormula, category_columns, complete_subjects
from fdmix.geometry.domains import Domain
from fdmix.model import checks, dependence, former
from fdmix.model.cells import Cells, observed_cells
from fdmix.model.choosing import Chooser
from fdmix.model.hazard import checked_outcomes, learn_event, with_follow_up
from fdmix.model.model import LevelModel, Model
from fdmix.model.response import ResponseModel
from fdmix.model.samples import Samples, in_study
from fdmix.model.scalars import check_scalars, scalar_mean
from fdmix.model.scaling import Scaling, latent_moments
from fdmix.model.settings import Settings
from fdmix.model.sides import Side, parameters_of, side_formulas
from fdmix.model.slopes import learn_slopes, require_new_shapes, term_of
from fdmix.model.study import Study, slab_size
from fdmix.model.ties import with_ties
from fdmix.sampler import DIMENSIONS, Problem
from fdmix.tables.typed import as_labels

# The names that a level's key would clash with, among the posterior's and the chains' states.
_IN_POSTERIOR = (
    *DIMENSIONS,
    *(dim for dims in DIMENSIONS.values() for dim in dims),
    *("sigma", "y", "obs", "cause"),
)
_LONGEST_KEY = 230  # bytes, which with a prefix stay under the 256 of a name in NetCDF
_OF_LEVELS = ("sigma_", "gamma_", "prior_df_", "basis_", "basis2_", "block_", "hyperparameter_")


def build_model(
    data: xr.Dataset, settings: Settings, *, release: str | None = None
) -> tuple[Model, xr.Dataset, Problem | Study]:
    """Return the model of validated data, the data that it uses, and the sampler's input.

    `release` names an earlier version of fdmix, whose defaults then apply. The data that are
    returned share their arrays with those that were given.
    """
    if release:
        settings = replace(settings, priors=former.priors(release, settings.priors))
    families, once = families_of(data), scalars_of(data)
    settings.check_names(list(families))
    check_scalars(settings, once, list(families))
    sides = side_formulas(settings, families)
    data = data if release else as_labels(data, _label_columns(data, settings))
    if settings.missing_covariates == "drop":
        data = complete_subjects(data, settings.mean_of, settings.groups, settings.other_columns)
    terms = groupings(data, settings.groups)
    members = checked_members(data, list(terms))
    if event := settings.event:
        data, outcomes = checked_outcomes(data, event, release)
    axis = axis_of(data)
    spans = response_domains(data, axis, settings.domain)
    if event:
        data, (axis, spans) = (
            with_numeric_times(data, event, axis),
            with_follow_up(axis, spans, outcomes),
        )
    wanted = _slopes_by_source(data, settings, terms)
    samples = Samples.of(data, sampled=slabs.is_large(data) and not release)
    texts = _mean_texts(samples.whole, settings, axis, spans)
    sloping = [term_of(data, text) for own in wanted.values() for text in own]
    formulas_of = {name: [x, *sides[name].values(), *sloping] for name, x in texts.items()}
    samples = samples.sketched(data, axis, formulas_of)
    spread = samples.spread
    cells, curves, formulas = _means(samples, texts, axis, spans)
    named = {grouping.name: own for grouping, own in zip(terms, members, strict=True)}
    telling = {name: own[own.telling(families[name])] for name, own in curves.items()}
    shares = {
        name: len(curves[name]) / n for name, n in zip(curves, samples.counts.sum(0), strict=True)
    }
    chooser = Chooser(data, axis, spans, telling, formulas, release, named, shares)
    owners = named | {"subject": Members(*[np.arange(data.sizes["subject"])] * 2)}
    slopes, sloped = learn_slopes(
        data, samples, axis, wanted, owners, [*formulas.values()], [*cells.values()]
    )
    responses, seen = [], []
    for name, functions in zip(cells, chooser.functions(settings, "subject"), strict=True):
        family, formula, own = families[name], chooser.mean(name, functions, settings), cells[name]
        if formula != formulas[name]:
            own = observed_cells(spread, name, family, formula, axis, functions.domain)[0]
        scaling = Scaling.identity(len(formula.columns))
        if settings.standardize:
            scaling = Scaling.learn(own, formula, *latent_moments(own, family))
        response = ResponseModel(name, family, formula, functions, scaling, slopes=slopes)
        if family.law.direct or sides[name]:
            response = _direct(response, own.y, sides[name], samples, axis, settings)
        if response.parameters or slopes:
            own = response.observed(spread, axis)
        responses.append(response)
        seen.append(own)
    model = Model(settings, axis, tuple(responses), sloped=sloped.get("subject", {}))
    model = replace(model, levels=_levels(model, terms, chooser, sloped))
    _check_slopes(model, samples.whole, seen)
    model = with_ties(model, seen)
    if event:
        model = replace(model, event=learn_event(model, data, event, outcomes, release))
    checks.check_size(model.n_columns)
    checks.check_proper(model, np.flatnonzero(samples.counts.any(axis=1)), members)
    checks.check_identified(model, [*curves.values()])
    dependence.check_groups(model, members)
    dependence.check_independent(model, data, [*curves.values()])
    used = _used_part(data, model)
    if samples.is_sampled:
        model = replace(model, slab_size=slab_size(model, data))
        return model, used, Study.of(model, used, samples.counts)
    groups, at_risk = [own.group for own in members], None
    if model.event:
        at_risk = model.followed(data, model.courses(data), model.event.outcomes(data, axis))
    return model, used, model.problem(seen, data.sizes["subject"], groups, at_risk)


def _slopes_by_source(
    data: xr.Dataset, settings: Settings, terms: Mapping[Grouping, str]
) -> dict[str, tuple[str, ...]]:
    """Return the argument `slopes` under the names of the levels, and "subject"."""
    names = {str(data["subject"].attrs.get("long_name", "subject")): "subject"}
    for own in terms:
        names |= dict.fromkeys(["/".join(own.columns), ":".join(own.columns), own.name], own.name)
    names["subject"], result = "subject", dict[str, tuple[str, ...]]()
    for key, covariates in settings.slopes.items():
        if key not in names:
            raise ValueError(
                f"slopes has an entry for {key!r}, which is not among the levels "
                f"{[*(own.name for own in terms), 'subject']}. If it is a group of subjects, also "
                f"pass groups={key!r}."
            )
        result[names[key]] = (*dict.fromkeys(result.get(names[key], ()) + covariates),)
    return result


def _check_slopes(model: Model, data: xr.Dataset, cells: Sequence[Cells]) -> None:
    for slope in model.slopes:
        for response in model.responses:
            if response.once:
                text = slope.formula.formula
                scalar_mean(data, response.name, response.family, text, model.axis, own=True)
        for source, own in [("subject", model), *((x.name, x.model) for x in model.levels)]:
            if slope.name in own.sloped:
                functions = [response.functions for response in own.responses]
                require_new_shapes(slope.name, source, functions, cells, slope.places)


def _direct(
    response: ResponseModel,
    y: np.ndarray,
    formulas: Mapping[str, str],
    samples: Samples,
    axis: TimeAxis,
    settings: Settings,
) -> ResponseModel:
    """Return a response with its sides, and with the parameters of its law."""
    name, family, law, sides = response.name, response.family, response.family.law, {}
    unit = response.scaling.scale if law.has_units else 1.0
    for part, text in formulas.items():
        if response.once:
            own = isinstance(getattr(settings, part), Mapping)
            text = scalar_mean(samples.whole, name, family, text, axis, own=own)
        domain = response.functions.domain
        cells, formula = observed_cells(samples.spread, name, family, text, axis, domain)
        centre = (law.typical_log_scale + np.log(unit)) * (part == "noise")
        sides[part] = Side.learn(part, formula, cells, centre, settings)
    parameters = parameters_of(law, y, unit, sides.get("noise"), settings)
    return replace(
        response, sides=(*sides.values(),), parameters=parameters, typical=float(y.mean())
    )


def _label_columns(data: xr.Dataset, settings: Settings) -> list[str]:
    """Return the columns whose values the model tells apart, and does not count with."""
    formulas, event = [*map(settings.mean_of, families_of(data))], settings.event
    formulas += [x for own in settings.slopes.values() for x in own if x.startswith("C(")]
    formulas += settings.side_formulas + ([event.mean] if event and event.mean else [])
    names = [name for text in formulas for name in category_columns(text, tested=False)]
    return [
        *group_columns(data, settings.groups),
        *sorted(names),
        *([event.status] if event else []),
    ]


def _mean_texts(
    data: xr.Dataset, settings: Settings, axis: TimeAxis, spans: Mapping[str, Domain]
) -> dict[str, str]:
    """Return each response's formula as text. Only curves have `spans`."""
    texts = {}
    for name, family in families_of(data).items():
        texts[name], own = settings.mean_of(name), settings.names_mean_of(name)
        if name not in spans:
            texts[name] = scalar_mean(data, name, family, texts[name], axis, own=own)
    return texts


def _means(
    samples: Samples, texts: Mapping[str, str], axis: TimeAxis, spans: Mapping[str, Domain]
) -> tuple[dict[str, Cells], dict[str, Cells], dict[str, MeanFormula]]:
    """Return each response's cells in the spread and the whole sample, and its checked formula."""
    cells, curves, formulas, data = {}, {}, {}, samples.spread
    for name, family in families_of(data).items():
        checks.check_values(name, family, data["y"].sel(response=name).values)
        span = spans.get(name, axis.domain)
        cells[name], formulas[name] = observed_cells(data, name, family, texts[name], axis, span)
        if not cells[name].telling(family).any():
            raise ValueError(f"The response {name!r} is only ever 0 or 1. Read it as 'binary'.")
        formulas[name], curves[name] = (
            checks.check_estimable(name, formulas[name], cells[name]),
            cells[name],
        )
        if samples.is_sampled:
            own = observed_cells(samples.whole, name, family, formulas[name], axis, span)[0]
            curves[name] = in_study(own, samples.whole)
        if not checks.check_separation(name, family, formulas[name], cells[name]):
            checks.check_changes(name, family, curves[name])
    return cells, curves, formulas


def _used_part(data: xr.Dataset, model: Model) -> xr.Dataset:
    """Return the data without the unused columns."""
    coords = {*RESERVED, *point_columns(data)}
    used = {
        *coords,
        *model.covariates,
        *model.group_columns,
        *(model.event.spec.columns if model.event else ()),
    }
    unused = [
        name
        for name, variable in data.variables.items()
        if name not in used and variable.attrs.get("column") not in used
    ]
    data = data.drop_vars(unused).drop_attrs(deep=False)
    return data.reset_coords([name for name in data.coords if name not in coords])


def _levels(
    model: Model,
    terms: Mapping[Grouping, str],
    chooser: Chooser,
    sloped: Mapping[str, Mapping[str, bool]],
) -> tuple[LevelModel, ...]:
    """Return the levels. Without slopes, one with the subjects' basis shares their columns."""
    levels: list[LevelModel] = []
    n_columns, keys = model.n_basis, set(_IN_POSTERIOR)
    subjects = {
        response.name: response.functions.basis for response in model.responses if not response.once
    }
    for grouping, term in terms.items():
        settings, given, first = model.settings, model.settings.groups[term], 0
        if given is None and not any(isinstance(basis, FPCA) for basis in subjects.values()):
            functions = [response.functions for response in model.responses]
            own = model.as_level(chooser.guided(functions, settings, grouping.name))
        else:
            if isinstance(given, Mapping):
                given = subjects | {name: x for name, x in given.items() if x is not None}
            if given is not None:
                settings = replace(settings, basis=given, subject_intercept=False)
            own = model.as_level(chooser.functions(settings, grouping.name))
            first = n_columns
        own = replace(own, sloped=sloped.get(grouping.name, {}))
        if first or own.sloped or model.sloped:
            first, n_columns = n_columns, n_columns + own.n_basis
        key = re.sub(r"^(?=\W)|[^\w:. -]| $", "_", unicodedata.normalize("NFC", grouping.name))
        key = key if len(key.encode()) <= _LONGEST_KEY else f"{key[: _LONGEST_KEY // 4 - 1]}_"
        while key in keys or key.startswith(_OF_LEVELS):
            key = f"{key}_" if key in keys else f"_{key}"
        keys.add(key)
        levels.append(LevelModel(grouping, key, first, own))
    return tuple(levels)
