"""Means that the data contradict, and what to do about them."""

from collections.abc import Iterator

import numpy as np

from fdmix.data import TimeAxis
from fdmix.formula import in_formula
from fdmix.formula.transforms import MAX_DF
from fdmix.geometry.domains import parts
from fdmix.model import Model, ResponseModel
from fdmix.results.checks.averages import Gap, gaps
from fdmix.results.checks.evidence import Finding, stated
from fdmix.results.checks.remedies import (
    lacks_zeros,
    other_family,
    responses_argument,
    zeros_argument,
)
from fdmix.results.checks.structure import is_smooth, mean_argument, smooth_term
from fdmix.results.posterior.draws import Draws

_MOST_RATIO, _MANY_ZEROS = 3, 0.1
_LARGE, _SURE = 0.25, 0.001  # a gap, in standard deviations of the values, and its p
_CELLS, _DRAWS = 4000, 20


def inflated_means(draws: Draws) -> Iterator[Finding]:
    """Find the responses whose mean over the observed cells is far above that of their values."""
    if not any(map(_can_inflate, draws.model.responses)):
        return
    few = draws.thinned(_DRAWS)
    for response, seen in zip(few.responses, few.observed, strict=True):
        name, curve = response.model.name, response.curve
        if not _can_inflate(response.model):
            continue
        cells = seen[np.unique(np.linspace(0, len(seen) - 1, _CELLS).astype(int))]
        variance = curve.variances(few.sigma(), cells)
        mean = cells.design[cells.design_row] @ response.beta.T
        with np.errstate(over="ignore"):
            implied = np.median(response.expected(cells, mean, variance).mean(axis=0))
        if implied > _MOST_RATIO * seen.y.mean():
            yield Finding(
                "inflated mean",
                name,
                f"The means and predictions of {name!r} rest on a tail that the data do not show, "
                "and may be far too large.",
                f"The model's mean is {implied:.3g}, where that of the values is "
                f"{seen.y.mean():.3g}.",
                f"{_of_family(draws.model, response.model, seen.y)}The fitted subjects' average, "
                "fit.curves().mean('subject'), does not rest on that tail.",
            )


def _can_inflate(response: ResponseModel) -> bool:
    """Tell whether the mean grows with the variance, without a limit."""
    law = response.law
    return response.family.other_scale is not None or (law.takes_zeros and not law.is_share)


def _of_family(model: Model, response: ResponseModel, y: np.ndarray) -> str:
    """Return sentences on the families, or the extra zeros, that may give the right means."""
    advice = "" if response.family.exact else other_family(model, response, y)
    if lacks_zeros(response) and np.mean(y == 0) > _MANY_ZEROS:
        lead = "With so many zeros, also fit" if advice else "Fit again"
        advice += f"{lead} with {zeros_argument(model, response)}. "
    if (other := response.family.other_scale) is not None:
        lead = "Or try" if advice else "Try"
        advice += f"{lead} {responses_argument(model, response.name, other)}. "
    return advice


def parted_means(draws: Draws, *, only_large: bool = False) -> Iterator[Finding]:
    """Find the responses whose means or contrasts the plain averages contradict."""
    inflated = {finding.response: finding for finding in inflated_means(draws)}
    yield from inflated.values()
    for p, gap in gaps(draws):
        response = draws.model.responses[p]
        if response.name in inflated or (only_large and (gap.size < _LARGE or gap.p > _SURE)):
            continue
        what, whose = "mean", "".join(f" where {gap.covariate} is {x}" for x in gap.who)
        if len(gap.who) > 1:
            what, whose = "difference", f" between {gap.covariate} {' and '.join(gap.who)}"
        digits = int(
            np.clip(2 + np.log10(abs(gap.model) / abs(gap.model - gap.observed) + 1), 3, 9)
        )
        yield Finding(
            "far from the averages",
            response.name,
            f"The model's means of {response.name!r} differ from the plain averages of the data by "
            "more than chance and dropout explain, so means and contrasts may be wrong.",
            f"{_place(draws.model.axis, gap)} the model's {what}{whose} is {gap.model:.{digits}g}, "
            f"and the observed one is {gap.observed:.{digits}g} {stated(gap.p)}.",
            _advice(draws, p, gap),
        )


def _place(axis: TimeAxis, gap: Gap) -> str:
    if gap.t is None:
        return "Over all observations,"
    each = zip(axis.sides, parts(gap.t), strict=True)
    spans = {x.name: " to ".join(dict.fromkeys(x.words([t.min(), t.max()], 3))) for x, t in each}
    return f"At {' and '.join(map(' '.join, spans.items()))},"


def _advice(draws: Draws, p: int, gap: Gap) -> str:
    """Return the first of the likely causes that this model can have."""
    model, response = draws.model, draws.model.responses[p]
    name, smooth = response.name, smooth_term(model)
    other = _of_family(model, response, draws.observed[p].y)
    n_locations = len(np.unique(draws.observed[p].t))
    if gap.t is not None and not response.has_as_factor(model.axis.names):
        for covariate in dict.fromkeys([None, gap.covariate]):
            if not is_smooth(response, covariate, model.axis.names):
                term = f"{in_formula(covariate)}:{smooth}" if covariate else smooth
                return f"Fit again with {mean_argument(model, term, name)}."
        if model.settings.priors.shape_sd is None:
            return (
                "These priors can flatten a peak whose height differs between subjects. Fit again "
                "with the default priors."
            )
        curves = response.formula.curves_in(model.axis.names).values()
        df = max((own.shape[1] + 1 for own in curves), default=MAX_DF)
        if not other and df < min(n_locations - 1, MAX_DF // 2):
            larger = f"{smooth[:-1]}, df={min(2 * df, n_locations - 1)})"
            return f"Let the mean show more detail, with {larger} in the formula."
    return other.strip() or (
        "The family or the formula does not suit these data. Look at fit.plot.mean() and "
        "fit.check(), and report the plain averages beside the model's."
    )
