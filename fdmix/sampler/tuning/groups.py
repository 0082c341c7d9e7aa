"""What the data tell about each group's gamma, at the typical point."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from fdmix.sampler.packing.groups import nests_of
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Anchor
from fdmix.sampler.problem import Problem
from fdmix.sampler.tuning.information import curve_information
from fdmix.sampler.tuning.metric import observation_weights

# With fewer groups, Sigma strays far from the typical one, so the level must move more warily.
_FEW_GROUPS = 30


def typical_curves(problem: Problem, anchors: Sequence[Anchor]) -> np.ndarray:
    """Return the curves (subject, curve), from the anchors of the subjects and of each level."""
    curves = np.zeros((problem.n_subjects, max(problem.n_basis, problem.n_inherited)))
    curves[:, : problem.n_basis] = anchors[0].alpha
    for level, anchor in zip(problem.levels, anchors[1:], strict=True):
        curves[:, level.columns] += anchor.alpha[level.group]
    return curves


def held_information(places: Places, subjects: Anchor) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) in `move_together`."""
    sums = _summed(places, observation_weights(places, subjects), lambda information: information)
    return [
        own[:, level.columns, level.columns] * (1 + (_FEW_GROUPS / level.n_groups) ** 2)
        for level, own in zip(places.problem.levels, sums, strict=True)
    ]


def integrated_information(places: Places, anchors: Sequence[Anchor]) -> list[np.ndarray]:
    """Return each level's information (group, basis, basis) in `move_level`."""
    levels, subjects = places.problem.levels, anchors[0]
    known = subjects._replace(information=np.ones_like(subjects.information))
    own = slice(len(subjects.root))
    sums = _summed(places, observation_weights(places, known), lambda x: _without(x, own, subjects))
    for nest in nests_of(levels):
        for inner, outer in pairwise(nest):
            parent = np.zeros(levels[inner].n_groups, np.int64)
            parent[levels[inner].group] = levels[outer].group
            sums[outer][:] = 0
            sent = _without(sums[inner], levels[inner].columns, anchors[1 + inner])
            np.add.at(sums[outer], parent, sent)
    return [x[:, level.columns, level.columns] for level, x in zip(levels, sums, strict=True)]


def _without(information: np.ndarray, columns: slice, anchor: Anchor) -> np.ndarray:
    """Return what is left of the information on a curve, once a term of it is integrated out."""
    between = information[:, :, columns] @ anchor.root
    within = anchor.root.T @ between[:, columns] + np.eye(len(anchor.root))
    return information - between @ np.linalg.solve(within, between.mT)


def _summed(
    places: Places, weights: np.ndarray, change: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """Return for each level the sums over its groups of their subjects' changed information."""
    levels, size = places.problem.levels, places.tiles.n_inherited
    subject = np.full(places.tiles.present.size, -1)
    subject[places.position] = np.arange(len(places.position))
    sums = [np.zeros((level.n_groups, size, size)) for level in levels]
    for batch in curve_information(places.tiles, size, weights):
        own, subject = np.split(subject, [batch[..., 0, 0].size])
        information = change(batch.reshape(-1, size, size)[own >= 0])
        for level, total in zip(levels, sums, strict=True):
            np.add.at(total, level.group[own[own >= 0]], information)
    return sums
