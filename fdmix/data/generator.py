"""The paper's simulation design, and the truth behind it for tests and benchmarks."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fdmix.data.dataset import response_coords
from fdmix.families import Binary, Gaussian
from fdmix.specs import choice, finite, whole
from fdmix.tables.sizes import check_cells

BETA = np.array([[-0.64, 4.0, -4.0], [0.97, -6.0, 6.0]])  # (response, power of t)
N_BASIS = 7
_ORDERS = np.arange(N_BASIS)
_FREQUENCIES = 2 * np.pi * (_ORDERS + 1) / N_BASIS
_AUTOCORRELATION = 0.5 ** np.abs(_ORDERS[:, None] - _ORDERS)
_BLOCK = 50_000  # cells made at a time, which bounds the working memory


def true_mean(t: ArrayLike) -> np.ndarray:
    """Return the latent means, (response, *t.shape)."""
    return np.polynomial.polynomial.polyval(np.asarray(t, dtype=float), BETA.T)


def true_basis(t: ArrayLike) -> np.ndarray:
    """Return sin and cos of w (t + w) for w = 2 pi k / 7, (response, *t.shape, k)."""
    angle = _FREQUENCIES * (np.asarray(t, dtype=float)[..., None] + _FREQUENCIES)
    return np.stack([np.sin(angle), np.cos(angle)])


def true_sigma(cross_correlation: float) -> np.ndarray:
    """Return the covariance of a subject's 14 coefficients, the continuous response's first."""
    return np.kron([[1, cross_correlation], [cross_correlation, 1]], _AUTOCORRELATION)


def true_covariance(t: ArrayLike, cross_correlation: float) -> np.ndarray:
    """Return the latent curves' covariance without noise, (response, t, response2, t2)."""
    basis = true_basis(t)
    sigma = true_sigma(cross_correlation).reshape(2, N_BASIS, 2, N_BASIS)
    return np.einsum("psk,pkql,qtl->psqt", basis, sigma, basis, optimize=True)


def true_marginal_mean(t: ArrayLike) -> np.ndarray:
    """Return E[Y(t)], the paper's omega, (response, *t.shape)."""
    mean, basis = true_mean(t), true_basis(t)[1]
    variance = 1 + (basis @ _AUTOCORRELATION * basis).sum(axis=-1)
    return np.stack([mean[0], ndtr(mean[1] / np.sqrt(variance))])


def simulate(
    n_subjects: int = 250,
    *,
    cross_correlation: float = 0.8,
    n_locations: int = 30,
    random_locations: bool = False,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
) -> xr.Dataset:
    """Draw a continuous and a binary response on [0, 1], as in the paper's simulation study.

    Each latent curve is a quadratic mean, plus seven sines (continuous) or cosines (binary) with
    AR(1) coefficients of correlation 1/2, plus noise of variance 1. The binary response is 1
    where its latent curve is positive.

    Parameters
    ----------
    n_subjects : int
    cross_correlation : float
        The correlation between the two responses' coefficients, from -1 to 1.
    n_locations : int
        Locations per subject.
    random_locations : bool
        Whether each subject has its own uniform locations, in place of one even grid.
    seed : int, Generator or SeedSequence, optional

    Returns
    -------
    Dataset
        ``y(subject, response, t)`` for the responses "continuous" and "binary"; with random
        locations, ``y(subject, response, obs)`` and ``t(subject, obs)``.
    """
    n_subjects = whole("n_subjects", n_subjects, 1)
    n_locations = whole("n_locations", n_locations, 1)
    rho = finite("cross_correlation", cross_correlation)
    if abs(rho) > 1:
        raise ValueError(f"cross_correlation must be from -1 to 1, not {cross_correlation!r}.")
    random_locations = choice("random_locations", random_locations, (False, True))
    check_cells(n_subjects, 2 + random_locations, n_locations)

    rng = np.random.default_rng(seed)
    alpha = rng.standard_normal((2, n_subjects, N_BASIS)) @ np.linalg.cholesky(_AUTOCORRELATION).T
    alpha[1] = rho * alpha[0] + np.sqrt(1 - rho**2) * alpha[1]
    y = rng.standard_normal((n_subjects, 2, n_locations))
    t = np.linspace(0, 1, n_locations)
    if random_locations:
        t = np.sort(rng.random((n_subjects, n_locations)), axis=1)
    step = max(_BLOCK // n_locations, 1)
    for start in range(0, n_subjects, step):
        block = slice(start, start + step)
        where = t[block] if random_locations else t[None]
        curves = true_mean(where) + (true_basis(where) @ alpha[:, block, :, None])[..., 0]
        y[block] += curves.swapaxes(0, 1)
    y[:, 1] = y[:, 1] > 0

    dims = ("subject", "obs") if random_locations else ("t",)
    coords = {
        "subject": ("subject", np.arange(n_subjects), {"long_name": "subject"}),
        "t": (dims, t, {"long_name": "t"}),
        **response_coords({"continuous": Gaussian(), "binary": Binary()}),
    }
    return xr.Dataset({"y": (("subject", "response", dims[-1]), y)}, coords)
