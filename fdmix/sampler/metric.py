"""The directions in which a trajectory moves, each scaled to one conditional standard deviation.

They whiten an approximate Hessian at a typical point: the prior's curvature plus that of a linear
model whose observations carry the information measured in tuning.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from fdmix.sampler.hierarchy import write_prior_root
from fdmix.sampler.jit import entry
from fdmix.sampler.lanes import WIDTH, aligned_zeros, lanes
from fdmix.sampler.linalg import clear, packed
from fdmix.sampler.posterior import GAP_LOG_SD
from fdmix.sampler.rows import n_rows
from fdmix.sampler.state import Chain
from fdmix.sampler.structure import Structure
from fdmix.sampler.tiles import POINTS, Tiles

# Positions among the shared parameters, a matrix whose columns are directions, and their brakes.
Directions = tuple[np.ndarray, np.ndarray, np.ndarray | int]
_TILES_AT_ONCE = 64


@entry
def _weighted_grams(tiles: Tiles, weights: np.ndarray, first: int, out: np.ndarray) -> None:
    """Write the packed rows.T @ diag(weights) @ rows of the tiles from `first` on."""
    value, n_beta, layout = lanes(tiles.value), len(tiles.owner), 0
    for tile in range(first, first + len(out)):
        while tiles.first_tile[layout + 1] <= tile:
            layout += 1
        gram, factor = lanes(out[tile - first]), lanes(tiles.factor) + tile * n_beta
        clear(gram, out.shape[1])
        for p in range(len(tiles.kind)):
            for r in range(n_rows(tiles, layout, p)):
                row = tiles.first_row[layout, p] + r
                weight = lanes(weights)[tiles.first_slot[tile, p] + r] * lanes(tiles.present)[tile]
                for a in range(tiles.first_entry[row], tiles.first_entry[row + 1]):
                    weighted, line = weight * value[a], gram + packed(tiles.column[a])
                    for b in range(tiles.first_entry[row], a + 1):
                        line[tiles.column[b]] += weighted * value[b]
        for j in range(n_beta):
            for k in range(j + 1):
                gram[packed(j) + k] *= factor[j] * factor[k]


def build_metric(
    tiles: Tiles, structure: Structure, typical: Chain, information: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the fields of `Tuning` that hold the metric.

    `information` (slot, lane) is each observation's share of the precision of a known value.
    """
    n_beta, n_responses = len(typical.beta), len(tiles.kind)
    slots = np.diff(tiles.first_slot.ravel(), append=len(information))
    response = np.repeat(np.tile(np.arange(n_responses), len(tiles.present)), slots)
    shares = np.where(tiles.kind[response, None] == POINTS, 1.0, information.clip(0, 1))
    subject_metric, gram = _subjects(
        tiles, typical, shares / typical.noise_variance[response, None]
    )
    first_hyper = n_beta + n_responses + len(typical.cutpoints)
    directions = [
        *_coefficients(tiles, structure, typical, gram[:n_beta, :n_beta]),
        *_families(tiles, typical, response),
        *_covariance(structure, typical, gram[n_beta:, n_beta:], first_hyper),
    ]
    index, value, counts, brakes = [], [], [[0]], []
    for positions, matrix, brake in directions:
        direction, row = np.nonzero(matrix.T)
        index.append(positions[row])
        value.append(matrix[row, direction])
        counts.append(np.bincount(direction, minlength=matrix.shape[1]))
        brakes.append(np.broadcast_to(brake, matrix.shape[1]))
    return {
        "subject_metric": subject_metric,
        "metric_start": np.cumsum(np.concatenate(counts)),
        "metric_index": np.concatenate(index),
        "metric_value": np.concatenate(value),
        "metric_brake": np.concatenate(brakes),
        "stiffness": np.concatenate([typical.smooth_sd**-2, typical.prior_df]),
    }


def _whiten(hessian: np.ndarray) -> np.ndarray:
    """Return the upper triangular B with B' hessian B = I."""
    ridge = np.diag(1e-10 * np.diag(hessian))
    return np.triu(np.linalg.inv(np.linalg.cholesky(hessian + ridge)).T)


def _subjects(tiles: Tiles, typical: Chain, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's metric for z, and the information on [beta, alpha] of them all."""
    n_tiles, n_beta, n_basis = len(tiles.present), len(typical.beta), len(typical.root)
    k, j = np.indices((n_beta + n_basis,) * 2)
    unpacked = np.maximum(k, j) * (np.maximum(k, j) + 1) // 2 + np.minimum(k, j)
    lower = np.tril_indices(n_basis)
    metric, gram = aligned_zeros(n_tiles, len(lower[0])), np.zeros(unpacked.shape)
    for first in range(0, n_tiles, _TILES_AT_ONCE):
        grams = np.empty((min(_TILES_AT_ONCE, n_tiles - first), unpacked.max() + 1, WIDTH))
        _weighted_grams(tiles, weights, first, grams)
        gram += grams.sum(axis=(0, 2))[unpacked]
        on_alpha = np.ascontiguousarray(grams.transpose(0, 2, 1)[..., unpacked[n_beta:, n_beta:]])
        hessian = typical.root.T @ on_alpha @ typical.root + np.eye(n_basis)
        inverse = np.linalg.inv(np.linalg.cholesky(hessian))
        metric[first : first + len(grams)] = inverse[..., lower[0], lower[1]].transpose(0, 2, 1)
    return metric, gram


def _coefficients(
    tiles: Tiles, structure: Structure, typical: Chain, gram: np.ndarray
) -> Iterator[Directions]:
    term = structure.smooth_term
    hessian = gram + np.diag(np.append(typical.smooth_sd, structure.beta_sd)[term] ** -2)
    for p in range(len(tiles.kind)):
        # Unpenalised coefficients first, so that their directions leave the others alone.
        positions = np.flatnonzero(tiles.owner == p)
        positions = positions[np.argsort(term[positions], kind="stable")]
        yield positions, _whiten(hessian[np.ix_(positions, positions)]), term[positions]


def _families(tiles: Tiles, typical: Chain, response: np.ndarray) -> Iterator[Directions]:
    n_beta, n_responses = len(typical.beta), len(tiles.kind)
    for p in range(n_responses):
        if tiles.n_noisy[p] >= 0:
            yield np.array([n_beta + p]), np.array([[(2 * tiles.n_noisy[p] + 4) ** -0.5]]), -1
        start, stop = tiles.first_cutpoint[p : p + 2]
        if stop > start:
            category = tiles.lower[response == p]
            counts = np.bincount(category[category >= 0].astype(int), minlength=stop - start + 1)
            gaps = np.diff(typical.cutpoints[start:stop])
            # A gap scales its own category's probability, and shifts the categories above it.
            above = np.cumsum(counts[::-1])[::-1][2:]
            shifts = 0.6 * np.outer(gaps, gaps) * np.minimum.outer(above, above)
            hessian = np.diag(counts[1:-1] + 1 + GAP_LOG_SD**-2) + shifts
            yield n_beta + n_responses + np.arange(start + 1, stop), _whiten(hessian), -1


def _covariance(
    structure: Structure, typical: Chain, gram: np.ndarray, first_hyper: int
) -> Iterator[Directions]:
    """Yield directions for each column of T, then for the hyperparameters.

    Along the latter T undoes as much of the change in Sigma as the data object to.
    """
    hyper, step = typical.hyper, 1e-4
    roots = np.zeros((len(hyper) + 1, *typical.root.shape))
    for root, nudge in zip(roots, np.eye(len(hyper) + 1, len(hyper)), strict=True):
        write_prior_root(structure, hyper + step * nudge, root)
    for block, df in enumerate(typical.prior_df):
        start, stop = structure.first_basis[block : block + 2]
        own, size = slice(start, stop), stop - start
        hypers = np.arange(*structure.first_hyper[structure.first_part[block : block + 2]])
        brake = len(typical.smooth_sd) + block
        prior_root = roots[-1, own, own]
        relative = solve_triangular(prior_root, typical.root[own, own], lower=True)
        inverse = solve_triangular(relative, np.eye(size), lower=True)
        c = df - size - 1 if structure.hierarchical else structure.scale
        data, prior = prior_root.T @ gram[own, own] @ prior_root, c * inverse.T @ inverse
        slopes = (roots[hypers, own, own] - prior_root) / step
        effects = np.linalg.solve(prior_root, slopes) @ relative  # as equivalent changes of T
        hessian = np.eye(len(hypers))
        positions, undo = [first_hyper + hypers], [np.eye(len(hypers))]
        for j in range(size):
            rows = np.arange(start + j, stop)
            column = first_hyper + len(hyper) + rows * (rows + 1) // 2 + start + j
            stiff = prior[j:, j:] * (inverse[j] @ inverse[j])
            stiff[0, 0] += (df + j + 1) * inverse[j, j] ** 2
            whiten = _whiten(data[j:, j:] + stiff)
            yield column, whiten, brake
            effect = effects[:, j:, j].T
            undone = whiten @ (whiten.T @ data[j:, j:] @ effect)
            hessian += undone.T @ stiff @ effect
            positions.append(column)
            undo.append(-undone)
        if len(hypers):
            directions = np.vstack(undo) @ _whiten((hessian + hessian.T) / 2)
            yield np.concatenate(positions), directions, brake
