"""Noise that is not as its family has it. That of categories cannot show such a fault."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy.special import bdtrc, ndtr

from fdmix.data import TimeAxis
from fdmix.families import Context, as_family
from fdmix.families.continuous import is_skewed
from fdmix.formula import in_formula
from fdmix.geometry.domains import parts
from fdmix.model import ResponseModel
from fdmix.results.checks.evidence import LEVEL, Finding, least_p, normalised_sums, stated
from fdmix.results.checks.remedies import (
    lacks_zeros,
    other_family,
    responses_argument,
    side_argument,
    zeros_argument,
)
from fdmix.results.checks.residuals import Standardised
from fdmix.results.checks.structure import centred_columns, smooth_term
from fdmix.results.population.whom import own_covariates

_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal
_FAR = 3.0
_FEW = 4  # locations, each of which can have its own noise
_LEAST_RATIO = 1.2  # of the sd in two quarters of the observations
_LEAST_PILE, _LEAST_EXCESS = 0.05, 0.02  # shares of the observations


def noise_findings(seen: Standardised) -> Iterator[Finding]:
    """Test each response that is not binary or ordinal."""
    own = [p for p, x in enumerate(seen.draws.model.responses) if x.family.free_noise]
    for test in (_dispersion, _floor, _pile, _tails, _along_t, _by_covariate):
        for p in own:
            yield from test(seen, p, len(own))


def _dispersion(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Test the residuals' variance, where the family has no scale to fit it with."""
    model, noise, y = seen.draws.model, seen.noise[p], seen.draws.observed[p].y
    name, family = model.names[p], model.responses[p].family
    z = (np.square(noise, dtype=float) - 1).sum(axis=0) / np.sqrt(2 * len(y))
    if family.law.scale_name or (chance := least_p(z, len(y), n_responses)) >= LEVEL:
        return
    advice = other_family(model, model.responses[p], y).strip() or (
        f"Fit the proportion df.assign(**{{{name!r}: df[{name!r}] / df[{family.exposure!r}]}}), "
        f"with {responses_argument(model, name, as_family('beta'))}."
    )
    yield Finding(
        "overdispersion",
        name,
        f"{name!r} varies more around its curves than {family!r} allows, so intervals are too "
        "narrow, most of all for what changes within a subject.",
        f"The residuals' variance is {np.square(noise).mean():.2f}, and should be 1 "
        f"{stated(chance)}.",
        advice,
    )


def _tails(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Geary's test, of the mean size against the mean square."""
    response, noise, y = seen.draws.model.responses[p], seen.noise[p], seen.draws.observed[p].y
    terms = (_MEAN_SIZE * (np.square(noise) + 1) / 2 - abs(noise)) / np.sqrt(1 - 3 / np.pi)
    chance = least_p(terms.sum(axis=0, dtype=float) / np.sqrt(len(y)), len(y), n_responses)
    if chance >= LEVEL:
        return
    name = response.name
    advice = other_family(seen.draws.model, response, y) + _other_scale(response, y)
    yield Finding(
        "heavy tails",
        name,
        f"The noise of {name!r} has heavy tails, so a few values weigh too much, and intervals "
        "for a new observation are wrong.",
        f"{np.mean(abs(noise) > _FAR):.1%} of the residuals lie beyond {_FAR:g}, where "
        f"{2 * ndtr(-_FAR):.1%} should {stated(chance)}. See fit.plot.residuals().",
        f"{advice}To see whether the conclusions rest on the extreme values, fit "
        "data.assign(y=data['y'].where(abs(fit.residuals()) < 3.5)).",
    )


def _other_scale(response: ResponseModel, y: np.ndarray) -> str:
    """Return a sentence on a scale that these values allow and that may suit them, or ""."""
    name, family = response.name, response.family
    if family.other_scale is not None and not family.law.direct:
        return f"Or try responses={{{name!r}: fdmix.{family.other_scale!r}}}. "
    if not family.exact or y.min() < 0 or not is_skewed(y):
        return ""
    kind, function = ("positive", "log") if y.min() > 0 else ("never negative", "sqrt")
    return f"It is {kind} and skewed, so you can also fit np.{function}(df[{name!r}]). "


def _along_t(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Test each axis of a curve or a surface."""
    sides, t = seen.draws.model.axis.sides, seen.draws.observed[p].t
    for side, x in zip(sides, parts(t), strict=True):
        if not seen.draws.model.responses[p].once:
            yield from _along(seen, p, side, x, n_responses * len(sides))


def _along(
    seen: Standardised, p: int, axis: TimeAxis, t: np.ndarray, n_tests: int
) -> Iterator[Finding]:
    """Levene's test, for up to a cubic in the rank of t."""
    noise, name = seen.noise[p], seen.draws.model.names[p]
    distinct, location, counts = np.unique(t, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        return
    rank = ((np.cumsum(counts) - counts / 2) / len(t))[location]
    shapes = np.linalg.qr(legendre.legvander(2 * rank - 1, min(len(distinct) - 1, 3)))[0][:, 1:]
    z = normalised_sums(shapes.T, abs(noise) - abs(noise).mean(axis=0))
    if (chance := least_p(z, len(t), n_tests, two_sided=True)) >= LEVEL:
        return
    quarter = np.unique((4 * rank).astype(int), return_inverse=True)[1]
    sd = np.sqrt(np.bincount(quarter, np.square(noise).mean(axis=1)) / np.bincount(quarter))
    if sd.max() < _LEAST_RATIO * sd.min():
        return
    loud, quiet = (
        " to ".join(dict.fromkeys(axis.words([t[quarter == k].min(), t[quarter == k].max()], 3)))
        for k in (sd.argmax(), sd.argmin())
    )
    model = seen.draws.model
    term = smooth_term(model) if len(distinct) > _FEW else f"C({in_formula(axis.name)})"
    yield Finding(
        "changing noise",
        name,
        f"The noise of {name!r} changes along {axis.name}, so intervals are too narrow where it "
        "is large and too wide elsewhere.",
        f"The residuals' sd is {sd.max():.2f} at {axis.name} {loud}, and {sd.min():.2f} at "
        f"{quiet} {stated(chance)}. See fit.plot.residuals().",
        _for_noise(seen, p, term if axis.kind == "numbers" else smooth_term(model)),
    )


def _by_covariate(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Levene's test, for each covariate of the mean."""
    draws, response, cells = seen.draws, seen.draws.model.responses[p], seen.draws.observed[p]
    names = own_covariates(draws, response.formula.variables) if response.law.scale_name else []
    sizes = abs(seen.noise[p]) - abs(seen.noise[p]).mean(axis=0)
    for name in names:
        columns = centred_columns(values := seen.covariate(p, name))
        z = normalised_sums(columns, sizes)
        if (chance := least_p(z, len(cells), n_responses * len(names), two_sided=True)) >= LEVEL:
            continue
        side = columns[abs(z.mean(axis=1)).argmax()] > 0
        quiet, loud = sorted(np.sqrt(np.square(seen.noise[p][x]).mean()) for x in (side, ~side))
        if loud >= _LEAST_RATIO * quiet:
            term = f"C({in_formula(name)})" if response.has_as_factor([name]) else in_formula(name)
            yield Finding(
                "changing noise",
                response.name,
                f"The noise of {response.name!r} differs with {name!r}, so intervals are too "
                "narrow where it is large and too wide elsewhere.",
                f"The residuals' sd goes from {quiet:.2f} to {loud:.2f} {stated(chance)}.",
                _for_noise(seen, p, term if values.dtype.kind == "f" else in_formula(name)),
            )


def _for_noise(seen: Standardised, p: int, term: str) -> str:
    """Return the advice to let the noise follow a term, if it can and does not yet."""
    model, response, y = seen.draws.model, seen.draws.model.responses[p], seen.draws.observed[p].y
    own, argument = response.side("noise"), side_argument(model, "noise", response.name, term)
    other = other_family(model, response, y)
    if response.law.scale_name and not (own and term in own.formula.terms):
        return f"Fit again with {argument}. {_other_scale(response, y)}".strip()
    if other and not own:
        return f"{other}Then fit with {argument}."
    return other.strip() or "Rely on the means, and not on intervals for a new observation."


def _floor(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Compare how often a response is at its lowest value with how often the model expects that."""
    response, cells = seen.draws.responses[p], seen.draws.observed[p]
    name, lowest = response.model.name, cells.y.min()
    context, model = response.context(cells), seen.draws.model
    if np.isfinite(response.model.family.bounds(np.array(lowest), context)[0]).any():
        return
    expected = np.exp(response.model.law.log_density(np.array(lowest), seen.predictor[p], context))
    at_floor, advice = cells.y == lowest, ""
    if lowest == 0 and lacks_zeros(response.model):
        advice = f"Fit again with {zeros_argument(model, response.model)}. "
        if other := other_family(model, response.model, cells.y):
            advice = (
                f"{other}If that is not enough, fit with {zeros_argument(model, response.model)}. "
            )
    spread = np.sqrt(np.sum(expected * (1 - expected), axis=0) + 1)
    z = (at_floor.sum() - expected.sum(axis=0)) / spread
    excess = at_floor.mean() - expected.mean()
    if excess >= _LEAST_EXCESS and (chance := least_p(z, len(cells), n_responses)) < LEVEL:
        yield _too_many(
            name,
            lowest,
            f"{at_floor.mean():.1%} of its values are {lowest:g}, where the model expects "
            f"{expected.mean():.1%} {stated(chance)}.",
            advice,
        )


def _pile(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Find 0, or an end of the range, taken far more often than a continuous response can."""
    model, response, y = seen.draws.model, seen.draws.model.responses[p], seen.draws.observed[p].y
    values, counts = np.unique(y, return_counts=True)
    for k in np.unique([0, len(values) - 1, *np.flatnonzero(values == 0)]):
        value, rival = values[k], np.delete(counts, k)[max(k - 3, 0) : k + 3].max()
        ends = response.family.bounds(np.array(value), Context())
        # Rounding makes ties too, so the value must be over twice as common as its neighbours.
        chance = min(3 * n_responses * bdtrc(counts[k] - 1, counts[k] + rival, 2 / 3), 1)
        if ends[0] == ends[1] and counts[k] >= _LEAST_PILE * len(y) and chance < LEVEL:
            side = {0: "lower", len(values) - 1: "upper"}.get(int(k))
            advice = ""
            if side and y.min() >= 0 and (value == 0 or value == y.max() == 1):
                advice = other_family(model, response, y)
            if side:
                limit = f"responses={{{response.name!r}: fdmix.Censored({side}={value:.12g})}}"
                advice += f"If it is a limit of the scale, read the data with {limit}. "
            yield _too_many(
                response.name,
                value,
                f"{counts[k] / len(y):.1%} of its values are exactly {value:g}, and no value near "
                f"that is taken by over {rival / len(y):.1%} {stated(chance)}.",
                advice,
            )


def _too_many(name: str, value: float, evidence: str, advice: str) -> Finding:
    other = f"df[{name!r}] != {value:.12g}"
    what = "zeros" if value == 0 else f"values of {value:g}"
    return Finding(
        "too many zeros" if value == 0 else "too many ties",
        name,
        f"{name!r} has too many {what} for its family.",
        evidence,
        f"{advice}To model them apart, add the binary response {other}, and fit "
        f"df[{name!r}].where({other}) beside it.",
    )
