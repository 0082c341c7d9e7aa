"""Noise that is not normal with one variance. A probit's noise cannot show that."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy.special import bdtrc, ndtr

from fdmix.data import TimeAxis
from fdmix.families import Context
from fdmix.geometry.domains import parts
from fdmix.model import ResponseModel
from fdmix.results.checks.evidence import LEVEL, Finding, least_p, normalised_sums, stated
from fdmix.results.checks.residuals import Standardised

_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal
_FAR = 3.0
_LEAST_RATIO = 1.2  # of the sd in two quarters of the observations
_LEAST_PILE, _LEAST_EXCESS = 0.05, 0.02  # shares of the observations


def noise_findings(seen: Standardised) -> Iterator[Finding]:
    """Test each response whose noise variance is learned."""
    own = [p for p, x in enumerate(seen.draws.model.responses) if x.family.free_noise]
    for test in (_floor, _pile, _tails, _along_t):
        for p in own:
            yield from test(seen, p, len(own))


def _tails(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Geary's test, of the mean size against the mean square."""
    response, noise, y = seen.draws.model.responses[p], seen.noise[p], seen.draws.observed[p].y
    terms = (_MEAN_SIZE * (np.square(noise) + 1) / 2 - abs(noise)) / np.sqrt(1 - 3 / np.pi)
    chance = least_p(terms.sum(axis=0, dtype=float) / np.sqrt(len(y)), len(y), n_responses)
    if chance >= LEVEL:
        return
    name, advice = response.name, _other_scale(response, y)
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
    if family.other_scale is not None:
        return f"Try responses={{{name!r}: fdmix.{family.other_scale!r}}}. "
    if not family.exact or y.min() < 0 or np.mean((y - y.mean()) ** 3) < 0.5 * y.std() ** 3:
        return ""
    kind, function = ("positive", "log") if y.min() > 0 else ("never negative", "sqrt")
    return f"It is {kind} and skewed, so fit np.{function}(df[{name!r}]) in its place. "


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
    middle = axis.words([distinct[np.searchsorted(distinct, np.median(t)).clip(1)]], 3)[0]
    scale = _other_scale(seen.draws.model.responses[p], seen.draws.observed[p].y)
    yield Finding(
        "changing noise",
        name,
        f"The noise of {name!r} changes along {axis.name}, so intervals are too narrow where it "
        "is large and too wide elsewhere.",
        f"The residuals' sd is {sd.max():.2f} at {axis.name} {loud}, and {sd.min():.2f} at "
        f"{quiet} {stated(chance)}. See fit.plot.residuals().",
        f"{scale}{'Or give' if scale else 'Give'} each stretch its own fit, as of "
        f"df[df[{axis.name!r}] < "
        f"{middle if axis.kind == 'numbers' else repr(middle)}].",
    )


def _floor(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Compare how often a response is at its lowest value with how often the model expects that."""
    response, cells = seen.draws.responses[p], seen.draws.observed[p]
    name, lowest = response.model.name, cells.y.min()
    lower, upper = response.model.family.bounds(np.array(lowest), response.context(cells.exposure))
    if np.isfinite(lower).any():
        return
    expected, at_floor = ndtr((upper - seen.predictor[p]) / response.sd), cells.y == lowest
    spread = np.sqrt(np.sum(expected * (1 - expected), axis=0) + 1)
    z = (at_floor.sum() - expected.sum(axis=0)) / spread
    excess = at_floor.mean() - expected.mean()
    if excess >= _LEAST_EXCESS and (chance := least_p(z, len(cells), n_responses)) < LEVEL:
        yield _too_many(
            name,
            lowest,
            f"{at_floor.mean():.1%} of its values are {lowest:g}, where the model expects "
            f"{expected.mean():.1%} {stated(chance)}.",
            "",
        )


def _pile(seen: Standardised, p: int, n_responses: int) -> Iterator[Finding]:
    """Find 0, or an end of the range, taken far more often than a continuous response can."""
    response, y = seen.draws.model.responses[p], seen.draws.observed[p].y
    values, counts = np.unique(y, return_counts=True)
    for k in np.unique([0, len(values) - 1, *np.flatnonzero(values == 0)]):
        value, rival = values[k], np.delete(counts, k)[max(k - 3, 0) : k + 3].max()
        ends = response.family.bounds(np.array(value), Context())
        # Rounding makes ties too, so the value must be over twice as common as its neighbours.
        chance = min(3 * n_responses * bdtrc(counts[k] - 1, counts[k] + rival, 2 / 3), 1)
        if ends[0] == ends[1] and counts[k] >= _LEAST_PILE * len(y) and chance < LEVEL:
            side = {0: "lower", len(values) - 1: "upper"}.get(int(k))
            limit = f"responses={{{response.name!r}: fdmix.Censored({side}={value:.12g})}}"
            yield _too_many(
                response.name,
                value,
                f"{counts[k] / len(y):.1%} of its values are exactly {value:g}, and no value near "
                f"that is taken by over {rival / len(y):.1%} {stated(chance)}.",
                f"If it is a limit of the scale, read the data with {limit}. " * bool(side),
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
