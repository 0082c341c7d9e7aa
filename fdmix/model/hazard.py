"""Settling an event's model from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis, axis_of, learn_courses
from fdmix.data.follow_up import check_outcomes
from fdmix.data.outcomes import Outcomes, read_outcomes, without_later_visits
from fdmix.errors import warn
from fdmix.events import Event
from fdmix.families import Binary
from fdmix.formula import MeanFormula, category_columns, smooth_variables, term_variables, variables
from fdmix.geometry.domains import Domain, is_plane
from fdmix.model import checks
from fdmix.model.event import EventModel, Lookup
from fdmix.model.model import Model
from fdmix.model.scaling import Scaling
from fdmix.model.ticks import RiskRows, Ticks

BASELINE = "s(t, df=10)"
STEPS = "bs(t, degree=0)"  # with the bounds of the ticks' pieces as its knots
_STEP_SD = 1.0  # a priori: a hazard ratio of about 10
_REACH = 0.5  # of the visits' range, by which curves go on past them
_FEW_EVENTS = 5  # in all, however few the coefficients


def checked_outcomes(
    data: xr.Dataset, event: Event, release: str | None
) -> tuple[xr.Dataset, Outcomes]:
    """Return the data that the event leaves and its outcomes; refuse what cannot be right."""
    if is_plane((axis := axis_of(data)).domain):
        raise ValueError(
            f"An event needs t to be time, but the data are surfaces over {axis.name}. Leave the "
            "event out, or make its status a response, as fdmix.Scalar('binary')."
        )
    axis = axis_of(data := without_later_visits(data, event))
    outcomes = read_outcomes(data, event, axis)
    if release and event.entry is None and outcomes.entry[0] < axis.start:
        outcomes = read_outcomes(data, event, axis, min(outcomes.entry[0], 0.0))
    check_outcomes(data, event, axis, outcomes)
    return data, outcomes


def with_follow_up(
    axis: TimeAxis, own: Mapping[str, Domain], outcomes: Outcomes
) -> tuple[TimeAxis, dict[str, Domain]]:
    """Carry the axis past the last visit, and with it the curves that reach that.

    Beyond a curve's domain, a hazard sees its nearest value.
    """
    furthest = axis.stop + _REACH * (axis.stop - axis.start)
    end = float(np.clip(outcomes.time.max(), axis.stop, furthest))
    longer = {name: (a, end if b == axis.stop else b) for name, (a, b) in own.items()}
    return replace(axis, stop=end), longer


def learn_event(
    model: Model, data: xr.Dataset, event: Event, outcomes: Outcomes, release: str | None
) -> EventModel:
    """Return the model of an event, beside that of the responses."""
    _require_curves_throughout(model)
    n_features = len(event.features(model.names))
    _require_changing_curves(model, event)
    axis, text = model.axis, event.mean or "1"
    names = list(dict.fromkeys([*variables(text), "t"]))
    if outcome := [name for name in names if name in (event.time, event.status)]:
        raise ValueError(f"{outcome[0]!r} is the outcome, so it cannot be in the event's mean.")
    if not any(own and own <= axis.names for own in term_variables(text)):
        text = BASELINE if event.mean is None else f"{text} + {BASELINE}"
    # A baseline that the user gave a form keeps it.
    is_free = any(own <= axis.names for own in smooth_variables(text)) and STEPS not in text
    ticks = Ticks.learn(outcomes, event.stretches, in_pieces=is_free and not release)
    courses = learn_courses(data, names, axis, category_columns(text))
    lookup, span = Lookup(data, axis, courses, {}, bool(release)), (ticks.start, ticks.stop)
    rows = lookup.rows(ticks, *outcomes[:3])
    # Risks are asked for every subject over the whole follow-up.
    everyone = np.unique(rows.subject).repeat(2)
    t, ones = np.resize(span, len(everyone)), np.ones_like(everyone)
    ends = lookup.table(names, RiskRows(everyone, t, ones, -ones, t))
    formula = MeanFormula.learn(text, lookup.table(names, rows), span, axis.name, ends)
    if formula.columns[:1] != ["Intercept"]:
        raise ValueError(
            f"A hazard needs an intercept, which {event.mean!r} takes out. Leave it in."
        )
    cells, family = lookup.cells(formula, rows), Binary()
    formula.require_independent(cells.design)
    n_terms = n_features + int(np.sum(formula.penalty < 0)) - 1
    for k, cause in enumerate(outcomes.causes):
        own = replace(cells, y=(cells.y == k).astype(float))
        checks.check_separation(cause, family, formula, own)
        if (count := int(own.y.sum())) < max(_FEW_EVENTS, n_terms):
            warn(
                f"Only {count} subject(s) have the event {cause!r}, for a hazard with {n_terms} "
                "coefficients, so these come largely from their priors. Use fewer terms, or merge "
                "causes."
            )
    if len(ticks.counts) > 1:
        formula = formula.plus(STEPS, {"knots": list(ticks.bounds)})
        cells = lookup.cells(formula, rows)
    scaling = Scaling.identity(len(formula.columns))
    if model.settings.standardize:
        scaling = Scaling.learn(cells, formula, 0.0, 1.0)
    # A cause may have no event in a piece, so steps need a firmer prior than other coefficients.
    steps = np.array(formula.terms) == STEPS if len(ticks.counts) > 1 else False
    scale = np.where(steps, model.settings.priors.beta_sd / _STEP_SD, scaling.column_scale)
    scaling = replace(scaling, column_scale=scale)
    former = lookup.foresees
    return EventModel(event, outcomes.causes, ticks, formula, scaling, former, former)


def _require_changing_curves(model: Model, event: Event) -> None:
    """Refuse more than the value of a response whose random curves are flat."""
    for p, kind in event.features(model.names):
        t = np.linspace(*model.responses[p].functions.domain, 7)
        if kind != "value" and np.ptp(model.curves[p].evaluate(t), axis=0).max() < 1e-9:
            raise ValueError(
                f"The random curves of {model.names[p]!r} are flat, so their {kind} tells the "
                "subjects apart no better than their value does. Follow only its 'value', or use "
                "a basis that can change, such as fdmix.Polynomial(1)."
            )


def _require_curves_throughout(model: Model) -> None:
    """Refuse a model that does not give each response a current value of its own at every time."""
    name = model.axis.name
    for response in model.responses:
        if response.has_as_factor(model.axis.names):
            raise ValueError(
                f"The mean of {response.name!r} has {name!r} as a factor, but an event needs its "
                f"curve between the visits too. Use s({name})."
            )
    columns = np.concatenate([curve.columns for curve in model.curves])
    if len(np.unique(columns)) < len(columns):
        raise ValueError(
            "An event needs a curve of each response, but a joint basis=FPCA() gives them common "
            "scores, from estimates that ignore who left. Use the default basis."
        )
