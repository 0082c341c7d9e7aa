"""What counts as a finding.

Each test is a sum that is standard normal in any one draw of a right model. Its mean over the draws
is the score test of the data. That mean has the variance 1 less the sum's variance over the draws,
which is the share of the information that the data hold (Louis 1982).

Large studies reject every model, so a fault must be both clear and of some size.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fdmix.results.posterior.tables import p_text

LEVEL = 0.005  # of each kind of check, over all of its tests
_LEAST_SIZE = 0.1  # in standard deviations of one term


class Finding(NamedTuple):
    """One row of `Fit.check`."""

    check: str
    response: str
    finding: str
    evidence: str
    advice: str


def information(z: np.ndarray) -> np.ndarray:
    """Return the variance of the mean over the last axis, erring upwards as draws are few."""
    missing = z.var(axis=-1)
    return np.minimum((1 - missing).clip(0) + missing * np.sqrt(8 / z.shape[-1]), 1)


def calibrated(z: np.ndarray) -> np.ndarray:
    """Return the mean of standard normal statistics (..., draw), in its standard deviations."""
    return z.mean(axis=-1) / np.sqrt(information(z))


def normalised_sums(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return weighted sums (test, draw) over their own spread, so that no few terms carry them."""
    weights = weights.astype(terms.dtype)
    squares = np.square(weights) @ np.square(terms)
    return (weights @ terms / np.sqrt(np.where(squares > 0, squares, 1))).astype(float)


def chi_square_score(squares: np.ndarray, df: np.ndarray | int) -> np.ndarray:
    """Return Wilson and Hilferty's normal score of a chi-square."""
    return (np.cbrt(squares / df) - 1 + 2 / (9 * df)) * np.sqrt(4.5 * df)


def averages_by(position: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the averages (column, position) of values (column, row)."""
    return np.array([np.bincount(position, x) for x in values]) / np.bincount(position)


def least_p(z: np.ndarray, n_terms: int, n_others: int, *, two_sided: bool = False) -> float:
    """Return the least p of sums (test, draw), times their number and `n_others`.

    A sum of `n_terms` whose departure is too small to matter has a p of 1.
    """
    z = np.atleast_2d(z)
    z = z * np.sign(z.mean(axis=1, keepdims=True)) if two_sided else z
    large = z.mean(axis=1) / information(z) >= _LEAST_SIZE * np.sqrt(n_terms)
    p = np.where(large, ndtr(-calibrated(z)), 1).min(initial=1)
    return float(min(p * len(z) * n_others * (1 + two_sided), 1)) if len(z) else 1.0


def stated(p: float, least: float = 0.0) -> str:
    """Return a p-value for the end of a sentence."""
    text = p_text(p, least)
    return f"(p {text if text.startswith('<') else f'= {text}'})"
