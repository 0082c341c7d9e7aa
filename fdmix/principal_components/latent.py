"""The covariance of the latent curves, from smoothed products of residuals."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdmix.errors import warn
from fdmix.geometry.interpolation import interpolated
from fdmix.principal_components.normal import invert_series
from fdmix.principal_components.residuals import Residuals
from fdmix.principal_components.smoothing import N_FOLDS, Surface, smooth_surface

MAX_CORRELATION = 0.98  # with noise variance 1, a latent variance of 49
_MOST_VARIANCE = 2.0  # of the curves, over that of the values; more is not sampling error
_LEAST_FOR_VARIANCE = 8  # subjects in a bin
_LEAST_NOISE = 1e-6  # as a share of the variance


@dataclass(frozen=True)
class LatentCovariance:
    """An estimate in each response's own latent units, tabulated at nodes scaled to its domain.

    Attributes
    ----------
    nodes : array (node,)
    root : array (response, node, rank)
        The covariance of the curves is root root'.
    total_sd : array (response, node)
        Of W, noise included.
    noise_variance, scale : array (response,)
    """

    nodes: np.ndarray
    root: np.ndarray
    total_sd: np.ndarray
    noise_variance: np.ndarray
    scale: np.ndarray

    def root_at(self, positions: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Return each response's root (position, rank), at its own positions."""
        return [interpolated(self.nodes, *pair) for pair in zip(self.root, positions, strict=True)]


class Moments(NamedTuple):
    """An estimate that need not be positive semi-definite, with the fields of the above."""

    nodes: np.ndarray
    correlation: np.ndarray  # (response and node, response and node): K / (s s')
    total_sd: np.ndarray
    noise_variance: np.ndarray
    scale: np.ndarray
    penalties: dict[tuple[int, int], float]  # of each pair of responses that has products
    weights: np.ndarray  # (response, node): in integrals

    def nearest(self, correlation: np.ndarray) -> LatentCovariance:
        """Return the closest covariance to a surface, with the responses on their common scale."""
        weight = np.sqrt(self.weights) / self.scale[:, None]
        factor = (weight * self.total_sd).ravel()
        values, vectors = np.linalg.eigh(correlation * np.outer(factor, factor))
        positive = values > max(1e-10 * values[-1], 1e-20)
        root = (vectors[:, positive] * np.sqrt(values[positive])).reshape(*weight.shape, -1)
        return LatentCovariance(self.nodes, root / weight[..., None], *self[2:5])


def estimate(moments: Moments) -> LatentCovariance:
    """Return the latent covariance."""
    latent = moments.nearest(moments.correlation)
    if not latent.root.size:
        raise ValueError(
            "The estimated covariance has no positive eigenvalue: beyond noise, the subjects' "
            "curves do not differ. Check `subject`, or fit with basis=fdmix.BSpline()."
        )
    return latent


def inverted(
    surface: np.ndarray, one: Residuals, other: Residuals, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Return the correlation of W behind smoothed products, given the responses' diagonals."""
    if one.family.exact or other.family.exact:  # the sum has one term
        return surface
    return invert_series(_series(one, other), surface, _largest(left, right))


def moments_of(responses: list[Residuals], method: str) -> Moments:
    """Return the moments by the exact inversion, or by the paper's linearisation."""
    exact = method == "exact"
    pairs = itertools.combinations_with_replacement(enumerate(responses), 2)
    products = {(p, q): _products(one, other) for (p, one), (q, other) in pairs}
    own = (_auto(response, products[p, p], exact) for p, response in enumerate(responses))
    autos, sds, noise = zip(*own, strict=True)
    blocks = {(p, p): surface for p, surface in enumerate(autos)}
    diagonals = [np.diag(surface) for surface in autos]
    for (p, one), (q, other) in itertools.combinations(enumerate(responses), 2):
        surface = _cross(one, other, products[p, q])
        if exact:
            surface = inverted(surface, one, other, diagonals[p], diagonals[q])
        blocks[p, q], blocks[q, p] = surface, surface.T
    order = range(len(responses))
    correlation = np.block([[blocks[p, q] for q in order] for p in order])
    scale = np.array([_scale(response) for response in responses])
    penalties = {pair: surface.penalty for pair, surface in products.items() if surface}
    nodes, weights = responses[0].mesh.nodes, np.array([x.mesh.weights for x in responses])
    return Moments(nodes, correlation, np.array(sds), np.array(noise), scale, penalties, weights)


def _products(one: Residuals, other: Residuals) -> Surface | None:
    """Smooth f f' / (a_1 b_1), the correlation of W to first order, if there are enough pairs."""
    folds = [slice(k, None, N_FOLDS) for k in range(N_FOLDS)]
    sums = np.array([one.sums[fold].T @ other.sums[fold] for fold in folds])
    weights = np.array([one.weights[fold].T @ other.weights[fold] for fold in folds])
    mesh, counts = one.mesh, one.source.counts * other.source.counts
    ceiling = None
    if one is other:  # an observation's product with itself holds noise; a replicate's does not
        identity = np.eye(len(mesh.bins))
        sums -= one.own_sums[..., None] * identity
        weights = np.maximum(weights - one.own_weights[..., None] * identity, 0)
        counts = counts - one.source.counts
        squares, sizes = one.own_sums.sum(axis=0), one.own_weights.sum(axis=0)
        variances = squares / np.maximum(sizes, 1e-300)
        ceiling = _MOST_VARIANCE * np.maximum(variances, squares.sum() / sizes.sum())
        ceiling[np.count_nonzero(one.weights, axis=0) < _LEAST_FOR_VARIANCE] = np.inf
    n_subjects = np.count_nonzero(counts)
    if n_subjects < 2:
        return None
    sums *= n_subjects / (n_subjects - 1)  # the mean was estimated
    bins = mesh.bins, other.mesh.bins
    return smooth_surface(sums, weights, bins, mesh.n_splines, mesh.nodes, ceiling=ceiling)


def _cross(one: Residuals, other: Residuals, products: Surface | None) -> np.ndarray:
    if products:
        return products.values
    warn(
        f"Fewer than 2 subjects have both {one.source.response!r} and {other.source.response!r}, "
        "so their cross-covariance is set to 0."
    )
    return np.zeros((len(one.mesh.nodes),) * 2)


def _auto(
    response: Residuals, products: Surface | None, exact: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return r(t, t'), the standard deviation s(t) of W, and the noise variance; K = r s s'."""
    family, name = response.family, response.source.response
    if products is None:
        raise ValueError(
            f"Fewer than 2 subjects have two observations of {name!r}, so its curves cannot be "
            "told from noise. Check `subject`, or leave the response out."
        )
    surface = (products.values + products.values.T) / 2
    sd = response.marginal.sd(response.mesh.nodes) if family.free_noise else np.ones(len(surface))
    if family.exact or not exact:
        return surface, sd, _noise_variance(response, products.sharp_diagonal)
    series = _series(response, response)
    targets = np.array([np.diag(surface), products.sharp_diagonal])
    diagonal, sharp = invert_series(series.diagonal(0, 1, 2)[:, None], targets, 1.0)
    if not family.free_noise:
        # With noise variance 1, r(t, t) = K / (K + 1). Near 1 that magnifies any error in r.
        steady = products.averaging @ np.maximum(diagonal, 0)
        sd = 1 / np.sqrt(1 - np.minimum(steady, MAX_CORRELATION))
        diagonal = np.minimum(diagonal, MAX_CORRELATION)
        if share := np.mean(steady > MAX_CORRELATION):
            warn(
                f"Response {name!r} barely changes between nearby locations over {share:.0%} of "
                f"the range of t. The cap of {MAX_CORRELATION} on its latent correlation binds "
                "there, so trust the shape of its covariance more than the size."
            )
    surface = invert_series(series, surface, _largest(diagonal, diagonal))
    return surface, sd, _noise_variance(response, sharp)


def _largest(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the Cauchy-Schwarz bound on a surface whose auto-covariances have these diagonals."""
    return np.sqrt(np.outer(np.maximum(left, 0), np.maximum(right, 0)))


def _series(one: Residuals, other: Residuals) -> np.ndarray:
    """Return the subjects' average of a_k b_k over that of a_1 b_1, (term, node, node)."""
    subjects = max(one.typical, other.typical, key=len)
    a = one.hermite(subjects)
    b = a if one is other else other.hermite(subjects)
    series = a.transpose(0, 2, 1) @ b
    series[0] += 1e-100  # where a response is certain, all coefficients vanish
    return series / series[0]


def _noise_variance(response: Residuals, diagonal: np.ndarray) -> float:
    """Return the variance of W less that of the curves, averaged over the informative data."""
    if not response.family.free_noise:
        return 1.0
    bins, weights = response.mesh.bins, response.weights.sum(axis=0)
    variance = response.marginal.sd(bins) ** 2
    total = response.own_sums.sum() / weights.sum() if response.family.exact else 1.0
    n_subjects = np.count_nonzero(response.source.counts)
    total *= n_subjects / (n_subjects - 1)
    share = total - interpolated(response.mesh.nodes, diagonal, bins)
    return float(
        max(weights @ (variance * share), _LEAST_NOISE * weights @ variance) / weights.sum()
    )


def _scale(response: Residuals) -> float:
    """Return the standard deviation of W without regard to t, or 1 where the noise is fixed."""
    if response.family.exact:
        return response.source.sd
    if not response.family.free_noise:
        return 1.0
    sample, marginal = response.source.sample, response.marginal
    between = marginal.mean(sample.table, sample.position).var()
    return float(np.sqrt(between + np.mean(marginal.sd(sample.position) ** 2)))
