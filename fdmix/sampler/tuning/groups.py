"""What the data tell about each group's gamma, at the typical point."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from fdmix.sampler.packing.groups import nests_of, parents_of
from fdmix.sampler.problem import Problem
from fdmix.sampler.state.chain import Anchor
from fdmix.sampler.tuning.information import Information

# With fewer groups, Sigma strays far from the typical one, so the level must move more warily.
_FEW_GROUPS = 30


def typical_curves(problem: Problem, anchors: Sequence[Anchor]) -> np.ndarray:
    """Return the curves (subject, curve), from the anchors of the subjects and of each level."""
    curves = np.zeros((problem.n_subjects, max(problem.n_basis, problem.n_inherited)))
    curves[:, : problem.n_basis] = anchors[0].alpha
    for level, anchor in zip(problem.levels, anchors[1:], strict=True):
        curves[:, level.columns] += anchor.alpha[level.group]
    return curves


def held_information(problem: Problem, information: Information) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) where it moves with the subjects."""
    return [
        own[:, level.columns, level.columns] * (1 + (_FEW_GROUPS / level.n_groups) ** 2)
        for level, own in zip(
            problem.levels, _summed(problem, information.of_everyone()), strict=True
        )
    ]


def integrated_information(
    problem: Problem, information: Information, anchors: Sequence[Anchor]
) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) in a trajectory of its own."""
    levels, own = problem.levels, slice(problem.n_basis)
    batches = information.of_everyone(with_latent=True)
    sums = _summed(problem, ((who, _without(x, own, anchors[0])) for who, x in batches))
    for nest in nests_of(levels):
        for inner, outer in pairwise(nest):
            parent = parents_of(levels[inner], levels[outer])[:-1]
            sums[outer][:] = 0
            _add(
                sums[outer],
                parent,
                _without(sums[inner], levels[inner].columns, anchors[1 + inner]),
            )
    return [x[:, level.columns, level.columns] for level, x in zip(levels, sums, strict=True)]


def _without(information: np.ndarray, columns: slice, anchor: Anchor) -> np.ndarray:
    """Return what is left of the information on a curve, once a term of it is integrated out."""
    # Members of one layout have the same, and others hardly have the same weighted sum.
    weights = np.random.default_rng(0).random(information.shape[1:])
    keys = np.einsum("ijk,jk->i", information, weights)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    between = information[first][:, :, columns] @ anchor.root
    within = anchor.root.T @ between[:, columns] + np.eye(len(anchor.root))
    return information - (between @ np.linalg.solve(within, between.mT))[copies]


def _add(sums: np.ndarray, group: np.ndarray, information: np.ndarray) -> None:
    groups, own = np.unique(group, return_inverse=True)
    members = sparse.csc_array((np.ones(len(own)), own, np.arange(len(own) + 1)))
    sums[groups] += (members @ information.reshape(len(own), -1)).reshape(-1, *sums.shape[1:])


def _summed(problem: Problem, batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Return for each level the sums over its groups of their subjects' information."""
    size = problem.n_inherited
    sums = [np.zeros((level.n_groups, size, size)) for level in problem.levels]
    for subjects, information in batches:
        for level, total in zip(problem.levels, sums, strict=True):
            _add(total, level.group[subjects], information)
    return sums


def summed_information(
    group: np.ndarray, n_groups: int, batches: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return the same for one level, in which a subject's group may be -1 for none."""
    sums = np.zeros((n_groups + 1, *batches[0][1].shape[1:]))
    for subjects, information in batches:
        _add(sums, group[subjects], information)
    return sums[:-1]
