"""The table of hazard ratios, with the responses held fixed and without them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fdmix.data.dataset import response_title, response_units
from fdmix.model.event import Feature
from fdmix.model.ticks import RiskRows
from fdmix.report import markup, words
from fdmix.report.comparisons import Comparison, adjustment, comparisons
from fdmix.results.event.hazards import event_of, hazard_ratios, spread_of
from fdmix.results.event.total import total_effects
from fdmix.results.posterior.draws import Draws

_ROWS = 2000  # of those at risk, over which a comparison's design is averaged
_TOTAL, _DIRECT = "Hazard ratio: total effect", "Hazard ratio: responses held fixed"


def hazard_tables(draws: Draws) -> str:
    """Return a table for each cause."""
    event, features, ratios = event_of(draws), draws.model.features, hazard_ratios(draws)
    logs = (np.log(ratios.values) / ratios["per"].values).reshape(draws.count, *ratios.shape[2:])
    changes = {own.label: _change(draws, own) for own in comparisons(draws, event.formula)}
    steps, tables = [_step(draws, feature) for feature in features], []
    for c, cause in enumerate(event.causes):
        own, by_feature = np.hsplit(logs[:, c], [-len(features)])
        total, rows = total_effects(draws, c), {}
        for label, change in changes.items():
            reach = ndtri((1 + words.PROB) / 2) * np.sqrt(abs(change @ total.covariance @ change))
            ends = change @ total.estimate + np.array([0, -reach, reach])
            rows[label] = {_TOTAL: _cell(ends, drawn=False), _DIRECT: _cell(own @ change)}
        for (label, step), values in zip(steps, by_feature.T, strict=True):
            rows[label] = {_DIRECT: _cell(step * values)}
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).fillna("")
        title = f"Hazard ratios for {words.cause(draws, cause)}"
        tables.append(markup.table(table, title, _note(draws, has_covariates=bool(changes))))
    return "".join(tables)


def _cell(logs: np.ndarray, *, drawn: bool = True) -> str:
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp(logs)
        return words.with_interval(words.summarised(ratios, ratio=True) if drawn else (*ratios,), 1)


def _change(draws: Draws, compared: Comparison) -> np.ndarray:
    """Return how a comparison changes the hazard's design (column,), on average."""
    event, at_risk = event_of(draws), draws.at_risk
    assert at_risk is not None
    some = at_risk.own[:: len(at_risk.own) // _ROWS + 1]
    rows = RiskRows(some.subject, some.t, some.exposure, some.y, some.t)
    lookup, means = event.lookup(draws.data, draws.model.axis, draws.courses), []
    for value in compared.low, compared.high:
        fixed = {**compared.fixed, compared.name: value}
        design, row = replace(lookup, fixed=fixed).design(event.formula, rows)
        means.append(np.average(design[row], axis=0, weights=some.exposure))
    return means[1] - means[0]


def _step(draws: Draws, feature: Feature) -> tuple[str, float]:
    """Return the label of something that the hazard follows, and the step that its ratio is for."""
    response, axis, sd = feature.response, draws.model.axis, spread_of(draws, feature)
    step = 1 if 0.3 <= sd <= 20 else 10 ** np.floor(np.log10(2 * sd))
    title = response_title(draws.data, response.name)
    per = words.step(step, response_units(draws.data, response.name))
    if not response.family.exact:
        per = f"{words.step(step, '')} of its latent scale"
    unit_of_t = "day"
    if axis.kind == "numbers":
        unit_of_t = axis.units or f"unit of {words.location(draws)}"
    labels = {
        "value": f"Current {title}, {per}",
        "slope": f"Current change in {title}, {per} per {unit_of_t}",
        "area": f"Mean of {title} so far, {per}",
    }
    return labels[feature.kind], step


def _note(draws: Draws, *, has_covariates: bool) -> str:
    event = event_of(draws)
    followed = words.listed(
        response_title(draws.data, x.response.name) for x in draws.model.features
    )
    notes = ["In brackets are 95% intervals."]
    if has_covariates:
        notes += [
            "The total effect is the usual hazard ratio, from Cox's regression without the "
            f"responses. {adjustment(draws, event.formula)} The last column is also adjusted for "
            f"{followed}: it compares subjects who are at present alike in that. It leaves out "
            f"any effect that acts through {followed}, and can even point the other way."
        ]
    notes += [
        "A response's own ratio is for its underlying value, without measurement error, and is "
        "adjusted for all other rows."
    ]
    if not all(x.response.family.exact for x in draws.model.features):
        notes += ["A latent scale is that of the response's link, such as the probit or the log."]
    if len(event.causes) > 1:
        notes += ["These are cause-specific hazards."]
    return " ".join(notes)
