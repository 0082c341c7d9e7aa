"""Finding the terms whose coefficients the data push to infinity."""

import numpy as np
from scipy.optimize import linprog

from fdmix.formula.mean import MeanFormula

_TOLERANCE = 1e-6
_BATCH = 200


def separating_terms(
    formula: MeanFormula, design: np.ndarray, row: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[str]:
    """Return the unpenalised terms along which the likelihood never stops rising.

    `design` and `row` come from `formula.distinct`; each latent value is from `lower` to `upper`.
    """
    free = np.flatnonzero(formula.penalty < 0)
    if not formula.variables or not free.size or np.isfinite(upper - lower).all():
        return []
    design = design[:, free]
    if formula.columns[0] == "Intercept":
        design[:, 1:] -= design[0, 1:]
    design /= np.abs(design).max(axis=0).clip(1e-300)
    # A row with a finite lower bound must not fall, and one with a finite upper must not rise.
    held = [np.bincount(row, np.isfinite(end)) > 0 for end in (lower, upper)]
    direction = _rising_direction(np.vstack([design[held[0]], -design[held[1]]]))
    terms = dict.fromkeys(formula.terms[k] for k in free[np.abs(direction) > _TOLERANCE])
    return [term for term in terms if term != "Intercept"]


def _rising_direction(rows: np.ndarray) -> np.ndarray:
    """Return b with rows @ b >= 0 and not all 0, or zeros if there is none.

    The linear programme starts from a few of the constraints and adds those that it violates.
    """
    gain = rows.sum(axis=0)
    active = rows[:: len(rows) // _BATCH + 1]
    while True:
        result = linprog(-gain, A_ub=-active, b_ub=np.zeros(len(active)), bounds=(-1, 1))
        if not result.success or -result.fun < 1e-3:
            return np.zeros(len(gain))
        slack = rows @ result.x
        if slack.min() > -_TOLERANCE or len(active) > len(rows):
            return result.x
        active = np.vstack([active, rows[np.argsort(slack)[:_BATCH]]])
