"""The covariance at each level of groups (Di, Crainiceanu, Caffo and Punjabi 2009).

Two subjects' residuals covary by the levels at which they share a group. So the pairs that share
one level, those around it and no other estimate the sum of these levels' covariances. Sums over
such pairs follow from sums by group, by inclusion and exclusion, and no pair is ever formed.

The levels are differences of these surfaces. So all get the total's penalty, or what one smoothed
away would pass to another level.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from fdmix.data import Members
from fdmix.principal_components.latent import LatentCovariance, Moments, estimate, inverted
from fdmix.principal_components.residuals import Residuals
from fdmix.principal_components.smoothing import smooth_surface

_LEAST_PAIRS = 1e-9  # of the sum over whole groups; less is what rounding left of none


def split_by_level(
    responses: list[Residuals], moments: Moments, method: str, levels: Mapping[str, Members]
) -> tuple[LatentCovariance, dict[str, LatentCovariance]]:
    """Return the total covariance, and its terms: those of the levels and of "subject"."""
    members = list(levels.values())
    around = np.array([[one.lie_within(other) for other in members] for one in members])
    seen = np.any([response.source.counts for response in responses], axis=0)
    sums = []
    for (name, own), row in zip(levels.items(), around, strict=True):
        pairs = _Pairs(own, list(itertools.compress(members, ~row)))
        shared = _correlation(responses, moments, method, pairs.products)
        if shared is None:
            raise ValueError(
                f"For some response, no two subjects with values share a group of {name!r} and no "
                "other level, so its covariance cannot be estimated. Leave the level out of "
                "groups, or fit with basis=fdmix.BSpline()."
            )
        sums.append(shared + _unpaired(responses, moments, method, pairs.weights * seen, seen))
    # Removing the mean took its variance from every product. `moments` made up for 1 / n of it.
    n = seen.sum()
    in_mean = [np.sum((np.bincount(own.group[seen]) / n) ** 2) for own in members]
    terms = np.vstack([np.c_[around, np.zeros(len(members))], np.ones(len(members) + 1)])
    sums.append(moments.correlation * (n - 1) / n)
    surfaces = np.tensordot(np.linalg.pinv(terms - [*in_mean, 1 / n]), sums, 1)
    parts = dict(zip([*levels, "subject"], map(moments.nearest, surfaces), strict=True))
    root = np.concatenate(np.dstack([x.root for x in parts.values()]) / moments.total_sd[..., None])
    return estimate(moments._replace(correlation=root @ root.T)), parts


class _Pairs:
    """The pairs of subjects who share a group of one level, and none of some `others`."""

    def __init__(self, own: Members, others: list[Members]) -> None:
        # Each subject counts once, however many partners it has.
        weight = np.maximum(np.bincount(own.group) - 1, 1)[own.group] ** -0.5
        subjects = np.arange(len(own.group))
        excluded = [other.group for other in others] or [subjects]
        self._terms = []
        for size in range(len(excluded) + 1):
            for chosen in itertools.combinations(excluded, size):
                cell = own.group
                for codes in chosen:
                    cell = pd.factorize(cell * (codes.max() + 1) + codes)[0]
                self._terms.append(((-1) ** size, sparse.csr_array((weight, (cell, subjects)))))

    @property
    def weights(self) -> np.ndarray:
        """How much each subject counts in them."""
        return np.sum([sign * (add.T @ add.sum(axis=1)) for sign, add in self._terms], 0).clip(0)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the sums (bin, bin) of products of two subjects' values (subject, bin)."""
        terms = [sign * (add @ left).T @ (add @ right) for sign, add in self._terms]
        total = np.sum(terms, axis=0)
        return np.where(abs(total) > _LEAST_PAIRS * abs(terms[0]), total, 0)


def _unpaired(
    responses: list[Residuals], moments: Moments, method: str, weights: np.ndarray, seen: np.ndarray
) -> np.ndarray | float:
    """Return by how much all subjects vary more than those in some pairs, who have `weights`.

    Adding that to the pairs' products leaves the inner levels to differences within the pairs,
    whoever happens to have a partner.
    """
    if np.ptp(weights[seen]) <= 0.1 * weights.max():
        return 0.0
    whole, paired = (
        _correlation(responses, moments, method, partial(_own_products, own))
        for own in (seen, weights)
    )
    return 0.0 if whole is None or paired is None else whole - paired


def _own_products(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the weighted sums of each subject's products with itself, but for those with noise."""
    sums = left.T * weights @ right
    return sums * (1 - np.eye(left.shape[1])) if left is right else sums


def _correlation(
    responses: list[Residuals],
    moments: Moments,
    method: str,
    products: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """Return the correlation of W that some products show; None if a response has none."""
    size, mesh = len(moments.nodes), responses[0].mesh
    diagonals = np.diag(moments.correlation).reshape(-1, size)
    blocks = np.zeros((len(responses), size, len(responses), size))
    for (p, one), (q, other) in itertools.combinations_with_replacement(enumerate(responses), 2):
        weights = products(one.weights, other.weights).clip(0)
        if not weights.any() or (p, q) not in moments.penalties:
            if p == q:
                return None
            continue
        folds, penalty = (
            (products(one.sums, other.sums)[None], weights[None]),
            moments.penalties[p, q],
        )
        bins = one.mesh.bins, other.mesh.bins
        surface = smooth_surface(*folds, bins, mesh.n_splines, mesh.nodes, penalty).values
        if p == q:
            surface = (surface + surface.T) / 2
        if method == "exact":
            surface = inverted(surface, one, other, diagonals[p], diagonals[q])
        blocks[p, :, q], blocks[q, :, p] = surface, surface.T
    return blocks.reshape(moments.correlation.shape)
