"""The sums for a Gaussian response on a grid, without covariates, straight from its matrix.

They equal those that a pass over single observations gives, several times sooner.
"""

from collections.abc import Iterator

import numpy as np

from fdmix.principal_components.smoothing import N_FOLDS


def fold_sums(values: np.ndarray, first: int, origin: float) -> np.ndarray:
    """Return the count, sum and sum of squares (3, fold, t) of `values` (subject, t) - `origin`.

    `first` is the position of the first of these subjects.
    """
    sums = [
        [seen.sum(axis=0), rows.sum(axis=0), _squares(rows)]
        for _, rows, seen in _folds(values, origin)
    ]
    return np.roll(sums, first, axis=0).swapaxes(0, 1)


def residual_sums(
    values: np.ndarray, mean: np.ndarray, sd: float, bins: np.ndarray, center_subjects: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums that `Residuals` holds, given the `mean` and increasing `bins` along t.

    Returns
    -------
    by_subject : ndarray (2, subject, bin)
        Of the residuals, and of their weights, which are 1.
    by_fold : ndarray (2, fold, bin)
        Of the squares of both.
    """
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    by_subject = np.zeros((2, len(values), len(starts)))
    by_fold = np.zeros((2, N_FOLDS, len(starts)))
    for fold, rows, seen in _folds(values, mean):
        if center_subjects:
            rows -= seen * (rows.sum(axis=1) / np.maximum(seen.sum(axis=1), 1))[:, None]
        sums, weights = by_subject[:, fold::N_FOLDS]
        sums[:] = np.add.reduceat(rows, starts, axis=1) / sd
        weights[:] = np.add.reduceat(seen, starts, axis=1, dtype=np.int32)
        by_fold[:, fold] = np.add.reduceat(_squares(rows), starts) / sd**2, weights.sum(axis=0)
    return by_subject, by_fold


def _folds(
    values: np.ndarray, centre: np.ndarray | float
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each fold, its subjects' centred values with 0 in the gaps, and which are observed."""
    for fold in range(N_FOLDS):
        rows = values[fold::N_FOLDS] - centre
        gaps = np.isnan(rows)
        rows[gaps] = 0
        yield fold, rows, ~gaps


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)
