"""Cubic P-splines on [0, 1] or its square, and their mixed-model form.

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


def surface_columns(points: np.ndarray, df: int, sizes: tuple[int, int]) -> np.ndarray:
    """Return (point, df): a slope along each axis, then penalised products, the smoothest first.

    The axes have `sizes` splines. The penalty is a thin plate's bending energy, over the square.
    """
    (first, slope, bend), (second, slope2, bend2) = map(_margin, sizes)
    energy = bend[:, None] + 2 * np.outer(slope, slope2) + bend2
    energy[0, 0], energy[1, 0], energy[0, 1] = -3, -2, -1
    i, j = np.divmod(np.argsort(energy.round(3), axis=None, kind="stable")[1 : df + 1], sizes[1])
    scale = abs(energy[i, j]) ** -0.5
    scale[:2], scale[2:] = 1, scale[2:] / np.linalg.norm(scale[2:])
    along = uniform_splines(points.real, len(first)) @ first[:, i]
    return along * (uniform_splines(points.imag, len(second)) @ second[:, j] * scale)


@functools.cache
def _margin(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return orthonormal curves' coefficients, and the mean squares of their slopes and bends."""
    coefficients = np.insert(_smooth_coefficients(size - 1), 0, 1, axis=1)
    values = uniform_splines(_QUADRATURE, len(coefficients)) @ coefficients
    norms = np.sqrt(np.square(values).mean(axis=0))
    slope, bend = (np.diff(values / norms, k, axis=0) * len(values) ** k for k in (1, 2))
    return coefficients / norms, np.square(slope).mean(axis=0), np.square(bend).mean(axis=0)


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
