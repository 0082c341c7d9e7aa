"""Cubic P-splines on [0, 1], and their mixed-model form.

A second-difference penalty on B-spline coefficients is the prior under which the differences are
independent normals. The columns here carry that prior with independent coefficients of variance
1, and are scaled so that the curve's expected mean square over [0, 1] is then 1.
"""

import functools

import numpy as np
from scipy import interpolate

from fdmix.bases import BSpline

_QUADRATURE = (np.arange(2000) + 0.5) / 2000


def uniform_splines(x: np.ndarray, size: int) -> np.ndarray:
    """Return `size` cubic B-splines (x, spline) whose equally spaced knots run on past [0, 1]."""
    return interpolate.BSpline(np.arange(-3, size + 1) / (size - 3), np.eye(size), 3)(x)


def smooth_columns(x: np.ndarray, df: int) -> np.ndarray:
    """Return (x, df): a straight line, then penalised curves; all orthogonal, and of mean 0."""
    coefficients = _smooth_coefficients(df)
    return uniform_splines(x, len(coefficients)) @ coefficients


def periodic_columns(x: np.ndarray, df: int) -> np.ndarray:
    """Return (x, df): penalised curves of period 1; all orthogonal, and of mean 0."""
    size = max(df + 1, 4)
    # The circular penalty's eigenvectors are cosines and sines, of eigenvalue (2 sin(angle / 2))^4.
    column = np.arange(df)
    angle = 2 * np.pi * (column // 2 + 1) / size
    waves = np.cos(np.outer(np.arange(size), angle) - np.pi / 2 * (column % 2))
    waves /= np.linalg.norm(waves, axis=0) * np.sin(angle / 2) ** 2
    splines = BSpline(size, period=1.0)
    mean_square = np.square(splines.evaluate(_QUADRATURE, (0, 1)) @ waves).mean(axis=0).sum()
    return splines.evaluate(x, (0, 1)) @ waves / np.sqrt(mean_square)


@functools.cache
def _smooth_coefficients(df: int) -> np.ndarray:
    size = max(df + 1, 4)
    splines = uniform_splines(_QUADRATURE, size) / np.sqrt(len(_QUADRATURE))
    lines = np.column_stack([np.ones(size), np.arange(size) - (size - 1) / 2])
    lines /= np.linalg.norm(splines @ lines, axis=0)
    curves = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    curves -= lines @ (splines @ lines).T @ (splines @ curves)
    _, lengths, rotation = np.linalg.svd(splines @ curves, full_matrices=False)
    curves = curves @ rotation[: df - 1].T / (np.linalg.norm(lengths[: df - 1]) or 1)
    return np.column_stack([lines[:, 1], curves * np.sign(splines[-1] @ curves)])
