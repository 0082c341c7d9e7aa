"""The order, from the best observed to the worst, in which a trajectory takes alpha."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.centre import centre_at
from fdmix.sampler.state.chain import Chain


class Linearised(NamedTuple):
    """The typical point, in `trajectory.coordinates`' letters. All are (..., basis, basis)."""

    axes: np.ndarray
    relative: np.ndarray  # O U^-1
    sorted_root: np.ndarray  # U^-1
    root: np.ndarray  # B
    spread: np.ndarray  # the mean of U^-1 U^-T
    wander: np.ndarray  # (basis,): the sd of the logs of U's diagonal
    effects: np.ndarray  # B^-1 times the derivative of B by each hyperparameter


def sorted_axes(structure: Structure, typical: Chain, information: np.ndarray) -> np.ndarray:
    """Return `Metric.axes`, given the information (basis, basis) on an average subject's alpha.

    In each part they have unit variance, and make the information diagonal.
    """
    centre = centre_at(structure, typical.hyper)
    relative = linalg.solve_triangular(centre.root, typical.root, lower=True)
    information = centre.root.T @ information @ centre.root
    axes, gains = np.zeros(relative.shape), np.zeros(len(relative))
    for start in np.unique(structure.part_start):
        own = structure.part_start == start
        block = np.ix_(own, own)
        root = np.linalg.cholesky(relative[own] @ relative[own].T)
        gains[own], vectors = np.linalg.eigh(root.T @ information[block] @ root)
        axes[block] = np.linalg.inv(centre.shapes[block] @ root @ vectors)
    return axes[np.lexsort([-gains, structure.block_start])]


def linearise(
    structure: Structure, typical: Chain, axes: np.ndarray, roots: np.ndarray
) -> Linearised:
    """Return the typical point, and by finite differences the hyperparameters' effects.

    In any one draw of Sigma, the earlier axes explain much of a poorly observed one by chance. In
    the mean they do not. So what is left of each comes from `roots`, which are single draws.
    """
    centre, turn = _turned_centre(structure, typical.hyper, axes)
    turned = np.linalg.solve(centre @ turn, typical.root)
    spread, draws = turned @ turned.T, np.linalg.solve(centre @ turn, roots)
    left = np.log(abs(np.diagonal(np.linalg.qr(draws.mT, "r"), 0, 1, 2)))
    sorted_root = np.linalg.cholesky(spread)
    sorted_root *= np.exp(left.mean(axis=0)) / sorted_root.diagonal()
    root, step = centre @ turn @ sorted_root, 1e-4
    effects = np.zeros((len(typical.hyper), *root.shape))
    for effect, nudge in zip(effects, step * np.eye(len(effects)), strict=True):
        effect += np.matmul(*_turned_centre(structure, typical.hyper + nudge, axes)) @ sorted_root
    effects = np.linalg.inv(root) @ (effects - root) / step
    return Linearised(
        axes, turn @ sorted_root, sorted_root, root, spread, left.std(axis=0), effects
    )


def _turned_centre(
    structure: Structure, hyper: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return L0 and O of `trajectory.coordinates`."""
    centre = centre_at(structure, hyper)
    turn, triangle = np.linalg.qr((axes @ centre.shapes).T)
    return centre.root, turn * np.sign(np.diag(triangle))
