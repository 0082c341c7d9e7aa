"""The directions in which a trajectory moves, each scaled to one conditional standard deviation.

They whiten an approximate Hessian at a typical point: the prior's curvature plus that of a linear
model whose observations carry the information measured in tuning. Each subject's z has its own
matrix. beta and T share a dense one, which follows the ridge between a rare event's mean and its
variance.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Anchor, Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import POINTS, offsets_of
from fdmix.sampler.priors.centre import prior_root
from fdmix.sampler.priors.coefficients import beta_curvature
from fdmix.sampler.priors.wishart import relative_curvature
from fdmix.sampler.tuning.information import add_gaps, subject_information

_LARGEST_DENSE, _GROUP = 1400, 512  # above the first, beta and T are whitened in groups
_SHRINK = 0.1  # of z z' towards the identity, since z is a single draw


class _Group(NamedTuple):
    """Parameters whitened together. The directions' last rows are these parameters'."""

    positions: np.ndarray  # (parameter,): among the shared parameters
    priors: np.ndarray  # (parameter,): a position in `Tuning.stiffness`, or -1
    directions: np.ndarray  # (row, parameter)


def build_metric(places: Places, structure: Structure, anchor: Anchor) -> dict[str, np.ndarray]:
    """Return the fields of `Tuning` that hold the metric."""
    tiles, information = places.tiles, places.by_slot(anchor.information)
    typical = Chain(np.zeros(0), *anchor[:-2], places.by_tile(anchor.alpha))
    z = np.linalg.inv(typical.root) @ typical.alpha
    n_tiles, n_responses = tiles.first_slot.shape
    slots = np.diff(tiles.first_row).ravel()
    response = np.repeat(np.tile(np.arange(n_responses), n_tiles), slots)
    weights = np.where(tiles.kind[response, None] == POINTS, 1.0, information.clip(0, 1))
    weights *= np.repeat(tiles.present, slots.reshape(n_tiles, -1).sum(axis=1), axis=0)
    weights /= typical.noise_variance[response, None]
    subject_metric, grams, sample = subject_information(tiles, typical, weights)
    scores = z[sample].transpose(0, 2, 1).reshape(len(grams), -1)
    grams, gaps, gap_curvature = add_gaps(tiles, typical, grams, sample, weights)
    groups = [*_regression(structure, typical, grams, scores, gaps, gap_curvature)]
    for p in np.flatnonzero(tiles.n_noisy >= 0):
        sd = (2 * tiles.n_noisy[p] + 4) ** -0.5
        groups.append(_Group(np.array([len(typical.beta) + p]), np.array([-1]), np.array([[sd]])))
    within_and_across = np.c_[typical.prior_df, typical.prior_df / typical.cross_weight]
    return {
        "subject_metric": subject_metric,
        "metric_order": np.concatenate([group.positions for group in groups]),
        "metric_prior": np.concatenate([group.priors for group in groups]),
        "stiffness": np.r_[typical.smooth_sd**-2, within_and_across.ravel()],
    } | _pack(groups)


def _pack(groups: list[_Group]) -> dict[str, np.ndarray]:
    """Store each direction as one run of whole lanes, from its first row to its diagonal."""
    firsts, counts, values, stop = [], [], [], 0
    for group in groups:
        n_rows, size = group.directions.shape
        stop += size
        first, skip = divmod(stop - n_rows, WIDTH)
        padded = np.pad(group.directions.T, ((0, 0), (skip, -stop % WIDTH))).reshape(
            size, -1, WIDTH
        )
        lengths = np.arange(stop - size, stop) // WIDTH + 1 - first
        values.append(padded[np.arange(padded.shape[1]) < lengths[:, None]])
        firsts.append(np.full(size, first))
        counts.append(lengths)
    edges = offsets_of(np.concatenate(counts))
    return {
        "metric_first": np.concatenate(firsts),
        "metric_edges": edges,
        "metric_value": np.concatenate(values, out=aligned_zeros(edges[-1], dtype=np.float32)),
    }


def _whiten(hessian: np.ndarray) -> np.ndarray:
    """Return the upper triangular B with B' hessian B = I."""
    ridged = hessian + np.diag(1e-8 * np.diag(hessian))
    return lapack.dtrtri(cholesky(ridged, check_finite=False))[0]


def _regression(
    structure: Structure,
    typical: Chain,
    grams: np.ndarray,
    z: np.ndarray,
    gaps: np.ndarray,
    gap_curvature: np.ndarray,
) -> Iterator[_Group]:
    """Whiten beta, the gaps and T, as coefficients on (1, z); then the hyperparameters.

    Along the latter, T undoes as much of the change in Sigma as the data object to.
    """
    n_basis, n_hyper = len(typical.root), len(typical.hyper)
    first_gap = len(typical.beta) + len(typical.noise_variance)
    first_hyper, n_fixed = first_gap + len(typical.cutpoints), len(typical.beta) + len(gaps)
    centre, relative, effects = _linearise(structure, typical)
    grams[:, n_fixed:] = centre.T @ grams[:, n_fixed:]
    grams[:, :, n_fixed:] = grams[:, :, n_fixed:] @ centre
    j, k = np.nonzero(np.tril(structure.block_start[:, None] <= np.arange(n_basis)).T)
    block = np.searchsorted(structure.first_basis, np.arange(n_basis), side="right") - 1
    row, column = np.r_[:n_fixed, n_fixed + k], np.r_[np.zeros(n_fixed, int), 1 + j]
    positions = np.r_[
        : len(typical.beta), first_gap + gaps, first_hyper + n_hyper + packed.py_func(k) + j
    ]
    within = len(typical.smooth_sd) + 2 * block
    across = j < structure.part_start[k]
    priors = np.r_[structure.smooth_term, np.full(len(gaps), -1), within[k] + across]
    effects = np.r_[np.zeros((n_fixed, n_hyper)), effects[:, k, j].T]
    factors, diagonal = relative_curvature(structure, typical, relative, block)
    factors = [(np.pad(left, (n_fixed, 0)), np.pad(right, (1, 0))) for left, right in factors]
    on_beta, on_probits = beta_curvature(structure, typical)
    if on_probits.any():
        factors.append((np.pad(on_probits, (0, len(gaps) + n_basis)), np.eye(1 + n_basis)))
    diagonal = np.r_[on_beta, gap_curvature, diagonal[k] * (k == j)]
    regressors = np.c_[np.ones(len(z)), z]
    size = len(row) if len(row) <= _LARGEST_DENSE else _GROUP
    undo, hessian, stiffness = [], np.eye(n_hyper), np.zeros(n_hyper)
    for start in range(0, len(row), size):
        own = slice(start, start + size)
        data = _data_curvature(grams, regressors, row[own], column[own])
        prior = np.diag(diagonal[own])
        for left, right in factors:
            prior += left[np.ix_(row[own], row[own])] * right[np.ix_(column[own], column[own])]
        directions = _whiten(data + prior)
        yield _Group(positions[own], priors[own], directions)
        force = data @ effects[own]
        undo.append(-directions @ (directions.T @ force))
        hessian -= undo[-1].T @ prior @ effects[own]
        stiffness += np.sum(force * effects[own], axis=0)
    if n_hyper:
        # The undoing is linear, so the data object to a step d by about stiffness * d^4.
        hessian = (hessian + hessian.T) / 2 + np.diag(4 * np.sqrt(stiffness))
        owners = np.repeat(within[structure.part_edges[:-1]], np.diff(structure.first_hyper))
        directions = np.vstack([*undo, np.eye(n_hyper)]) @ _whiten(hessian)
        yield _Group(first_hyper + np.arange(n_hyper), owners, directions)


def _linearise(structure: Structure, typical: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return L0, T, and the change of T that equals a unit change of each hyperparameter."""
    n_hyper, step = len(typical.hyper), 1e-4
    roots = np.zeros((n_hyper + 1, *typical.root.shape))
    for root, nudge in zip(roots, np.eye(n_hyper + 1, n_hyper), strict=True):
        prior_root(structure, typical.hyper + step * nudge, root)
    inverse = solve_triangular(roots[-1], np.eye(len(typical.root)), lower=True)
    relative = inverse @ typical.root
    return roots[-1], relative, inverse @ (roots[:-1] - roots[-1]) @ relative / step


def _data_curvature(
    grams: np.ndarray, regressors: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """Return the sum over subjects of gram[row, row'] * regressor[column] * regressor[column']."""
    result = np.empty((len(row), len(row)))
    edges = np.r_[np.flatnonzero(np.diff(column, prepend=-1)), len(row)]
    for start, stop in pairwise(edges):
        rows = grams[:, row[start] : row[stop - 1] + 1]
        moments = (1 - _SHRINK) * regressors[:, column[start], None] * regressors
        moments[:, column[start]] += _SHRINK
        sums = np.tensordot(rows, moments[:, column[0] : column[-1] + 1], (0, 0))
        result[start:stop] = sums[:, row, column - column[0]]
    return result
