"""The directions in which a trajectory moves, each scaled to one conditional standard deviation.

They whiten an approximate Hessian at a typical point: the prior's curvature plus that of a linear
model whose observations carry the information measured in tuning. Each subject's z has its own
matrix. beta and U share a dense one, which follows the ridge between a rare event's mean and its
variance.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from fdmix.sampler.likelihoods.parameters import VARIANCE
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded, square
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.packing.profiles import offsets_of
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.priors.regression import slope_curvature
from fdmix.sampler.priors.ties import covariance_at, shape_curvature
from fdmix.sampler.priors.wishart import strengths
from fdmix.sampler.problem import Problem
from fdmix.sampler.state.chain import Anchor, Chain, Metric, Rescaling
from fdmix.sampler.tuning.axes import Linearised, linearise, sorted_axes
from fdmix.sampler.tuning.curvature import Curvature
from fdmix.sampler.tuning.groups import held_information, integrated_information, typical_curves
from fdmix.sampler.tuning.information import (
    Each,
    Information,
    Measurement,
    Sample,
    measurements_of,
    sample_of,
    sampled,
)
from fdmix.sampler.tuning.subjects import subject_metric

# U is whitened in groups of rows, the first of which goes with beta. A group may have as many
# entries as there are subjects, since it then costs little beside them.
_GROUP, _LARGEST_GROUP, _MOST_FIXED = 96, 300, 1000
# The first rows of U decide the variances that people read. They are few, so they can move faster
# without shortening the steps, unless their own scale strays and takes their curvature along.
_EARLY_ROWS, _EARLY_SPEED, _STEADY = (3, 10), 1.8, 0.2
_SHRINK = 0.1
# With more subjects or groups than this, the hyperparameters move more slowly. U's undoing
# of them misses as the chain strays, and would set the step for all.
_HYPER_SUBJECTS = 2500
_WELL_KNOWN = 0.6  # of what a smooth term's coefficients tell about its scale, the data's share
_LARGE = 4.0  # a probit's latent variance, over that of its noise


class _Group(NamedTuple):
    """Parameters whitened together. The directions' last rows are these parameters'."""

    positions: np.ndarray  # (parameter,): among the shared parameters
    directions: np.ndarray  # (row, parameter)
    blocks: np.ndarray  # (parameter,): of Sigma
    shares: np.ndarray  # (parameter, 2): as in `Metric.shares`


def metrics_of(
    places: Sequence[Places], structures: Sequence[Structure], anchors: Sequence[Anchor], each: Each
) -> list[tuple[Metric, Metric]]:
    """Return each stratum's `Tuning.metric` and `Tuning.joint`."""
    problem, structure = places[0].problem, structures[0]
    other = structure.ties.other.copy()
    for own, anchor in zip(structures[1:], anchors[1:], strict=True):
        other[..., : other.shape[1]] += covariance_at(own.ties, anchor.root)
    structure = structure._replace(ties=structure.ties._replace(other=other))
    measurements, curves = measurements_of(places[0], anchors[0]), typical_curves(problem, anchors)
    sample = sample_of(places[0], anchors[0], measurements, curves, each)
    stretched = _stretched(problem, structure, curves)

    def everyone(root: np.ndarray) -> np.ndarray:
        own = list(each(_of_slab, [(measurement, root) for measurement in measurements]))
        shape = len(places[0].seats), own[0].shape[1]
        return np.concatenate(own, out=aligned_zeros(*shape, dtype=np.float32))

    metric = _metric(places[0], structure, anchors[0], everyone, sample, _SHRINK)._replace(
        given=measurements[0].given,
        stretched=stretched,
        together=bool(problem.levels) and (len(stretched) > 0 or problem.has_direct),
        **_prior_variances(structure, anchors[0]),
    )
    if problem.has_direct:
        metric = metric._replace(rescaling=_rescaling(places[0], structure, metric, sample))
    if not problem.levels:
        return [(metric, ABSENT)]
    levels = places[1:], structures[1:], anchors[1:]
    alone = map(
        _level_metric, *levels, integrated_information(problem, measurements, each, anchors)
    )
    joint: Iterable[Metric] = [ABSENT] * len(problem.levels)
    if metric.together:
        joint = map(_level_metric, *levels, held_information(problem, measurements, each))
    return [(metric, ABSENT), *zip(alone, joint, strict=True)]


def _of_slab(places: Places, measurement: Measurement, root: np.ndarray) -> np.ndarray:
    return subject_metric(places, root, Information(places, measurement).of_everyone())


def _stretched(problem: Problem, structure: Structure, curves: np.ndarray) -> np.ndarray:
    """Return `Metric.stretched`. A probit needs its own columns, and no fixed cutpoint but 0.

    A stretch leaves a regression's slopes alone, so it suits neither side of one.
    """
    users = np.bincount(np.concatenate([response.basis_columns for response in problem.responses]))
    users[structure.part_edges[:-1][structure.unit > 0]] += 1
    users[np.flatnonzero(structure.features.any(axis=0))] += 1
    large, free = np.zeros((2, len(structure.probit_response)), bool)
    for k, response in enumerate(problem.responses[p] for p in structure.probit_response):
        own, totals = curves[:, response.basis_columns], response.totals
        variance = np.sum(own.T @ own / len(own) * totals.basis) / totals.count
        at_zero = response.n_cutpoints > 1 or response.direct or totals.at_zero
        large[k], free[k] = (
            variance * response.stride > _LARGE,
            at_zero and users[response.basis_columns].max() == 1,
        )
    return large & free if large.any() else np.zeros(0, bool)


def _rescaling(places: Places, structure: Structure, metric: Metric, sample: Sample) -> Rescaling:
    """Return the plan for the direct responses' terms of which the data leave much to the prior."""
    size, owner, terms = len(structure.smooth_term), places.tiles.owner, []
    responses = places.problem.responses
    is_followed = any(hazard.direct for hazard in responses[places.problem.n_measured :])
    information, moving = square(size + 1), sample.positions[sample.positions < size]
    information[np.ix_(moving, moving)] = sample.fixed[: len(moving), : len(moving)]
    for term in range(structure.smooth_term.max(initial=-1) + 1):
        own = np.flatnonzero(structure.smooth_term == term)
        sd = np.sqrt(metric.typical_variance[own])
        gains = np.linalg.eigvalsh(information[np.ix_(own, own)] * np.outer(sd, sd)).clip(0)
        is_loose = np.mean((gains / (1 + gains)) ** 2) < _WELL_KNOWN
        if is_loose and (responses[owner[own[0]]].direct or is_followed):
            terms.append((term, owner[own[0]]))
    chosen, owners = np.array(terms, np.int64).reshape(-1, 2).T.copy()
    return Rescaling(chosen, owners, information)


def _level_metric(
    places: Places, structure: Structure, anchor: Anchor, information: np.ndarray
) -> Metric:
    """Return a level's metric, given the information (group, basis, basis) on its gamma."""
    n_groups, size, _ = information.shape
    chosen = sampled(n_groups, size * size)
    within, none = information[chosen] * (n_groups / len(chosen)), np.zeros((len(chosen), size, 0))
    sample = Sample(chosen, chosen[:0], np.zeros((0, 0)), none, within)
    shrink = min(max(size / n_groups, _SHRINK), 1)
    everyone = partial(subject_metric, places, everyone=[(np.arange(n_groups), information)])
    return _metric(places, structure, anchor, everyone, sample, shrink)


def _metric(
    places: Places,
    structure: Structure,
    anchor: Anchor,
    everyone: Callable[[np.ndarray], np.ndarray],
    sample: Sample,
    shrink: float,
) -> Metric:
    """Return a metric, as if the stratum had one given response and no smooth terms.

    `everyone` returns `Metric.subjects`, given the root that turns z into alpha.
    """
    typical, parameters = Chain(np.zeros(0), *anchor[:-2]), places.tiles.parameters
    average = sample.within.sum(axis=0) / structure.n_subjects
    point = linearise(structure, typical, sorted_axes(structure, typical, average), anchor.roots)
    curvature = Curvature(structure, typical, point, sample, anchor.alpha[sample.subjects], shrink)
    groups = [*_whitened(structure, typical, point, curvature, sample.positions)]
    if len(typical.hyper):
        share = min(_HYPER_SUBJECTS / structure.n_subjects, 1)
        groups[-1] = groups[-1]._replace(directions=share * groups[-1].directions)
    for k, count in zip(parameters.first, places.tiles.counts, strict=False):
        if parameters.link[k] == VARIANCE:
            position, block = np.array([[len(typical.beta) + k], [0]])
            groups.append(
                _Group(position, np.array([[(2 * count + 4) ** -0.5]]), block, np.zeros((1, 2)))
            )
    blocks = range(len(typical.prior_df))
    return Metric(
        padded(point.axes),
        everyone(point.root),
        np.concatenate([group.positions for group in groups]),
        *_pack(groups),
        given=np.ones(1, bool),
        stretched=np.zeros(0, bool),
        together=False,
        block=np.concatenate([group.blocks for group in groups]),
        shares=np.concatenate([group.shares for group in groups]),
        typical_strengths=np.array([strengths.py_func(structure, typical, b) for b in blocks]),
        typical_variance=np.zeros(0),
        shape_variance=np.zeros(0),
    )


def _prior_variances(structure: Structure, typical: Anchor) -> dict[str, Any]:
    """Return what tells a trajectory how much stiffer the smooth terms' priors have become."""
    of_shapes = shape_curvature(structure.ties, typical)[1]
    smooth_sd = np.append(typical.smooth_sd, structure.beta_sd)[structure.smooth_term]
    shape_sd = np.append(typical.shape_sd, 0)[structure.ties.term_of]
    return {"typical_variance": smooth_sd**2 + shape_sd**2 * of_shapes, "shape_variance": of_shapes}


def _pack(groups: list[_Group]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    return edges, column, value.reshape(-1, WIDTH)


def _whiten(hessian: np.ndarray) -> np.ndarray:
    """Return the upper triangular B with B' hessian B = I."""
    ridged = hessian + np.diag(1e-8 * np.diag(hessian))
    return lapack.dtrtri(cholesky(ridged, check_finite=False))[0]


def _whitened(
    structure: Structure, typical: Chain, point: Linearised, curvature: Curvature, fixed: np.ndarray
) -> Iterator[_Group]:
    """Whiten the fixed parameters and U; then the hyperparameters.

    Along the latter, U undoes as much of the change in Sigma as the data object to.
    """
    n_hyper, k, j = len(typical.hyper), curvature.k, curvature.j
    first_hyper = len(typical.beta) + len(typical.family)
    positions = np.r_[fixed, first_hyper + n_hyper + packed.py_func(k) + j]
    size = min(max(_GROUP, structure.n_subjects), _LARGEST_GROUP)
    later = range(min(curvature.n_fixed, _MOST_FIXED) + size, len(positions), size)
    # U can imitate the lower triangle of a hyperparameter's effect, and not the rest.
    imitations = -(np.tril(point.effects) @ np.linalg.inv(point.sorted_root))[:, k, j].T
    effects = np.pad(imitations, ((curvature.n_fixed, 0), (0, 0)))
    hessian = np.eye(n_hyper) + curvature.of_changes(np.triu(point.effects, 1))
    is_steady = (point.wander > 0) & (point.wander < _STEADY)
    is_early = is_steady[k] & (k < np.clip(len(typical.root) / 3, *_EARLY_ROWS))
    speeds = np.r_[np.ones(len(fixed)), np.where(is_early, _EARLY_SPEED, 1)]
    undo, stiffness, by_strengths = [], np.zeros(n_hyper), np.zeros((2, n_hyper, n_hyper))
    for own in starmap(slice, pairwise([0, *later, len(positions)])):
        data, (prior, learned) = curvature.of_data(own), curvature.of_priors(own)
        directions, units = _whiten(data + prior), curvature.units[own, None]
        shares = _shares(learned, directions)
        yield _Group(
            positions[own], directions * speeds[own] / units, curvature.blocks[own], shares
        )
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
