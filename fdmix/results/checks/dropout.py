"""Subjects who leave after a high or a low value."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fdmix.geometry.domains import is_plane
from fdmix.model import Cells
from fdmix.results.checks.evidence import LEVEL, Finding, stated
from fdmix.results.checks.residuals import Standardised
from fdmix.results.event.hazards import outcomes_of
from fdmix.results.posterior.locations import stretches

_LEAST_GAP = 0.15  # in standard deviations
_LEAST_SHARE = 0.05  # of the subjects


def dropout(seen: Standardised) -> Iterator[Finding]:
    """Find the response that tells best who leaves, if any does."""
    draws = seen.draws
    if is_plane(draws.model.axis.domain):
        return
    curves = [p for p, response in enumerate(draws.model.responses) if not response.once]
    last = np.full(draws.data.sizes["subject"], -np.inf)
    for p in curves:
        np.maximum.at(last, draws.observed[p].subject, draws.observed[p].t)
    # The model explains why those with an event left.
    explained = outcomes_of(draws).cause >= 0 if draws.model.event else np.zeros(len(last), bool)
    each = ((draws.observed[p], seen.deviations[p], draws.model.names[p]) for p in curves)
    z, gap, name = max((*_test(cells, own, last, explained), name) for cells, own, name in each)
    if (chance := 2 * len(draws.responses) * ndtr(-z)) < LEVEL:
        value, side = ("high", "above") if gap > 0 else ("low", "below")
        advice = (
            "If they died, or left for another event, give its time and status, as in "
            "event=fdmix.Event(time='end', status='left')."
        )
        if draws.model.event:
            advice = "Give these subjects a status of their own, which makes it a competing risk."
        elif len(curves) < len(draws.responses):
            advice += " A model with an event has no Scalar, so make that a covariate first."
        yield Finding(
            "dropout",
            name,
            f"Dropout follows the last value: subjects leave after a {value} {name!r}. The means "
            "describe everyone as if nobody had left, and are biased if leaving also depends on "
            "what was not yet seen.",
            f"At a subject's last visit it lies {abs(gap):.2f} sd {side} that of those who stay "
            f"{stated(chance)}.",
            advice,
        )


def _test(
    cells: Cells, deviation: np.ndarray, last: np.ndarray, explained: np.ndarray
) -> tuple[float, float]:
    """Return z and the gap, between last visits and the other visits at like locations."""
    ends = cells.t == last[cells.subject]
    if not (kept := ~(ends & explained[cells.subject])).any():
        return 0.0, 0.0
    cells, deviation, leaves = cells[kept], deviation[kept], ends[kept].astype(float)
    stretch = stretches(cells.t)[1]
    hazard, typical = (
        (np.bincount(stretch, x) / np.bincount(stretch))[stretch] for x in (leaves, deviation)
    )
    if len(np.unique(cells.subject[(leaves > 0) & (hazard < 1)])) < _LEAST_SHARE * len(last):
        return 0.0, 0.0
    # A subject's visits are alike, so the spread is that of the subjects' sums.
    sums = np.bincount(cells.subject, (leaves - hazard) * (deviation - typical))
    gap, z = sums.sum() / np.sum((leaves - hazard) ** 2), sums.sum() / (np.linalg.norm(sums) or 1)
    return abs(z) * (abs(gap) >= _LEAST_GAP), gap
