"""What the data tell about each group's gamma, at the typical point."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from fdmix.sampler.packing.groups import nests_of, parents_of
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.problem import Problem
from fdmix.sampler.state.chain import Anchor
from fdmix.sampler.tuning.information import Each, Information, Measurement

# With fewer groups, Sigma strays far from the typical one, so the level must move more warily.
_FEW_GROUPS = 30


def typical_curves(problem: Problem, anchors: Sequence[Anchor]) -> np.ndarray:
    """Return the curves (subject, curve), from the anchors of the subjects and of each level."""
    curves = np.zeros((problem.n_subjects, max(problem.n_basis, problem.n_inherited)))
    curves[:, : problem.n_basis] = anchors[0].alpha
    for level, anchor in zip(problem.levels, anchors[1:], strict=True):
        curves[:, level.columns] += anchor.alpha[level.group]
    return curves


def held_information(
    problem: Problem, measurements: Sequence[Measurement], each: Each
) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) where it moves with the subjects."""
    return [
        own[:, level.columns, level.columns] * (1 + (_FEW_GROUPS / level.n_groups) ** 2)
        for level, own in zip(problem.levels, _summed(problem, measurements, each), strict=True)
    ]


def integrated_information(
    problem: Problem, measurements: Sequence[Measurement], each: Each, anchors: Sequence[Anchor]
) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) in a trajectory of its own."""
    levels, sums = problem.levels, _summed(problem, measurements, each, anchors[0].root)
    for nest in nests_of(levels):
        for inner, outer in pairwise(nest):
            parent = parents_of(levels[inner], levels[outer])[:-1]
            sums[outer][:] = 0
            _add(
                sums[outer],
                parent,
                _without(sums[inner], levels[inner].columns, anchors[1 + inner].root),
            )
    return [x[:, level.columns, level.columns] for level, x in zip(levels, sums, strict=True)]


def _without(information: np.ndarray, columns: slice, root: np.ndarray) -> np.ndarray:
    """Return what is left of the information on a curve, once a term of it is integrated out."""
    # Members of one layout have the same, and others hardly have the same weighted sum.
    weights = np.random.default_rng(0).random(information.shape[1:])
    keys = np.einsum("ijk,jk->i", information, weights)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    between = information[first][:, :, columns] @ root
    within = root.T @ between[:, columns] + np.eye(len(root))
    return information - (between @ np.linalg.solve(within, between.mT))[copies]


def _add(sums: np.ndarray, group: np.ndarray, information: np.ndarray) -> None:
    groups, own = np.unique(group, return_inverse=True)
    members = sparse.csc_array((np.ones(len(own)), own, np.arange(len(own) + 1)))
    sums[groups] += (members @ information.reshape(len(own), -1)).reshape(-1, *sums.shape[1:])


def _summed(
    problem: Problem,
    measurements: Sequence[Measurement],
    each: Each,
    root: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return for each level the sums over its groups of their subjects' information.

    Given the root of the subjects' Sigma, it is that of W, with their own curves integrated out.
    """
    sums = [np.zeros((level.n_groups, *[problem.n_inherited] * 2)) for level in problem.levels]
    for found in each(_of_slab, [(measurement, root) for measurement in measurements]):
        for total, (groups, own) in zip(sums, found, strict=True):
            total[groups] += own
    return sums


def _of_slab(
    places: Places, measurement: Measurement, root: np.ndarray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each level a slab's groups, and its part of their sums."""
    problem, found = places.problem, []
    for level in problem.levels:
        groups, own = np.unique(level.group, return_inverse=True)
        found.append((groups, own, np.zeros((len(groups), *[problem.n_inherited] * 2))))
    for who, values in Information(places, measurement).of_everyone(with_latent=root is not None):
        values = values if root is None else _without(values, slice(problem.n_basis), root)
        for _, own, total in found:
            _add(total, own[who], values)
    return [(groups, total) for groups, _, total in found]


def summed_information(
    group: np.ndarray, n_groups: int, batches: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return the same for one level, in which a subject's group may be -1 for none."""
    sums = np.zeros((n_groups + 1, *batches[0][1].shape[1:]))
    for subjects, information in batches:
        _add(sums, group[subjects], information)
    return sums[:-1]
