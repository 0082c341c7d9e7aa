"""Default sizes that follow a response's detail, in its mean and in its subjects' curves.

The locations alone give the least sizes. Each grows for as long as twice as many splines would
draw something that is neither chance nor too small to matter.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.formula import MeanFormula
from fdmix.geometry.domains import is_plane
from fdmix.model.pilot import CLEAR, Pilot

_GROWTH = 1.3
# What too few splines may leave out: of the mean, as a share of its squared standard error; and of
# the subjects' curves, as a share of their variance.
_OF_ERROR, _OF_VARIANCE = 0.02, 0.03
_MEAN_FOR_CURVES = 0.01  # of that variance, where the mean has to speak for the curves
_STEPS = 20
_MOST_COLUMNS = 400  # of all curves of one smooth
_MOST_DF, _MOST_FUNCTIONS = {False: 60, True: 150}, {False: 28, True: 100}  # on a line; a surface


def default_basis(pilot: Pilot, n_responses: int) -> FixedBasis:
    """Return the subjects' basis: the one that the visits suggest, or a larger one if needed."""
    visits = pilot.visits
    least = visits.default_basis(n_responses)
    most = 2 * _MOST_FUNCTIONS[is_plane(visits.domain)] // max(n_responses, 2)
    most = min(most, 2 * least.size, pilot.n_locations)
    if least.size < 4 or most <= least.size:
        return least
    if _are_dense(pilot, least.size):
        size = _grown(least.size, most, partial(_curves_need_more, pilot))
    else:  # subjects differ in the peaks of their mean, of which few visits show only a part
        size = _grown(pilot.n_smooth, most, lambda n: pilot.missed_of_mean(n) > _MEAN_FOR_CURVES)
        size = min(2 * size, most) if size > pilot.n_smooth else 0
    larger = (x for x in visits.descending(size) if x.size > least.size and visits.suits(x))
    return next(larger, least)


def default_mean(pilot: Pilot, n_functions: int) -> MeanFormula:
    """Return the formula with an `s(t)` that can draw its data and the subjects' functions."""
    formula, visits, full = pilot.formula, pilot.visits, pilot.n_locations

    def needs_more(size: int) -> bool:
        n_telling = min(len(visits.counts), len(visits.cells) / size) / pilot.share
        return pilot.missed_of_mean(size) > _OF_ERROR / n_telling

    # Dense curves pin the mean down wherever subjects do not differ. So that it need not bend to
    # that where they do, it has their knots and those in between.
    least = 2 * n_functions - 3 if _are_dense(pilot, n_functions) else n_functions
    for label, (df, repeats) in formula.open_sizes(pilot.names_of_t).items():
        n_curves = len(formula.curves_in(pilot.names_of_t).get(label, [0]))
        most = min(_MOST_DF[is_plane(visits.domain)], _MOST_COLUMNS // n_curves)
        # The splines of a surface also span the corners that its points leave empty.
        most = min(most + 1, full * (1 + is_plane(visits.domain)))
        size = _grown(df + 1, min(most, full), needs_more)
        # More detail hides in the noise than stands out of it.
        wanted = max(round(size * _GROWTH) if size > df + 1 else size, least)
        if df + 1 < full == most <= wanted and not repeats:
            # With fewer knots than locations, a spike at one of them would ring at its neighbours.
            wanted = most = full + 2
        formula = formula.resized(label, max(df, min(wanted, most) - 1))
    return formula


def _grown(size: int, most: int, needs_more: Callable[[int], bool]) -> int:
    while size < most and needs_more(size):
        size = min(round(size * _GROWTH + 0.5), most)
    return size


def _told(pilot: Pilot, size: int) -> int:
    """Return up to twice as many splines, which a typical subject's own values determine."""
    return min(2 * size, int(0.85 * np.median(pilot.visits.counts)))


def _are_dense(pilot: Pilot, size: int) -> bool:
    return _told(pilot, size) >= 1.2 * size


def _curves_need_more(pilot: Pilot, size: int) -> bool:
    """Compare two sizes by each subject's own least squares, as in an F test."""
    if not _are_dense(pilot, size):
        return False
    residuals = pilot.residuals(2 * size)
    (few_left, few_df), (many_left, many_df) = (
        _left(pilot, n, residuals) for n in (size, _told(pilot, size))
    )
    few, many = few_left @ few_left, many_left @ many_left
    if not pilot.visits.is_graded:
        # A probit draws a sharp step with a large curve, and needs no detail for it.
        few = min(few, _left_by_steps(pilot.values, pilot.values - few_left))
    noise, added = many / many_df, max(few_df - many_df, 1)
    missed, error = few - many - added * noise, noise * np.sqrt(2 * added * (1 + added / many_df))
    return bool(missed > max(CLEAR * error, _OF_VARIANCE * residuals @ residuals))


def _left(pilot: Pilot, size: int, residuals: np.ndarray) -> tuple[np.ndarray, int]:
    """Return what each subject's own splines leave of the residuals, and its degrees of freedom."""
    functions = pilot.evaluate(pilot.splines(size))
    grams, sums = pilot.by_subject(functions, residuals)
    values, vectors = np.linalg.eigh(grams)
    used = values > 1e-8 * values[:, -1:]
    scores = np.divide((sums[:, None] @ vectors)[:, 0], values, 0 * values, where=used)
    counts = np.diff(pilot.starts, append=len(residuals))
    fitted = np.sum(functions * np.repeat((vectors @ scores[..., None])[..., 0], counts, 0), axis=1)
    return residuals - fitted, max(len(residuals) - int(used.sum()), 1)


def _left_by_steps(values: np.ndarray, fitted: np.ndarray) -> float:
    """Return the squares that the best step function of some fitted values leaves."""
    step = np.searchsorted(np.quantile(fitted, np.arange(1, _STEPS) / _STEPS), fitted.round(9))
    return float(
        values @ values - np.sum(np.bincount(step, values) ** 2 / np.bincount(step).clip(1))
    )
