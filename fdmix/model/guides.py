"""Shapes from the data, of which Sigma0 has a learned share.

Sparse curves, or a few groups, cannot pay for a narrow shape that a stationary prior does not
expect. But subjects mostly differ in the peaks of their mean, and groups in the ways in which
their members do. A covariance is never its own guide, which would count its data twice.
"""

from dataclasses import replace

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.geometry import domains
from fdmix.model.functions import Functions
from fdmix.model.pilot import Pilot
from fdmix.model.scaling import rounded
from fdmix.priors import LEVELS, RANGES, matern_factors

_PEAKED = 0.01  # what a smooth mean must leave out, of the variance around the mean
_LEAST_SIZE, _COMPONENTS = 5, 3
_NODES = {False: 200, True: 30}
_PENALTIES = np.geomspace(1e-3, 1e4, 29)
_NOISE = 0.3  # of the variance, in smoothing a subject's curve


def guided(functions: Functions, pilot: Pilot, group: np.ndarray | None = None) -> Functions:
    """Return the subjects' functions with their guides; or a level's, given each one's `group`."""
    basis, domain = functions.basis, functions.domain
    if not isinstance(basis, FixedBasis) or basis.size < _LEAST_SIZE:
        return functions
    nodes = functions.nodes(_NODES[domains.is_plane(domain)])
    values = rounded(functions.basis_values(nodes))
    root = matern_factors(basis, domain if basis.cycle else domains.unit(domain))
    root, kinds = root[len(RANGES) // 3, len(LEVELS) // 4], []
    if pilot.missed_of_mean(pilot.n_smooth) > _PEAKED:
        mean = values @ _smoothed_mean(pilot, basis, root)
        trends = domains.polynomials(nodes, domain, 1 + len(domains.parts(domain)))
        peaks = [_less_baseline(mean, own) for own in (trends[:, :1], trends)]
        # Smoothing, and a probit's or a count's noise, make a peak look blunter than it is.
        height = abs(peaks[1]) / max(abs(peaks[1]).max(), 1e-300)
        peaks += [peaks[1] * height, peaks[1] * height**3]
        kinds.append(np.linalg.lstsq(values, np.transpose(peaks), 1e-4)[0].T)
    if group is not None:
        kinds.append(_components_within(pilot, basis, root, group, values))
    sizes = [np.sqrt(np.square(values @ own.T).sum() / len(nodes)) for own in kinds]
    kinds = [own / size for own, size in zip(kinds, sizes, strict=True) if size > 1e-9]
    guides = np.round(np.vstack(kinds) / np.sqrt(len(kinds)), 6) + 0.0 if kinds else None
    return replace(functions, guides=guides)


def _smoothed_mean(pilot: Pilot, basis: FixedBasis, root: np.ndarray) -> np.ndarray:
    """Return the average curve's coefficients, with the Matern penalty that is most likely."""
    design = pilot.within(pilot.design(basis))
    own, others = design[:, : basis.size] @ root, design[:, basis.size :]
    both = np.column_stack([own, pilot.within(pilot.values[:, None])])
    products = both.T @ both
    products -= both.T @ others @ np.linalg.lstsq(others.T @ others, others.T @ both, 1e-10)[0]
    gains, vectors = np.linalg.eigh(products[:-1, :-1])
    sums, gains = products[-1, :-1] @ vectors, gains.clip(0) + _PENALTIES[:, None]
    left = (products[-1, -1] - np.sum(sums**2 / gains, axis=1)).clip(1e-12)
    costs = len(design) * np.log(left) + np.log(gains / _PENALTIES[:, None]).sum(axis=1)
    return root @ vectors @ (sums / gains[np.argmin(costs)])


def _less_baseline(curve: np.ndarray, trends: np.ndarray) -> np.ndarray:
    """Return what a curve leaves after the trend that it hugs, which a peak does not lift.

    The weights go from least squares through least absolute deviations to ignoring what is far.
    """
    left = curve
    for power in np.linspace(0, 0.9, 40):
        weights = (abs(left) + 0.01 * curve.std() + 1e-12) ** -power
        left = curve - trends @ np.linalg.lstsq(trends * weights[:, None], curve * weights)[0]
    return left


def _components_within(
    pilot: Pilot, basis: FixedBasis, root: np.ndarray, group: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the first components (component, function) within groups, times their variances."""
    residuals = pilot.residuals(basis.size)
    grams, sums = pilot.by_subject(pilot.evaluate(basis) @ root, residuals)
    curves = np.linalg.solve(grams + _NOISE * np.eye(basis.size), sums[..., None])[..., 0] @ root.T
    _, own, counts = np.unique(group[pilot.cells.subject[pilot.starts]], False, True, True)
    curves -= (np.array([np.bincount(own, x) for x in curves.T]) / counts).T[own]
    _, sizes, weights = np.linalg.svd(np.linalg.qr(values, "r") @ curves.T, full_matrices=False)
    first = (weights @ curves * sizes[:, None])[:_COMPONENTS]
    return first * np.sign(first[np.arange(len(first)), abs(first).argmax(axis=1)])[:, None]
