"""Penalised least squares from sums, with the penalty chosen by leaving out whole subjects.

A subject's observations are dependent, so generalised cross-validation would undersmooth. Every
function here takes sums by fold of subjects, never the observations or their pairs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fdmix.formula.smooth import uniform_splines
from fdmix.geometry import domains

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
    penalty : float
    """

    values: np.ndarray
    sharp_diagonal: np.ndarray
    averaging: np.ndarray
    penalty: float


def choose_penalty(
    gram: np.ndarray, moment: np.ndarray, penalised: np.ndarray, ridge: float
) -> float:
    """Return the ridge penalty on the `penalised` columns that best predicts left-out folds.

    `gram` (fold, column, column) and `moment` (fold, column) are the normal equations, and `ridge`
    is the fixed penalty on the other columns. The first column is the intercept.
    """
    penalties = gram[:, 0, 0].sum() * np.logspace(-9, 1, 21)
    diagonals = np.where(penalised, penalties[:, None], ridge)
    systems = gram.sum(axis=0) - gram + diagonals[:, None, None] * np.eye(len(penalised))
    fits = np.linalg.solve(systems, (moment.sum(axis=0) - moment)[None, ..., None])
    errors = np.sum(fits * (gram @ fits - 2 * moment[..., None]), axis=(1, 2, 3))
    return float(penalties[np.argmin(errors)])


def smooth_surface(
    sums: np.ndarray,
    weights: np.ndarray,
    positions: tuple[np.ndarray, np.ndarray],
    size: int,
    nodes: np.ndarray,
    penalty: float | None = None,
    ceiling: np.ndarray | None = None,
) -> Surface:
    """Return the tensor P-spline closest to sums / weights, each (fold, bin, bin).

    The `positions` of both sides' bins and the `nodes` lie in the unit interval or square, and
    each axis has `size` splines. Given the `penalty`, one fold will do. Otherwise it is one that
    keeps the diagonal under `ceiling` (bin,).
    """
    scale = weights.sum()
    sums, weights = sums / scale, weights / scale
    splines = [_splines(own, size) for own in positions]
    margins = weights.sum(axis=(0, 2)), weights.sum(axis=(0, 1))
    (left, left_roughness), (right, right_roughness) = _rotations(splines, margins, size)
    rows, columns = splines[0] @ left, splines[1] @ right
    roughness = left_roughness[:, None] + right_roughness
    moments = rows.T @ sums @ columns
    if penalty is None:
        penalty = _best_penalty(rows, columns, moments, weights, roughness, ceiling)

    pair = np.multiply.outer([1, _SHARPER], penalty * roughness)
    whole = moments.sum(axis=0, keepdims=True), weights.sum(axis=0, keepdims=True)
    fits = _solve(1e-8, rows, columns, *whole, pair)[0]
    rows, columns = _splines(nodes, size) @ np.array([left, right])
    variance = np.diag(rows**2 @ (1 + pair[0]) ** -2 @ columns.T**2)
    kernel = np.exp(-0.5 * abs(nodes[:, None] - nodes) ** 2 / np.sqrt(penalty)) / variance
    smooth, sharp = rows @ fits @ columns.T
    return Surface(smooth, np.diag(sharp), kernel / kernel.sum(axis=1, keepdims=True), penalty)


def _best_penalty(
    rows: np.ndarray,
    columns: np.ndarray,
    moments: np.ndarray,
    weights: np.ndarray,
    roughness: np.ndarray,
    ceiling: np.ndarray | None,
) -> float:
    """Return the multiple of `roughness` under which the other folds best predict each one."""
    penalties = np.geomspace(0.03 / roughness.max(), 0.1, _N_PENALTIES)
    others = [rows, columns, moments.sum(axis=0) - moments, weights.sum(axis=0) - weights]
    others.append(penalties[:, None, None] * roughness)
    trials = _solve(1e-3, *(x.astype(np.float32) for x in others))  # ample to rank them
    errors = -2 * np.einsum("fpij,fij->p", trials, moments)
    for own, weight in zip(trials, weights, strict=True):
        errors += np.square(rows @ own @ columns.T).reshape(len(own), -1) @ weight.ravel()
    if ceiling is not None:
        # No product tells the diagonal at a location far from all others, so the errors do not.
        diagonals = np.sum(rows @ trials.mean(axis=0) * columns, axis=-1)
        allowed = (diagonals <= ceiling).all(axis=1)
        errors[~allowed & allowed.any()] = np.inf
    return float(penalties[np.argmin(errors)])


def _splines(positions: np.ndarray, size: int) -> np.ndarray:
    """Return the splines (position, spline), or on a plane their products."""
    first, *others = (uniform_splines(x, size) for x in domains.parts(positions))
    return linalg.khatri_rao(first.T, others[0].T).T if others else first


def _rotations(
    splines: list[np.ndarray], margins: tuple[np.ndarray, ...], size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield combinations of the splines that are orthonormal on each margin, and their roughness.

    This is the Demmler-Reinsch basis. A little weight everywhere keeps it defined in gaps, and a
    little penalty on slopes makes the surface level out where nothing determines it.
    """
    uniform = uniform_splines((np.arange(4 * size) + 0.5) / (4 * size), size)
    slope, bend = (np.diff(np.eye(size), k, axis=0) * (size - 3) ** (k - 0.5) for k in (1, 2))
    even, penalty = 0.02 * uniform.T @ uniform / len(uniform), bend.T @ bend + 0.1 * slope.T @ slope
    if splines[0].shape[1] > size:  # a thin plate's
        level, twist = uniform.T @ uniform / len(uniform), np.kron(*[slope.T @ slope] * 2)
        even, penalty = np.kron(even, level), np.kron(penalty, level) + np.kron(level, penalty)
        penalty += 2 * twist
    for own, weights in zip(splines, margins, strict=True):
        roughness, rotation = linalg.eigh(penalty, 0.98 * own.T * weights @ own + even)
        yield rotation, np.maximum(roughness, 1e-9)


def _solve(
    tolerance: float,
    rows: np.ndarray,
    columns: np.ndarray,
    moments: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """Solve rows' (weights * rows C columns') columns + penalty * C = moments, for every pair.

    Conjugate gradients, preconditioned by the diagonal. On a complete grid the first step is the
    sandwich smoother, and a few more account for the missing diagonal or for gaps.
    """
    tiny, across = np.finfo(moments.dtype).tiny, np.ascontiguousarray(columns.T)

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a.reshape(len(a), 1, -1) @ b.reshape(len(b), -1, 1) + tiny

    diagonals = (rows.T**2 @ weights @ columns**2)[:, None] + penalty
    shape = (-1, *penalty.shape[1:])
    result, diagonal = np.zeros_like(diagonals).reshape(shape), diagonals.reshape(shape)
    left, residual = np.arange(len(result)), np.repeat(moments, len(penalty), axis=0)
    direction = residual / diagonal
    norm = dot(residual, direction)
    goal = tolerance**2 * norm + 10 * tiny
    for _ in range(round(-25 * np.log10(tolerance))):
        if not (going := (norm > goal).ravel()).all():  # heavy penalties are done far sooner
            state = left, residual, direction, diagonal, norm, goal
            left, residual, direction, diagonal, norm, goal = (x[going] for x in state)
            if not len(left):
                break
        fold, which = np.divmod(left, len(penalty))
        surface = rows @ direction @ across
        surface *= weights[fold]
        image = rows.T @ surface @ columns + penalty[which] * direction
        step = norm / dot(direction, image)
        result[left] += step * direction
        residual -= step * image
        scaled = residual / diagonal
        previous, norm = norm, dot(residual, scaled)
        direction = scaled + norm / previous * direction
    return result.reshape(diagonals.shape)
