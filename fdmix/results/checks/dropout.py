"""Subjects who leave after a high or a low value."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fdmix.model import Cells
from fdmix.results.checks.evidence import LEVEL, Finding, stated
from fdmix.results.checks.residuals import Standardised
from fdmix.results.locations import stretches

_LEAST_GAP = 0.15  # in standard deviations
_LEAST_SHARE = 0.05  # of the subjects


def dropout(seen: Standardised) -> Iterator[Finding]:
    """Find the response that tells best who leaves, if any does."""
    draws = seen.draws
    last = np.full(draws.data.sizes["subject"], -np.inf)
    for cells in draws.observed:
        np.maximum.at(last, cells.subject, cells.t)
    each = zip(draws.observed, seen.deviations, draws.model.names, strict=True)
    z, gap, name = max((*_test(cells, own, last), name) for cells, own, name in each)
    if (chance := 2 * len(draws.responses) * ndtr(-z)) < LEVEL:
        value, side = ("high", "above") if gap > 0 else ("low", "below")
        yield Finding(
            "dropout",
            name,
            f"Dropout follows the last value: subjects leave after a {value} {name!r}. The means "
            "describe everyone as if nobody had left, and are biased if leaving also depends on "
            "what was not yet seen.",
            f"At a subject's last visit it lies {abs(gap):.2f} sd {side} that of those who stay "
            f"{stated(chance)}.",
            "To see how much that matters, give each missed visit an empty row, and model the "
            f"gaps too: fit fdmix.add_missingness(data, {name!r}).",
        )


def _test(cells: Cells, deviation: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """Return z and the gap, between last visits and the other visits at like locations."""
    stretch, leaves = stretches(cells.t)[1], (cells.t == last[cells.subject]).astype(float)
    hazard, typical = (
        (np.bincount(stretch, x) / np.bincount(stretch))[stretch] for x in (leaves, deviation)
    )
    if len(np.unique(cells.subject[(leaves > 0) & (hazard < 1)])) < _LEAST_SHARE * len(last):
        return 0.0, 0.0
    # A subject's visits are alike, so the spread is that of the subjects' sums.
    sums = np.bincount(cells.subject, (leaves - hazard) * (deviation - typical))
    gap, z = sums.sum() / np.sum((leaves - hazard) ** 2), sums.sum() / (np.linalg.norm(sums) or 1)
    return abs(z) * (abs(gap) >= _LEAST_GAP), gap
