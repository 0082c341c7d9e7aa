"""Settling an event's model from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis, learn_courses
from fdmix.data.outcomes import Outcomes, check_outcomes, read_outcomes
from fdmix.domains import Domain, is_plane
from fdmix.errors import warn
from fdmix.events import Event
from fdmix.families import Binary
from fdmix.formula import MeanFormula, category_columns, term_variables, variables
from fdmix.model import checks
from fdmix.model.event import EventModel, Lookup, Ticks
from fdmix.model.model import Model
from fdmix.model.scaling import Scaling

BASELINE = "s(t, df=10)"
_REACH = 0.5  # of the visits' range, by which curves go on past them
_FEW_EVENTS = 5  # in all, however few the coefficients


def checked_outcomes(data: xr.Dataset, event: Event, axis: TimeAxis) -> Outcomes:
    """Return the outcomes, after refusing what cannot be right."""
    if is_plane(axis.domain):
        raise ValueError(
            f"An event needs t to be time, but the data are surfaces over {axis.name}. Leave the "
            "event out, or make its status a response, as fdmix.Scalar('binary')."
        )
    outcomes = read_outcomes(data, event, axis)
    check_outcomes(data, event, axis, outcomes)
    return outcomes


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


def learn_event(model: Model, data: xr.Dataset, event: Event, outcomes: Outcomes) -> EventModel:
    """Return the model of an event, beside that of the responses."""
    _require_curves_throughout(model)
    axis, ticks = model.axis, Ticks.learn(outcomes, event.stretches)
    rows, text = ticks.rows(*outcomes[:3]), event.mean or "1"
    names = list(dict.fromkeys([*variables(text), "t"]))
    if outcome := [name for name in names if name in (event.time, event.status)]:
        raise ValueError(f"{outcome[0]!r} is the outcome, so it cannot be in the event's mean.")
    lookup = Lookup(data, axis, learn_courses(data, names, axis, category_columns(text)), {})
    table, span = lookup.table(names, rows.subject, rows.t), (ticks.start, ticks.stop)
    # Risks are asked for every subject over the whole follow-up.
    everyone = np.unique(rows.subject)
    ends = lookup.table(names, everyone.repeat(2), np.tile(span, len(everyone)))
    if not any(own and own <= axis.names for own in term_variables(text)):
        text = BASELINE if event.mean is None else f"{text} + {BASELINE}"
    formula = MeanFormula.learn(text, table, span, axis.name, ends)
    if formula.columns[:1] != ["Intercept"]:
        raise ValueError(
            f"A hazard needs an intercept, which {event.mean!r} takes out. Leave it in."
        )
    cells, family = lookup.cells(formula, rows), Binary()
    formula.require_independent(cells.design)
    n_terms = len(model.responses) + int(np.sum(formula.penalty < 0)) - 1
    for k, cause in enumerate(outcomes.causes):
        own = replace(cells, y=(cells.y == k).astype(float))
        checks.check_separation(cause, family, formula, own)
        if (count := int(own.y.sum())) < max(_FEW_EVENTS, n_terms):
            warn(
                f"Only {count} subject(s) have the event {cause!r}, for a hazard with {n_terms} "
                "coefficients, so these come largely from their priors. Use fewer terms, or merge "
                "causes."
            )
    scaling = Scaling.identity(len(formula.columns))
    if model.settings.standardize:
        scaling = Scaling.learn(cells, family, formula)
    return EventModel(event, outcomes.causes, ticks, formula, scaling)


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
