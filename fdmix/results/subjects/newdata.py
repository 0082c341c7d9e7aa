"""Bringing new subjects' data into the terms of a fit."""

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import covariate_table, families_of, require_complete, respell, validate
from fdmix.data.covariates import has_covariate, subject_values
from fdmix.data.dataset import response_coords
from fdmix.data.outcomes import times_of, visit_span
from fdmix.data.scalars import counted_once, scalars_of
from fdmix.errors import warn
from fdmix.families import Family, InvalidValue
from fdmix.limits import check_memory
from fdmix.model import Cells, ResponseModel
from fdmix.model.cells import never_observed
from fdmix.model.event import AtRisk
from fdmix.results.posterior.design import design_of
from fdmix.results.posterior.draws import Draws, Known, Stream
from fdmix.results.posterior.inheritance import Inheritance
from fdmix.results.posterior.locations import require_in_range
from fdmix.results.subjects.units import require_same_units
from fdmix.sampler import draw_gamma


def reconcile(draws: Draws, new: xr.Dataset) -> xr.Dataset:
    """Return `new` with the fit's responses, in its order and its coding; absent ones are NaN."""
    model, new = draws.model, validate(new)
    families = families_of(new)
    extra = [name for name in families if name not in model.names]
    if len(extra) == len(families):
        raise ValueError(f"new has the responses {extra}, but the fit has {model.names}.")
    if extra:
        warn(f"The fit does not model {extra}, so these responses of new are not used.")
    once = [response.name for response in model.responses if response.once]
    if curves := [name for name in scalars_of(new) if name not in (*once, *extra)]:
        raise ValueError(
            f"{curves[0]!r} is a Scalar in new, but a curve in the fit. Read it as one."
        )
    require_same_units(draws.data, new, list(draws.courses))
    new = respell(new, {name: course.levels for name, course in draws.courses.items()})
    new = respell(new, {name: _group_labels(draws, new, name) for name in model.group_columns})
    y = new["y"].values
    values = np.full((len(y), len(model.names), y.shape[2]), np.nan)
    for p, response in enumerate(model.responses):
        if response.name in families:
            own = y[:, list(families).index(response.name)]
            seen = ~np.isnan(own)
            values[:, p][seen] = _recode(
                response.name, own[seen], families[response.name], response.family
            )
    model.axis.check_alike(new["t"])
    t = np.broadcast_to(model.axis.locations(new), values[:, 0].shape)
    require_in_range(t[~np.isnan(values).all(axis=1)], model.axis)
    for response, own in zip(model.responses, values.swapaxes(0, 1), strict=True):
        _blank_outside(draws, response, t, own)
        _blank_unusable(draws, response, new, own)
    coords = response_coords({own.name: own.family for own in model.responses}, once)
    result = new.drop_dims("response").assign_coords(coords)
    return counted_once(result.assign(y=(new["y"].dims, values)), once)


def _group_labels(draws: Draws, new: xr.Dataset, name: str) -> list[str] | None:
    """Return the fitted values of a group's column, if they are text."""
    if not has_covariate(new, name):
        raise ValueError(
            f"new lacks the column {name!r}, which the fit has in groups. Add it. A subject of a "
            "group that was fitted gets that group's curve, and any other label is a new group."
        )
    values = subject_values(draws.data, name)[0].unique().tolist()
    return values if all(isinstance(value, str) for value in values) else None


def known_of(draws: Draws, new: xr.Dataset, alive: np.ndarray | None = None) -> Known:
    """Return what reconciled subjects show. They survived to `alive` or their last visit."""
    what, advice = f"{new.sizes['subject']:,} subjects", "Give a few of them at a time as new."
    check_memory(50 * new["y"].size, what, advice)
    model, observed, at_risk = draws.model, draws.model.observed(new), None
    if event := model.event:
        entry, last = follow_up(draws, new)
        lookup, end = event.lookup(new, model.axis, draws.courses), last if alive is None else alive
        rows = lookup.rows(event.ticks, entry, end, np.full(len(entry), -1))
        at_risk = model.at_risk(lookup, rows)
    return Known(observed, at_risk, _inheritance_of(draws, new, observed, at_risk))


def follow_up(draws: Draws, new: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return when subjects came under observation, and their last visit or else that time again."""
    event, axis = draws.model.event, draws.model.axis
    assert event is not None
    (first, last), name = visit_span(new, axis), event.spec.entry
    entry = np.full(len(first), event.ticks.start)
    if name is not None:
        given = times_of(new, name, axis) if has_covariate(new, name) else first
        entry = np.fmax(np.where(np.isnan(given), first, given), entry)
    return entry, np.fmax(last, entry)


def _inheritance_of(
    draws: Draws, new: xr.Dataset, observed: list[Cells], at_risk: AtRisk | None
) -> Inheritance:
    """Return new subjects' groups. One that the fit saw no data of is drawn, given all of them."""
    model, groups, gamma = draws.model, [], []
    if not model.levels:
        return draws.inheritance
    seen = draws.counts.any(axis=1)
    for level, fitted, own in zip(
        model.levels, draws.members, draws.inheritance.gamma, strict=True
    ):
        members = level.grouping.members(new)
        position = _as_text(fitted.labels).get_indexer(_as_text(members.labels))
        known = np.isin(position, fitted.group[seen])
        groups.append(np.argsort(np.argsort(~known, kind="stable"))[members.group])
        gamma.append(own[:, position[known]])
        what = f"The curves of {len(known):,} groups of {level.name!r}"
        check_memory(32 * own[:, 0].size * len(known), what, "Predict a few groups at a time.")
    given = draws.scaled | Inheritance(model, groups, gamma).scaled()
    problem = model.problem(observed, new.sizes["subject"], groups, at_risk)
    drawn = draw_gamma(problem, given, draws.seed_of(Stream.NEW_GROUPS, slice(0, None)))
    return Inheritance(model, groups, [own * model.units[name] for name, own in drawn.items()])


def _as_text(labels: np.ndarray) -> pd.Index:
    return pd.Index(
        [str(x).removesuffix(".0") if labels.dtype.kind == "f" else str(x) for x in labels]
    )


def _blank_outside(draws: Draws, response: ResponseModel, t: np.ndarray, y: np.ndarray) -> None:
    """Set `y` to NaN, with a warning, where the response has no curve."""
    subject, cell = np.nonzero(~np.isnan(y))
    if (outside := ~response.functions.covers(at := t[subject, cell])).any():
        y[subject[outside], cell[outside]] = np.nan
        warn(
            f"{outside.sum():,} new value(s) of {response.name!r} lie beyond its fitted range, "
            f"such as at {draws.model.axis.words(at[outside][:1])[0]}, and are not used."
        )


def _blank_unusable(draws: Draws, response: ResponseModel, new: xr.Dataset, y: np.ndarray) -> None:
    """Set `y` to NaN, with a warning, at the levels for which the response has no coefficient."""
    formula = response.formula
    factors = [name for name in draws.courses if formula.codings_of(name)]
    where = never_observed(formula, {name: draws.values_of(name) for name in factors})
    if where := where or "in some combinations of levels" * bool(formula.unknown):
        subject, cell = np.nonzero(~np.isnan(y))
        table = covariate_table(new, response.covariates, subject, cell, draws.model.axis)
        require_complete(table, new["subject"].values[subject])
        found = design_of(draws, response, table)
        if (unusable := np.isnan(found["design"]).any(axis=1)[found["design_row"]]).any():
            y[subject[unusable], cell[unusable]] = np.nan
            warn(
                f"The fit has no observation of {response.name!r} {where}, so the "
                f"{unusable.sum():,} new value(s) there are not used."
            )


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
