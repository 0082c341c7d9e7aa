"""The covariates' hazard ratios without the responses, by Cox's partial likelihood.

The joint model's own ratios hold the responses fixed, and so leave out all that a covariate does
through those. Its survival curves include that only if the covariate is in the responses' means.
Cox's regression on the hazard's covariates alone needs no such term.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fdmix.results.event.hazards import event_of
from fdmix.results.posterior.draws import Draws

_MOST_STEPS, _TOLERANCE = 25, 1e-7


class CoxFit(NamedTuple):
    """Log hazard ratios (column,) of the hazard's design, and their covariance."""

    estimate: np.ndarray
    covariance: np.ndarray


def total_effects(draws: Draws, cause: int) -> CoxFit:
    """Return one cause's; NaN if the likelihood has no maximum.

    The risk sets are the model's stretches. With groups, the covariance is the robust one for the
    level that has the fewest, unless that is smaller.
    """
    event, at_risk = event_of(draws), draws.at_risk
    assert at_risk is not None
    rows, t = at_risk.own, draws.model.axis.names
    used = np.array([bool({*names} - t) for names in event.formula.column_variables])
    x = rows.design[:, used][rows.design_row]
    unit = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    x, y = (x - x.mean(axis=0)) / unit, rows.y == cause
    stretch = np.unique(np.searchsorted(event.ticks.edges[1:-1], rows.t), return_inverse=True)[1]
    sums, beta = _adder(stretch), np.zeros(used.sum())
    for _ in range(_MOST_STEPS):
        weight = rows.exposure * np.exp((x @ beta).clip(-300, 300))
        weight /= (sums @ weight)[stretch]
        centred = x - (sums @ (weight[:, None] * x))[stretch]
        expected = weight * (sums @ y)[stretch]
        covariance = np.linalg.pinv(centred.T * expected @ centred, 1e-14)
        step = covariance @ (y @ centred)
        beta += step / max(abs(step).max(initial=0), 1)
        if abs(step).max(initial=0) < _TOLERANCE:
            break
    else:
        beta[:] = np.nan
    if draws.members:
        group = min((own.group for own in draws.members), key=np.max)[rows.subject]
        scores = _adder(group) @ ((y - expected)[:, None] * centred) @ covariance
        robust = scores.T @ scores * len(scores) / (len(scores) - 1)
        # Few groups make that too small by chance.
        covariance = max(covariance, robust, key=np.trace)
    spread = np.eye(len(used))[:, used] / unit
    return CoxFit(spread @ beta, spread @ covariance @ spread.T)


def _adder(label: np.ndarray) -> sparse.csr_array:
    """Return the matrix that adds up the rows of each label."""
    return sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))))
