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

from fdmix.sampler.hierarchy import prior_root
from fdmix.sampler.jit import entry
from fdmix.sampler.lanes import WIDTH, aligned_zeros, lanes
from fdmix.sampler.linalg import packed
from fdmix.sampler.posterior import GAP_LOG_SD
from fdmix.sampler.reference import by_reference
from fdmix.sampler.rows import add_products
from fdmix.sampler.state import Chain
from fdmix.sampler.structure import Structure
from fdmix.sampler.tiles import POINTS, Tiles

_ENTRIES_AT_ONCE = 2**21
_MOST_SUBJECTS = 2048  # a sample of this many gives the shared Hessian well enough
_LARGEST_DENSE, _GROUP = 1400, 512  # above the first, beta and T are whitened in groups
_SHRINK = 0.1  # of z z' towards the identity, since z is a single draw


class _Group(NamedTuple):
    """Parameters whitened together. The directions' last rows are these parameters'."""

    positions: np.ndarray  # (parameter,): among the shared parameters
    priors: np.ndarray  # (parameter,): the smooth term, or block after those, or -1
    directions: np.ndarray  # (row, parameter)


@entry
def _write_grams(tiles: Tiles, weights: np.ndarray, first: int, out: np.ndarray) -> None:
    """Add the packed information on [beta, alpha] of the subjects in the tiles from `first` on."""
    data, n_beta = by_reference(tiles), len(tiles.owner)
    for tile in range(first, first + len(out)):
        gram, factor = lanes(out[tile - first]), lanes(tiles.factor) + tile * n_beta
        for p in range(len(tiles.kind)):
            add_products(
                data, tile, p, lanes(weights) + tiles.first_slot[tile, p], np.int64(0), gram
            )
        for j in range(n_beta):
            for k in range(j + 1):
                gram[packed(j) + k] *= factor[j] * factor[k]


def build_metric(
    tiles: Tiles, structure: Structure, typical: Chain, z: np.ndarray, information: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the fields of `Tuning` that hold the metric.

    Parameters
    ----------
    z : ndarray (tile, basis, lane)
        A draw of the subjects' whitened coefficients.
    information : ndarray (slot, lane)
        Each observation's share of the precision that a known value would have.
    """
    n_tiles, n_responses = tiles.first_slot.shape
    slots = np.diff(tiles.first_row).ravel()
    response = np.repeat(np.tile(np.arange(n_responses), n_tiles), slots)
    weights = np.where(tiles.kind[response, None] == POINTS, 1.0, information.clip(0, 1))
    weights *= np.repeat(tiles.present, slots.reshape(n_tiles, -1).sum(axis=1), axis=0)
    weights /= typical.noise_variance[response, None]
    subject_metric, grams, sample = _subjects(tiles, typical, weights)
    scores = z[sample].transpose(0, 2, 1).reshape(len(grams), -1)
    groups = [*_regression(structure, typical, grams, scores), *_families(tiles, typical, response)]
    return {
        "subject_metric": subject_metric,
        "metric_order": np.concatenate([group.positions for group in groups]),
        "metric_prior": np.concatenate([group.priors for group in groups]),
        "stiffness": np.concatenate([typical.smooth_sd**-2, typical.prior_df]),
    } | _pack(groups)


def _pack(groups: list[_Group]) -> dict[str, np.ndarray]:
    """Store each direction as one run of whole lanes, from its first row to its diagonal."""
    runs, values, stop = [], [], 0
    for group in groups:
        n_rows, size = group.directions.shape
        stop += size
        first, skip = divmod(stop - n_rows, WIDTH)
        padded = np.pad(group.directions.T, ((0, 0), (skip, -stop % WIDTH))).reshape(
            size, -1, WIDTH
        )
        lengths = np.arange(stop - size, stop) // WIDTH + 1 - first
        values.append(padded[np.arange(padded.shape[1]) < lengths[:, None]])
        runs.append(np.c_[np.full(size, first), lengths, lengths])
    table = np.concatenate(runs)
    table[:, 1] = np.cumsum(table[:, 2]) - table[:, 2]
    packed_values = aligned_zeros(table[:, 2].sum(), dtype=np.float32)
    return {"metric_runs": table, "metric_value": np.concatenate(values, out=packed_values)}


def _whiten(hessian: np.ndarray) -> np.ndarray:
    """Return the upper triangular B with B' hessian B = I."""
    ridged = hessian + np.diag(1e-8 * np.diag(hessian))
    return lapack.dtrtri(cholesky(ridged, check_finite=False))[0]


def _subjects(
    tiles: Tiles, typical: Chain, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each subject's metric, then the scaled-up information and the tiles of a sample."""
    n_tiles, n_beta, n_basis = len(tiles.present), len(typical.beta), len(typical.root)
    k, j = np.indices((n_beta + n_basis,) * 2)
    unpacked = packed.py_func(np.maximum(k, j)) + np.minimum(k, j)
    at_once = max(_ENTRIES_AT_ONCE // (unpacked.size * WIDTH), 1)
    n_sampled = min(n_tiles, _MOST_SUBJECTS // WIDTH, 8 * at_once)
    sample = ((np.arange(n_sampled) + 0.5) * n_tiles / n_sampled).astype(int)
    rows, columns = np.tril_indices(n_basis)
    metric, sampled = aligned_zeros(n_tiles, len(rows), dtype=np.float32), []
    for first in range(0, n_tiles, at_once):
        grams = np.zeros((min(at_once, n_tiles - first), unpacked.max() + 1, WIDTH))
        _write_grams(tiles, weights, first, grams)
        grams = grams.transpose(0, 2, 1)
        on_alpha = np.ascontiguousarray(grams[..., unpacked[n_beta:, n_beta:]])
        hessian = typical.root.T @ on_alpha @ typical.root + np.eye(n_basis)
        inverse = np.linalg.inv(np.linalg.cholesky(hessian))
        metric[first : first + at_once] = inverse[..., rows, columns].transpose(0, 2, 1)
        sampled.append(grams[sample[(first <= sample) & (sample < first + at_once)] - first])
    information = np.concatenate(sampled).reshape(n_sampled * WIDTH, -1)[:, unpacked]
    factor = tiles.factor[sample].transpose(0, 2, 1).reshape(len(information), 1, n_beta)
    information[:, n_beta:, :n_beta] *= factor
    information[:, :n_beta, n_beta:] *= factor.transpose(0, 2, 1)
    return metric, information * (n_tiles / n_sampled), sample


def _regression(
    structure: Structure, typical: Chain, grams: np.ndarray, z: np.ndarray
) -> Iterator[_Group]:
    """Whiten beta and T, the coefficients of a regression on (1, z), then the hyperparameters.

    Along the latter, T undoes as much of the change in Sigma as the data object to.
    """
    n_beta, n_basis, n_hyper = len(typical.beta), len(typical.root), len(typical.hyper)
    first_hyper = n_beta + len(typical.noise_variance) + len(typical.cutpoints)
    centre, relative, effects = _linearise(structure, typical)
    grams[:, n_beta:] = centre.T @ grams[:, n_beta:]
    grams[:, :, n_beta:] = grams[:, :, n_beta:] @ centre
    j, k = np.nonzero(np.tril(structure.block_start[:, None] <= np.arange(n_basis)).T)
    block = np.searchsorted(structure.first_basis, np.arange(n_basis), side="right") - 1
    row, column = np.r_[:n_beta, n_beta + k], np.r_[np.zeros(n_beta, int), 1 + j]
    positions = np.r_[:n_beta, first_hyper + n_hyper + packed.py_func(k) + j]
    priors = np.r_[structure.smooth_term, len(typical.smooth_sd) + block[k]]
    effects = np.r_[np.zeros((n_beta, n_hyper)), effects[:, k, j].T]
    by_row, by_column, diagonal = _prior_curvature(structure, typical, relative, block)
    diagonal = np.r_[np.zeros(n_beta), diagonal[k] * (k == j)]
    regressors = np.c_[np.ones(len(z)), z]
    size = len(row) if len(row) <= _LARGEST_DENSE else _GROUP
    undo, hessian, stiffness = [], np.eye(n_hyper), np.zeros(n_hyper)
    for start in range(0, len(row), size):
        own = slice(start, start + size)
        data = _data_curvature(grams, regressors, row[own], column[own])
        prior = by_row[np.ix_(row[own], row[own])] * by_column[np.ix_(column[own], column[own])]
        prior += np.diag(diagonal[own])
        directions = _whiten(data + prior)
        yield _Group(positions[own], priors[own], directions)
        force = data @ effects[own]
        undo.append(-directions @ (directions.T @ force))
        hessian -= undo[-1].T @ prior @ effects[own]
        stiffness += np.sum(force * effects[own], axis=0)
    if n_hyper:
        # The undoing is linear, so the data object to a step d by about stiffness * d^4.
        hessian = (hessian + hessian.T) / 2 + np.diag(4 * np.sqrt(stiffness))
        owners = np.repeat(block[structure.parts[:, 0]], np.diff(structure.first_hyper))
        directions = np.vstack([*undo, np.eye(n_hyper)]) @ _whiten(hessian)
        yield _Group(first_hyper + np.arange(n_hyper), len(typical.smooth_sd) + owners, directions)


def _linearise(structure: Structure, typical: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return L0, T, and the change of T that equals a unit change of each hyperparameter."""
    n_hyper, step = len(typical.hyper), 1e-4
    roots = np.zeros((n_hyper + 1, *typical.root.shape))
    for root, nudge in zip(roots, np.eye(n_hyper + 1, n_hyper), strict=True):
        prior_root(structure, typical.hyper + step * nudge, root)
    inverse = solve_triangular(roots[-1], np.eye(len(typical.root)), lower=True)
    relative = inverse @ typical.root
    return roots[-1], relative, inverse @ (roots[:-1] - roots[-1]) @ relative / step


def _prior_curvature(
    structure: Structure, typical: Chain, relative: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two Kronecker factors of the prior's curvature, and the extra on T's diagonal."""
    n_beta, n_basis, df = len(typical.beta), len(relative), typical.prior_df[block]
    inverse = solve_triangular(relative, np.eye(n_basis), lower=True)
    c = (
        df - np.diff(structure.first_basis)[block] - 1
        if structure.hierarchical
        else structure.scale
    )
    sds = np.append(typical.smooth_sd, structure.beta_sd)[structure.smooth_term]
    by_row, by_column = np.diag(np.r_[sds**-2, np.zeros(n_basis)]), np.eye(1 + n_basis)
    by_row[n_beta:, n_beta:], by_column[1:, 1:] = c * inverse.T @ inverse, inverse @ inverse.T
    power = df + np.arange(n_basis) - structure.block_start + 1
    return by_row, by_column, power * np.diag(inverse) ** 2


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


def _families(tiles: Tiles, typical: Chain, response: np.ndarray) -> Iterator[_Group]:
    n_beta, n_responses = len(typical.beta), len(tiles.kind)
    for p in range(n_responses):
        if tiles.n_noisy[p] >= 0:
            sd = (2 * tiles.n_noisy[p] + 4) ** -0.5
            yield _Group(np.array([n_beta + p]), np.array([-1]), np.array([[sd]]))
        start, stop = tiles.first_cutpoint[p : p + 2]
        if stop > start:
            category = tiles.lower[response == p]
            counts = np.bincount(category[category >= 0].astype(int), minlength=stop - start + 1)
            gaps = np.diff(typical.cutpoints[start:stop])
            # A gap scales its own category's probability, and shifts the categories above it.
            above = np.cumsum(counts[::-1])[::-1][2:]
            shifts = 0.6 * np.outer(gaps, gaps) * np.minimum.outer(above, above)
            hessian = np.diag(counts[1:-1] + 1 + GAP_LOG_SD**-2) + shifts
            positions = n_beta + n_responses + np.arange(start + 1, stop)
            yield _Group(positions, np.full(len(gaps), -1), _whiten(hessian))
