"""The directions in which a trajectory moves, each scaled to one conditional standard deviation.

They whiten an approximate Hessian at a typical point: the prior's curvature plus that of a linear
model whose observations carry the information measured in tuning. Each subject's z has its own
matrix. beta and U share a dense one, which follows the ridge between a rare event's mean and its
variance.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Anchor, Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import POINTS, offsets_of
from fdmix.sampler.priors.coefficients import beta_curvature
from fdmix.sampler.priors.wishart import across_curvature, strengths
from fdmix.sampler.tuning.axes import sorted_axes, turned_centre
from fdmix.sampler.tuning.information import add_gaps, sampled_information, subject_metric

# U is whitened in groups of rows, the first of which goes with beta. A group with as many entries
# as there are subjects costs a sixth of what they do.
_GROUP, _LARGEST_GROUP = 96, 1400
_SHRINK = 0.1  # of z z' towards the identity, since z is a single draw


class _Group(NamedTuple):
    """Parameters whitened together. The directions' last rows are these parameters'."""

    positions: np.ndarray  # (parameter,): among the shared parameters
    directions: np.ndarray  # (row, parameter)
    blocks: np.ndarray  # (parameter,): of Sigma
    shares: np.ndarray  # (parameter, 2): as in `Tuning.metric_shares`


class _Point(NamedTuple):
    """The typical point, in `trajectory.coordinates`' letters. All are (..., basis, basis)."""

    axes: np.ndarray
    relative: np.ndarray  # O U^-1
    sorted_root: np.ndarray  # U^-1
    root: np.ndarray  # B
    effects: np.ndarray  # B^-1 times the derivative of B by each hyperparameter


def build_metric(places: Places, structure: Structure, anchor: Anchor) -> dict[str, np.ndarray]:
    """Return the fields of `Tuning` that hold the metric."""
    tiles, information = places.tiles, places.by_slot(anchor.information)
    typical = Chain(np.zeros(0), *anchor[:-2], places.by_tile(anchor.alpha))
    n_tiles, n_responses = tiles.first_slot.shape
    slots = np.diff(tiles.first_row).ravel()
    response = np.repeat(np.tile(np.arange(n_responses), n_tiles), slots)
    weights = np.where(tiles.kind[response, None] == POINTS, 1.0, information.clip(0, 1))
    weights *= np.repeat(tiles.present, slots.reshape(n_tiles, -1).sum(axis=1), axis=0)
    weights /= typical.noise_variance[response, None]
    n_basis = len(typical.root)
    grams, sample = sampled_information(tiles, n_basis, weights)
    average = grams[:, -n_basis:, -n_basis:].sum(axis=0) / structure.n_subjects
    point = _linearise(structure, typical, sorted_axes(structure, typical, average))
    alpha = typical.alpha[sample].transpose(0, 2, 1).reshape(len(grams), -1)
    grams, gaps, gap_curvature = add_gaps(tiles, typical, grams, sample, weights)
    groups = [*_regression(structure, typical, point, grams, alpha, gaps, gap_curvature)]
    for p in np.flatnonzero(tiles.n_noisy >= 0):
        sd = (2 * tiles.n_noisy[p] + 4) ** -0.5
        position, block = np.array([[len(typical.beta) + p], [0]])
        groups.append(_Group(position, np.array([[sd]]), block, np.zeros((1, 2))))
    blocks = range(len(typical.prior_df))
    return {
        "axes": padded(point.axes),
        "subject_metric": subject_metric(tiles, point.root, weights),
        "metric_order": np.concatenate([group.positions for group in groups]),
        "metric_block": np.concatenate([group.blocks for group in groups]),
        "metric_shares": np.concatenate([group.shares for group in groups]),
        "typical_smooth_sd": typical.smooth_sd,
        "typical_strengths": np.array([strengths.py_func(structure, typical, b) for b in blocks]),
    } | _pack(groups)


def _pack(groups: list[_Group]) -> dict[str, np.ndarray]:
    """Store the directions as the rows of panels, from their first parameter to their own."""
    sizes = [len(group.positions) for group in groups]
    stops = np.cumsum(sizes)
    starts = stops - [len(group.directions) for group in groups]
    firsts = np.minimum.reduceat(np.repeat(starts, sizes), np.arange(0, stops[-1], HEIGHT)) // WIDTH
    ends = np.arange(0, whole_panels(stops[-1]), HEIGHT) // WIDTH + 1
    edges = offsets_of(ends - firsts)
    value = aligned_zeros(edges[-1], HEIGHT, dtype=np.float32)
    for group, start, stop, size in zip(groups, starts, stops, sizes, strict=True):
        lane, skip = divmod(start, WIDTH)
        rows = np.pad(group.directions.T, ((0, 0), (skip, -stop % WIDTH))).reshape(size, -1, WIDTH)
        panel, height = np.divmod(np.arange(stop - size, stop), HEIGHT)
        row, own = np.nonzero(lane + np.arange(rows.shape[1]) < ends[panel, None])
        value[(edges[:-1] - firsts)[panel[row]] + lane + own, height[row]] = rows[row, own]
    column = np.arange(edges[-1]) - np.repeat(edges[:-1] - firsts, ends - firsts)
    return {"metric_first_entry": edges, "metric_column": column, "metric_value": value}


def _whiten(hessian: np.ndarray) -> np.ndarray:
    """Return the upper triangular B with B' hessian B = I."""
    ridged = hessian + np.diag(1e-8 * np.diag(hessian))
    return lapack.dtrtri(cholesky(ridged, check_finite=False))[0]


def _regression(
    structure: Structure,
    typical: Chain,
    point: _Point,
    grams: np.ndarray,
    alpha: np.ndarray,
    gaps: np.ndarray,
    gap_curvature: np.ndarray,
) -> Iterator[_Group]:
    """Whiten beta, the gaps and U, as coefficients on (1, U^-1 z); then the hyperparameters.

    Along the latter, U undoes as much of the change in Sigma as the data object to.
    """
    n_basis, n_hyper = len(typical.root), len(typical.hyper)
    first_gap = len(typical.beta) + len(typical.noise_variance)
    first_hyper, n_fixed = first_gap + len(typical.cutpoints), len(typical.beta) + len(gaps)
    grams[:, n_fixed:] = -point.root.T @ grams[:, n_fixed:]
    grams[:, :, n_fixed:] = grams[:, :, n_fixed:] @ -point.root
    k, j = np.nonzero(np.tril(structure.block_start[:, None] <= np.arange(n_basis)))
    block = np.searchsorted(structure.first_basis, np.arange(n_basis), side="right") - 1
    row, column = np.r_[:n_fixed, n_fixed + k], np.r_[np.zeros(n_fixed, int), 1 + j]
    positions = np.r_[
        : len(typical.beta), first_gap + gaps, first_hyper + n_hyper + packed.py_func(k) + j
    ]
    blocks = np.r_[np.zeros(n_fixed, int), block[k]]
    inverse = np.linalg.inv(point.sorted_root)
    units = np.r_[np.ones(n_fixed), np.where(k == j, inverse[k, j], 1)]  # the diagonal is in logs
    effects = np.r_[np.zeros((n_fixed, n_hyper)), -(np.tril(point.effects) @ inverse)[:, k, j].T]
    c = np.array([strengths.py_func(structure, typical, b)[0] for b in block])
    on_beta, on_probits = beta_curvature(structure, typical)
    within = np.r_[np.zeros(n_fixed), c[k] * (1 + (k == j))]
    diagonal = within + np.r_[on_beta, gap_curvature, (k == j) * units[n_fixed:] ** -2]
    pairs = across_curvature(structure, typical, point.relative)
    scores = np.linalg.solve(point.root @ inverse, alpha.T).T
    regressors = np.c_[np.ones(len(scores)), scores]
    expected = block_diag(1, point.sorted_root @ point.sorted_root.T)
    size = min(max(_GROUP, structure.n_subjects), _LARGEST_GROUP)
    edges = [0, *range(min(n_fixed + size, _LARGEST_GROUP), len(row), size), len(row)]
    undo, stiffness, by_priors = [], np.zeros(n_hyper), np.zeros((2, n_hyper, n_hyper))
    leaks = np.triu(point.effects, 1)  # which no change of U can undo
    resisted = grams[:, n_fixed:, n_fixed:].sum(axis=0) @ leaks
    hessian = np.eye(n_hyper) + np.tensordot(leaks, resisted, ([1, 2], [1, 2]))
    for start, stop in pairwise(edges):
        own = slice(start, stop)
        data = _data_curvature(grams, regressors, expected, row[own], column[own])
        prior, n_before = np.diag(diagonal[own]), len(on_probits[own])
        prior[:n_before, :n_before] += on_probits[own, own]
        entries = slice(max(start - n_fixed, 0), max(stop - n_fixed, 0))
        n_before = len(prior) - len(k[entries])
        across = np.pad(_across(pairs, point.sorted_root, k[entries], j[entries]), (n_before, 0))
        prior += across
        directions, learned = _whiten(data + prior), np.array([np.diag(within[own]), across])
        shares = np.sum(learned @ directions * directions, axis=1).T.copy()
        yield _Group(positions[own], directions / units[own, None], blocks[own], shares)
        force = data @ effects[own]
        undone = -directions @ (directions.T @ force)
        hessian -= undone.T @ prior @ effects[own]
        by_priors += undone.T @ learned @ undone
        undo.append(undone / units[own, None])
        stiffness += np.sum(force * effects[own], axis=0)
    if n_hyper:
        # The undoing is linear, so the data object to a step d by about stiffness * d^4.
        hessian = (hessian + hessian.T) / 2 + np.diag(2 * np.sqrt(stiffness))
        owners = np.repeat(block[structure.part_edges[:-1]], np.diff(structure.first_hyper))
        directions = _whiten(hessian)
        shares = np.sum(by_priors @ directions * directions, axis=1).T.copy()
        directions = np.vstack([*undo, np.eye(n_hyper)]) @ directions
        yield _Group(first_hyper + np.arange(n_hyper), directions, owners, shares)


def _linearise(structure: Structure, typical: Chain, axes: np.ndarray) -> _Point:
    """Return the typical point, and by finite differences the hyperparameters' effects."""
    centre, turn = turned_centre(structure, typical.hyper, axes)
    turned = np.linalg.solve(centre @ turn, typical.root)
    sorted_root = np.linalg.cholesky(turned @ turned.T)
    root, step = centre @ turn @ sorted_root, 1e-4
    effects = np.zeros((len(typical.hyper), *root.shape))
    for effect, nudge in zip(effects, step * np.eye(len(effects)), strict=True):
        effect += np.matmul(*turned_centre(structure, typical.hyper + nudge, axes)) @ sorted_root
    effects = np.linalg.inv(root) @ (effects - root) / step
    return _Point(axes, turn @ sorted_root, sorted_root, root, effects)


def _across(
    pairs: list[tuple[np.ndarray, np.ndarray]], root: np.ndarray, k: np.ndarray, j: np.ndarray
) -> np.ndarray:
    """Return `across_curvature` by the entries (k, j) of U, whose change dU gives X = -dU root."""
    if not pairs:
        return np.zeros((len(k), len(k)))
    left = np.array([*(p for p, _ in pairs), *(q for _, q in pairs)])
    right = np.roll(left, len(pairs), axis=0)
    outer, inner = root @ right @ root.T, (left @ root.T, root @ right)
    result = np.empty((len(k), len(k)))
    for row in np.unique(k):
        columns = j[k == row]
        straight = left[:, row, k][:, None] * outer[:, columns][:, :, j]
        crossed = inner[0][:, row, j][:, None] * inner[1][:, columns][:, :, k]
        result[k == row] = (straight + crossed).sum(axis=0)
    return result


def _data_curvature(
    grams: np.ndarray,
    regressors: np.ndarray,
    expected: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
) -> np.ndarray:
    """Return the sum over subjects of gram[row, row'] * regressor[column] * regressor[column']."""
    result, n_fixed = np.empty((len(row), len(row))), np.sum(column == 0)
    fixed, (k, j) = slice(row[0], row[0] + n_fixed), (row[n_fixed:], column[n_fixed:])
    result[:n_fixed, :n_fixed] = grams[:, fixed, fixed].sum(axis=0)
    if not len(k):
        return result
    rows, k, used = slice(k[0], k[-1] + 1), k - k[0], regressors[:, : j.max() + 1]
    between = np.tensordot(grams[:, fixed, rows], (1 - _SHRINK) * used, (0, 0))[:, k, j]
    result[:n_fixed, n_fixed:], result[n_fixed:, :n_fixed] = between, between.T
    moments = (1 - _SHRINK) * used[:, :, None] * used[:, None]
    moments += _SHRINK * expected[: j.max() + 1, : j.max() + 1]
    sums = np.tensordot(grams[:, rows, rows], moments, (0, 0))
    result[n_fixed:, n_fixed:] = sums[k[:, None], k, j[:, None], j]
    return result
