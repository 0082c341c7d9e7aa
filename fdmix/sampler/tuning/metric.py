"""The directions in which a trajectory moves, each scaled to one conditional standard deviation.

They whiten an approximate Hessian at a typical point: the prior's curvature plus that of a linear
model whose observations carry the information measured in tuning. Each subject's z has its own
matrix. beta and U share a dense one, which follows the ridge between a rare event's mean and its
variance.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.packing.layouts import POINTS, offsets_of
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Anchor, Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.priors.regression import slope_curvature
from fdmix.sampler.priors.ties import shape_curvature
from fdmix.sampler.priors.wishart import strengths
from fdmix.sampler.problem import Problem
from fdmix.sampler.tuning.axes import Point, linearise, sorted_axes
from fdmix.sampler.tuning.curvature import Curvature
from fdmix.sampler.tuning.information import (
    add_gaps,
    curve_information,
    sampled_information,
    sampled_tiles,
    subject_metric,
)

# U is whitened in groups of rows, the first of which goes with beta. A group may have as many
# entries as there are subjects, since it then costs little beside them.
_GROUP, _LARGEST_GROUP = 96, 1400
_SHRINK = 0.1
_LARGE = 4.0  # a probit's latent variance, over that of its noise


class _Group(NamedTuple):
    """Parameters whitened together. The directions' last rows are these parameters'."""

    positions: np.ndarray  # (parameter,): among the shared parameters
    directions: np.ndarray  # (row, parameter)
    blocks: np.ndarray  # (parameter,): of Sigma
    shares: np.ndarray  # (parameter, 2): as in `Tuning.metric_shares`


def observation_weights(places: Places, anchor: Anchor) -> np.ndarray:
    """Return each observation's precision (slot, lane), in the linear model that stands for it."""
    tiles, information = places.tiles, places.by_slot(anchor.information)
    n_tiles, n_responses = tiles.first_slot.shape
    slots = np.diff(tiles.first_row).ravel()
    response = np.repeat(np.tile(np.arange(n_responses), n_tiles), slots)
    weights = np.where(tiles.kind[response, None] == POINTS, 1.0, information.clip(0, 1))
    weights *= np.repeat(tiles.present, slots.reshape(n_tiles, -1).sum(axis=1), axis=0)
    return weights / anchor.noise_variance[response, None]


def build_metric(
    places: Places, structure: Structure, anchor: Anchor, curves: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the fields of `Tuning` that hold the metric, given typical curves (subject, curve)."""
    tiles, typical, n_basis = places.tiles, _typical(places, anchor), len(anchor.root)
    weights = observation_weights(places, anchor)
    grams, sample = sampled_information(tiles, n_basis, weights)
    gaps = add_gaps(tiles, typical, places.by_tile(curves), grams, sample, weights)
    information = curve_information(tiles, n_basis, weights)
    metric = _metric(tiles, structure, typical, information, sample, *gaps, _SHRINK)
    metric |= _prior_variances(structure, typical)
    return metric | {"stretched": _stretched(places.problem, structure, curves)}


def _stretched(problem: Problem, structure: Structure, curves: np.ndarray) -> np.ndarray:
    """Return `Tuning.stretched`. A probit needs its own columns, and no fixed cutpoint but 0.

    A stretch leaves a regression's slopes alone, so it suits neither side of one.
    """
    users = np.bincount(np.concatenate([response.basis_columns for response in problem.responses]))
    users[structure.part_edges[:-1][structure.unit > 0]] += 1
    users[np.flatnonzero(structure.features.any(axis=0))] += 1
    large, free = np.zeros((2, len(structure.probit_response)), bool)
    for k, response in enumerate(problem.responses[p] for p in structure.probit_response):
        own, ends = curves[:, response.basis_columns], np.r_[response.lower, response.upper]
        variances = np.sum(response.basis @ (own.T @ own / len(own)) * response.basis, axis=1)
        at_zero = response.n_cutpoints > 1 or not ends[np.isfinite(ends)].any()
        large[k], free[k] = (
            variances.mean() > _LARGE,
            at_zero and users[response.basis_columns].max() == 1,
        )
    return (large & free)[: None if large.any() else 0]


def level_metric(
    places: Places, structure: Structure, anchor: Anchor, information: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the same for a level, given the information (group, basis, basis) on its gamma."""
    (n_groups, size, _), n_tiles = information.shape, len(places.tiles.present)
    tiled = np.pad(information, [(0, -n_groups % WIDTH), (0, 0), (0, 0)])
    tiled, sample = tiled.reshape(n_tiles, WIDTH, size, size), sampled_tiles(n_tiles, size)
    grams = tiled[sample].reshape(-1, size, size) * (n_tiles / len(sample))
    shrink, none = min(max(size / n_groups, _SHRINK), 1), np.zeros(0, np.int64)
    typical = _typical(places, anchor)
    return _metric(places.tiles, structure, typical, [tiled], sample, grams, none, none, shrink)


def _typical(places: Places, anchor: Anchor) -> Chain:
    return Chain(np.zeros(0), *anchor[:-2], places.by_tile(anchor.alpha))


def _metric(
    tiles: Tiles,
    structure: Structure,
    typical: Chain,
    information: Iterable[np.ndarray],
    sample: np.ndarray,
    grams: np.ndarray,
    gaps: np.ndarray,
    gap_curvature: np.ndarray,
    shrink: float,
) -> dict[str, np.ndarray]:
    """Return the metric, from everyone's `curve_information` and a sample's `add_gaps`."""
    n_basis = len(typical.root)
    average = grams[:, -n_basis:, -n_basis:].sum(axis=0) / structure.n_subjects
    point = linearise(structure, typical, sorted_axes(structure, typical, average))
    alpha = typical.alpha[sample].transpose(0, 2, 1).reshape(len(grams), -1)
    curvature = Curvature(structure, typical, point, grams, alpha, gap_curvature, shrink)
    groups = [*_whitened(structure, typical, point, curvature, gaps)]
    for p in np.flatnonzero(tiles.n_noisy >= 0):
        sd = (2 * tiles.n_noisy[p] + 4) ** -0.5
        position, block = np.array([[len(typical.beta) + p], [0]])
        groups.append(_Group(position, np.array([[sd]]), block, np.zeros((1, 2))))
    blocks = range(len(typical.prior_df))
    return {
        "axes": padded(point.axes),
        "subject_metric": subject_metric(len(tiles.present), point.root, information),
        "metric_order": np.concatenate([group.positions for group in groups]),
        "metric_block": np.concatenate([group.blocks for group in groups]),
        "metric_shares": np.concatenate([group.shares for group in groups]),
        "typical_strengths": np.array([strengths.py_func(structure, typical, b) for b in blocks]),
    } | _pack(groups)


def _prior_variances(structure: Structure, typical: Chain) -> dict[str, np.ndarray]:
    """Return what tells a trajectory how much stiffer the smooth terms' priors have become."""
    of_shapes = shape_curvature(structure.ties, typical)[1]
    smooth_sd = np.append(typical.smooth_sd, structure.beta_sd)[structure.smooth_term]
    shape_sd = np.append(typical.shape_sd, 0)[structure.ties.term_of]
    return {"typical_variance": smooth_sd**2 + shape_sd**2 * of_shapes, "shape_variance": of_shapes}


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


def _whitened(
    structure: Structure, typical: Chain, point: Point, curvature: Curvature, gaps: np.ndarray
) -> Iterator[_Group]:
    """Whiten beta, the gaps and U; then the hyperparameters.

    Along the latter, U undoes as much of the change in Sigma as the data object to.
    """
    n_beta, n_hyper, k, j = len(typical.beta), len(typical.hyper), curvature.k, curvature.j
    first_gap = n_beta + len(typical.noise_variance)
    first_hyper = first_gap + len(typical.cutpoints)
    positions = np.r_[:n_beta, first_gap + gaps, first_hyper + n_hyper + packed.py_func(k) + j]
    size = min(max(_GROUP, structure.n_subjects), _LARGEST_GROUP)
    later = range(min(curvature.n_fixed + size, _LARGEST_GROUP), len(positions), size)
    # U can imitate the lower triangle of a hyperparameter's effect, and not the rest.
    imitations = -(np.tril(point.effects) @ np.linalg.inv(point.sorted_root))[:, k, j].T
    effects = np.pad(imitations, ((curvature.n_fixed, 0), (0, 0)))
    hessian = np.eye(n_hyper) + curvature.of_changes(np.triu(point.effects, 1))
    undo, stiffness, by_strengths = [], np.zeros(n_hyper), np.zeros((2, n_hyper, n_hyper))
    for own in starmap(slice, pairwise([0, *later, len(positions)])):
        data, (prior, learned) = curvature.of_data(own), curvature.of_priors(own)
        directions, units = _whiten(data + prior), curvature.units[own, None]
        shares = _shares(learned, directions)
        yield _Group(positions[own], directions / units, curvature.blocks[own], shares)
        force = data @ effects[own]
        undone = -directions @ (directions.T @ force)
        hessian -= undone.T @ prior @ effects[own]
        by_strengths += undone.T @ learned @ undone
        undo.append(undone / units)
        stiffness += np.sum(force * effects[own], axis=0)
    if n_hyper:
        # The undoing is linear, so the data object to a step d by about stiffness * d^4. But a
        # regression is linear in its slopes too, and their prior is wider than the others' 1.
        slopes = slope_curvature(structure, typical.hyper)
        more = np.where(np.isnan(slopes), 2 * np.sqrt(stiffness), slopes - 1)
        directions = _whiten((hessian + hessian.T) / 2 + np.diag(more))
        counts = np.diff(structure.first_hyper[structure.first_part])
        yield _Group(
            first_hyper + np.arange(n_hyper),
            np.vstack([*undo, np.eye(n_hyper)]) @ directions,
            np.repeat(np.arange(len(counts)), counts),
            _shares(by_strengths, directions),
        )


def _shares(terms: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the curvature (direction, term) that some terms of a Hessian give each direction."""
    return np.sum(terms @ directions * directions, axis=1).T.copy()
