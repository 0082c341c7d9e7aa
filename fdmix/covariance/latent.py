"""The covariance of the latent curves, from smoothed products of residuals."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from fdmix.covariance.normal import invert_series
from fdmix.covariance.residuals import Residuals
from fdmix.covariance.smoothing import N_FOLDS, smooth_surface
from fdmix.errors import warn

MAX_CORRELATION = 0.98  # with noise variance 1, a latent variance of 49
_LEAST_NOISE = 1e-6  # as a share of the variance


@dataclass(frozen=True)
class LatentCovariance:
    """An estimate in each response's own latent units, tabulated at nodes in [0, 1].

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

    def root_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the root (response, position, rank)."""
        return CubicSpline(self.nodes, self.root, axis=1)(positions)


def estimate(responses: list[Residuals], method: str) -> LatentCovariance:
    """Return the latent covariance by the exact inversion, or by the paper's linearisation."""
    nodes = responses[0].mesh.nodes
    exact = method == "exact"
    blocks = {(p, p): _auto(response, exact) for p, response in enumerate(responses)}
    diagonals = [np.diag(blocks[p, p]) for p in range(len(responses))]
    for (p, one), (q, other) in itertools.combinations(enumerate(responses), 2):
        surface = _products(one, other)
        if exact:
            surface = _invert(one, other, surface, diagonals[p], diagonals[q])
        blocks[p, q], blocks[q, p] = surface, surface.T
    order = range(len(responses))
    correlation = np.block([[blocks[p, q] for q in order] for p in order])

    pairs = list(zip(responses, diagonals, strict=True))
    total_sd = np.array([_total_sd(response, diagonal, exact) for response, diagonal in pairs])
    noise = np.array([_noise_variance(response, diagonal) for response, diagonal in pairs])
    scale = np.array([_scale(response) for response in responses])

    # The nearest positive semi-definite surface, with the responses on their common scale.
    weight = np.sqrt(trapezoid_weights(nodes)) / scale[:, None]
    factor = (weight * total_sd).ravel()
    values, vectors = np.linalg.eigh(correlation * np.outer(factor, factor))
    positive = values > max(1e-10 * values[-1], 1e-20)
    if not positive.any():
        raise ValueError(
            "The estimated covariance has no positive eigenvalue: beyond noise, the subjects' "
            "curves do not differ. Check `subject`, or fit with basis=fdmix.BSpline()."
        )
    root = (vectors[:, positive] * np.sqrt(values[positive])).reshape(*weight.shape, -1)
    return LatentCovariance(nodes, root / weight[..., None], total_sd, noise, scale)


def trapezoid_weights(t: np.ndarray) -> np.ndarray:
    """Return the weights of the trapezoid rule on sorted locations."""
    half = np.diff(t) / 2
    return np.append(half, 0) + np.append(0, half)


def _products(one: Residuals, other: Residuals) -> np.ndarray:
    """Return the smooth of f f' / (a_1 b_1), which is the correlation of W to first order."""
    folds = [slice(k, None, N_FOLDS) for k in range(N_FOLDS)]
    sums = np.array([one.sums[fold].T @ other.sums[fold] for fold in folds])
    weights = np.array([one.weights[fold].T @ other.weights[fold] for fold in folds])
    mesh, counts = one.mesh, one.source.counts * other.source.counts
    if one is other:  # an observation's product with itself holds noise; a replicate's does not
        identity = np.eye(len(mesh.bins))
        sums -= one.own_sums[..., None] * identity
        weights = np.maximum(weights - one.own_weights[..., None] * identity, 0)
        counts = counts - one.source.counts
    n_subjects = np.count_nonzero(counts)
    if n_subjects >= 2:
        surface = smooth_surface(sums, weights, mesh.bins, mesh.n_splines, mesh.nodes)
        return surface * n_subjects / (n_subjects - 1)  # the mean was estimated
    if one is other:
        raise ValueError(
            f"Fewer than 2 subjects have two observations of {one.source.response!r}, so its "
            "curves cannot be told from noise. Check `subject`, or leave the response out."
        )
    warn(
        f"Fewer than 2 subjects have both {one.source.response!r} and {other.source.response!r}, "
        "so their cross-covariance is set to 0."
    )
    return np.zeros((len(mesh.nodes), len(mesh.nodes)))


def _auto(response: Residuals, exact: bool) -> np.ndarray:
    surface = _products(response, response)
    surface = (surface + surface.T) / 2
    if not exact or response.family.exact:
        return surface
    cap = 1.0 if response.family.free_noise else MAX_CORRELATION
    series = _series(response, response)
    diagonal = invert_series(series.diagonal(0, 1, 2), np.diag(surface), cap)
    capped = diagonal > MAX_CORRELATION - 1e-6
    if capped.any() and not response.family.free_noise:
        warn(
            f"Response {response.source.response!r} barely changes between nearby locations over "
            f"{capped.mean():.0%} of the range of t. Its latent correlation is capped at "
            f"{MAX_CORRELATION} there, so the size of its covariance is not to be trusted."
        )
    return invert_series(series, surface, _largest(diagonal, diagonal))


def _invert(
    one: Residuals, other: Residuals, surface: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    if one.family.exact or other.family.exact:  # Mehler's sum has one term
        return surface
    return invert_series(_series(one, other), surface, _largest(left, right))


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


def _total_sd(response: Residuals, diagonal: np.ndarray, exact: bool) -> np.ndarray:
    """Return s(t). With noise variance 1, r(t, t) = K / (K + 1), so s^2 = 1 / (1 - r(t, t))."""
    if response.family.free_noise:
        return response.marginal.sd(response.mesh.nodes)
    return 1 / np.sqrt(1 - np.maximum(diagonal, 0)) if exact else np.ones(len(diagonal))


def _noise_variance(response: Residuals, diagonal: np.ndarray) -> float:
    """Return the variance of W less that of the curves, averaged over the informative data."""
    if not response.family.free_noise:
        return 1.0
    bins, weights = response.mesh.bins, response.weights.sum(axis=0)
    variance = response.marginal.sd(bins) ** 2
    total = response.own_sums.sum() / weights.sum() if response.family.exact else 1.0
    n_subjects = np.count_nonzero(response.source.counts)
    total *= n_subjects / (n_subjects - 1)
    share = total - CubicSpline(response.mesh.nodes, diagonal)(bins)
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
