"""Penalised least squares from sums, with the penalty chosen by leaving out whole subjects.

A subject's observations are dependent, so generalised cross-validation would undersmooth. Every
function here takes sums by fold of subjects, never the observations or their pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fdmix.formula.smooth import uniform_splines

N_FOLDS = 5
_N_PENALTIES = 12
_SHARPER = 0.002


class Surface(NamedTuple):
    """A smooth surface, with two aids for reading its diagonal.

    Attributes
    ----------
    values : array (node, node)
    sharp_diagonal : array (node,)
        From a much lighter penalty. An average over t needs little smoothing, and keeps any bias.
    averaging : array (node, node)
        Local averages over the smoother's own bandwidth, weighted by precision. They steady the
        diagonal's ends, which are corners of the surface.
    """

    values: np.ndarray
    sharp_diagonal: np.ndarray
    averaging: np.ndarray


def choose_penalty(
    gram: np.ndarray, moment: np.ndarray, penalised: np.ndarray, ridge: float
) -> float:
    """Return the ridge penalty on the `penalised` columns that best predicts left-out folds.

    `gram` (fold, column, column) and `moment` (fold, column) are the normal equations, and `ridge`
    is the fixed penalty on the other columns. The first column is the intercept.
    """
    penalties = gram[:, 0, 0].sum() * np.logspace(-9, 1, 21)
    diagonals = np.where(penalised, penalties[:, None], ridge)
    errors = []
    for diagonal in diagonals:
        systems = gram.sum(axis=0) - gram + np.diag(diagonal)
        fits = np.linalg.solve(systems, (moment.sum(axis=0) - moment)[..., None])
        errors.append(np.sum(fits * (gram @ fits - 2 * moment[..., None])))
    return float(penalties[np.argmin(errors)])


def smooth_surface(
    sums: np.ndarray, weights: np.ndarray, positions: np.ndarray, size: int, nodes: np.ndarray
) -> Surface:
    """Return the tensor P-spline closest to sums / weights, each (fold, bin, bin).

    `positions` of the bins and `nodes` lie in [0, 1], and each axis has `size` splines.
    """
    scale = weights.sum()
    sums, weights = sums / scale, weights / scale
    splines = uniform_splines(positions, size)
    left, left_roughness = _rotation(splines, weights.sum(axis=(0, 2)))
    right, right_roughness = _rotation(splines, weights.sum(axis=(0, 1)))
    rows, columns = splines @ left, splines @ right
    roughness = left_roughness[:, None] + right_roughness
    penalties = np.geomspace(0.03 / roughness.max(), 0.1, _N_PENALTIES)

    other_sums, other_weights = ((x.sum(axis=0) - x)[:, None] for x in (sums, weights))
    penalty = penalties[:, None, None] * roughness
    fits = rows @ _solve(rows, columns, other_sums, other_weights, penalty, 1e-3) @ columns.T
    errors = (fits * (weights[:, None] * fits - 2 * sums[:, None])).sum(axis=(0, 2, 3))

    best = np.argmin(errors)
    pair = np.multiply.outer([1, _SHARPER], penalty[best])
    fits = _solve(rows, columns, sums.sum(axis=0), weights.sum(axis=0), pair, 1e-8)
    rows, columns = (uniform_splines(nodes, size) @ rotation for rotation in (left, right))
    variance = np.diag(rows**2 @ (1 + penalty[best]) ** -2 @ columns.T**2)
    kernel = np.exp(-0.5 * (nodes[:, None] - nodes) ** 2 / np.sqrt(penalties[best])) / variance
    smooth, sharp = rows @ fits @ columns.T
    return Surface(smooth, np.diag(sharp), kernel / kernel.sum(axis=1, keepdims=True))


def _rotation(splines: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return combinations of the splines that are orthonormal on the data, and their roughness.

    This is the Demmler-Reinsch basis. A little weight everywhere keeps it defined in gaps, and a
    little penalty on slopes makes the surface level out where nothing determines it.
    """
    size = splines.shape[1]
    uniform = uniform_splines((np.arange(4 * size) + 0.5) / (4 * size), size)
    gram = 0.98 * splines.T * weights @ splines + 0.02 * uniform.T @ uniform / len(uniform)
    slope, bend = (np.diff(np.eye(size), k, axis=0) * (size - 3) ** (k - 0.5) for k in (1, 2))
    roughness, rotation = linalg.eigh(bend.T @ bend + 0.1 * slope.T @ slope, gram)
    return rotation, np.maximum(roughness, 1e-9)


def _solve(
    rows: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Solve rows' (weights * rows C columns' - sums) columns + penalty * C = 0 for stacks of C.

    Conjugate gradients, preconditioned by the diagonal. On a complete grid the first step is the
    sandwich smoother, and a few more account for the missing diagonal or for gaps.
    """

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...ij->...", a, b)[..., None, None] + 1e-300

    diagonal = rows.T**2 @ weights @ columns**2 + penalty
    residual = rows.T @ sums @ columns + np.zeros(diagonal.shape)
    solution, direction = np.zeros(diagonal.shape), residual / diagonal
    norm = dot(residual, direction)
    goal = tolerance**2 * norm + 1e-299
    for _ in range(round(-25 * np.log10(tolerance))):
        if (norm <= goal).all():
            break
        image = rows.T @ (weights * (rows @ direction @ columns.T)) @ columns + penalty * direction
        step = np.where(norm > goal, norm / dot(direction, image), 0)
        solution += step * direction
        residual -= step * image
        previous, norm = norm, dot(residual, residual / diagonal)
        direction = residual / diagonal + np.where(norm > goal, norm / previous, 0) * direction
    return solution
