"""Scoring held-out observations."""

import numpy as np
import xarray as xr

SCORES = ("n", "error", "log_score", "coverage")


def sum_scores(predicted: xr.Dataset) -> np.ndarray:
    """Return the sums (score, subject, response) of `SCORES`."""
    y, log_density = predicted["observed"].values, predicted["log_density"].values
    scores = np.broadcast_arrays(
        1.0,
        (y - predicted["estimate"].values) ** 2,
        log_density,
        (predicted["obs_lower"].values <= y) & (y <= predicted["obs_upper"].values),
    )
    return np.sum(scores, axis=-1, where=~np.isnan(log_density))


def mean_over_subjects(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean per observation and its standard error, from totals (subject, ...).

    A subject's observations are dependent, so the error is that of a ratio of sums over subjects,
    or over groups: se^2 = m / (m - 1) * sum_i (s_i - mean n_i)^2 / (sum_i n_i)^2.
    """
    total, subjects = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums.sum(axis=0) / total
        spread = np.square(sums - mean * counts).sum(axis=0) * subjects / (subjects - 1)
        return mean, np.sqrt(spread) / total
