"""Known truths for a continuous and a binary response on [0, 1], and the best possible predictor.

The latent values are mean(t) + loadings(t) @ z + noise, with standard normal z and noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from benchmarks import tables
from fdmix.data import generator

GRID = np.linspace(0, 1, 30)
RESPONSES = {"continuous": "gaussian", "binary": "binary"}


@dataclass(frozen=True)
class Truth:
    n_subjects: int
    mean: Callable  # t -> (response, *t.shape)
    loadings: Callable  # t -> (response, *t.shape, component)
    sparse: bool = False

    def marginal_mean(self):
        """Return E[Y] (response, t) on the grid."""
        mean, variance = self.mean(GRID), np.sum(self.loadings(GRID) ** 2, axis=-1)
        return np.stack([mean[0], ndtr(mean[1] / np.sqrt(1 + variance[1]))])

    def eigenfunctions(self, scale):
        """Return (component, response, t) on the grid, for the responses divided by `scale`."""
        weights = np.trapezoid(np.eye(len(GRID)), GRID)
        weighted = self.loadings(GRID) * np.sqrt(weights)[:, None] / scale[:, None, None]
        vectors = np.linalg.svd(np.vstack(weighted), full_matrices=False)[0]
        return vectors.T.reshape(-1, 2, len(GRID)) / np.sqrt(weights)

    def draw(self, n_subjects, rng):
        """Return a Dataset of subjects on the grid, or at 3 to 8 uniform locations each."""
        counts = rng.integers(3, 9, n_subjects) if self.sparse else np.full(n_subjects, len(GRID))
        subject = np.repeat(np.arange(n_subjects), counts)
        t = rng.random(len(subject)) if self.sparse else np.tile(GRID, n_subjects)
        t[[0, -1]] = 0, 1  # a fit then spans the grid and every new subject
        distinct, row = np.unique(t, return_inverse=True)
        loadings = self.loadings(distinct)[:, row]
        z = rng.standard_normal((n_subjects, loadings.shape[2]))
        latent = self.mean(t) + np.sum(loadings * z[subject], axis=2)
        latent += rng.standard_normal(latent.shape)
        table = {"subject": subject, "t": t, "continuous": latent[0], "binary": latent[1] > 0}
        return tables.dataset(pd.DataFrame(table), RESPONSES)

    def oracle(self, given, rng, sweeps=600, burn=100):
        """Return E[Y | the given cells] under the true parameters, on the cells of `given.y`.

        It is a Gibbs sampler of the binary latent values that averages exact conditional means.
        """
        y = given["y"].values
        t = np.nan_to_num(np.broadcast_to(given["t"].values, y[:, 0].shape))
        mean, loadings = np.hstack(self.mean(t)), np.concatenate(self.loadings(t), axis=1)
        y = y.reshape(mean.shape)
        seen = ~np.isnan(y)
        is_binary = np.arange(y.shape[1]) >= t.shape[1]
        used = loadings * seen[..., None]
        factor = np.linalg.cholesky(np.eye(used.shape[2]) + used.mT @ used)
        spread = np.linalg.solve(factor, loadings.mT).mT  # Cov(curves | W) = spread spread'
        gain = spread @ spread.mT * seen[:, None]
        total_sd = np.sqrt(1 + np.sum(spread**2, axis=2))

        y = np.nan_to_num(y)
        sign, curves, total = np.where(y > 0, 1, -1), mean, 0
        for sweep in range(sweeps):
            truncated = curves - sign * ndtri((1 - rng.random(y.shape)) * ndtr(sign * curves))
            center = mean + _apply(gain, np.where(is_binary & seen, truncated, y) - mean)
            curves = center + _apply(spread, rng.standard_normal((len(y), spread.shape[2])))
            if sweep >= burn:
                total += np.where(is_binary, ndtr(center / total_sd), center)
        return given["y"].copy(data=(total / (sweeps - burn)).reshape(given["y"].shape))


def _apply(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def paper(n_subjects, cross_correlation):
    root = np.linalg.cholesky(generator.true_sigma(cross_correlation))
    halves = root.reshape(2, generator.N_BASIS, -1)

    def loadings(t):
        return np.einsum("p...k,pkc->p...c", generator.true_basis(t), halves)

    return Truth(n_subjects, generator.true_mean, loadings)


def _bump(t, center, width):
    return np.exp(-0.5 * ((t - center) / width) ** 2)


def _wavy_mean(t):
    return np.stack([np.sin(2 * np.pi * t) + _bump(t, 0.6, 0.1), 0.8 * np.cos(3 * np.pi * t) - 0.3])


def _rough_loadings(t):
    """Return Brownian motion; and its mirror image, with a sign that changes, plus narrow bumps."""
    t = t[..., None]
    frequency = (np.arange(24) + 0.5) * np.pi

    def brownian(t):
        return 2 * np.sqrt(2) * np.sin(frequency * t) / frequency

    centers = np.linspace(0, 1, 12)
    bumps = (0.3 + centers) * _bump(t, centers, 0.04)
    first = [brownian(t), 0 * bumps]
    second = [0.8 * np.cos(np.pi * t) * brownian(1 - t), bumps]
    return np.stack([np.concatenate(first, axis=-1), np.concatenate(second, axis=-1)])


def _low_rank_loadings(t):
    """Return a line that fans out with a late bump; and a wave tied to the slope and the bump."""
    zero, one = np.zeros_like(t), np.ones_like(t)
    first = [0.7 * one, 2.5 * t, 1.2 * _bump(t, 0.75, 0.12), zero]
    second = [zero, 1.2 * np.sin(2 * np.pi * t), -1.5 * _bump(t, 0.25, 0.15), 1.3 * (1 - t)]
    return np.stack([np.stack(first, axis=-1), np.stack(second, axis=-1)])


PAPER = {f"n = {n}, correlation {rho}": paper(n, rho) for rho in (0.8, 0) for n in (50, 250)}
TRUTHS = PAPER | {
    "rough, n = 100": Truth(100, _wavy_mean, _rough_loadings),
    "sparse, n = 200": Truth(200, _wavy_mean, _low_rank_loadings, sparse=True),
}


@dataclass(frozen=True)
class Sample:
    """Data to fit, and new subjects of whom half hide one response and half the other."""

    data: xr.Dataset
    given: xr.Dataset
    hidden: xr.DataArray

    @classmethod
    def draw(cls, name, replication, n_new):
        truth = TRUTHS[name]
        rng = np.random.default_rng([replication, *name.encode()])
        data, new = truth.draw(truth.n_subjects, rng), truth.draw(n_new, rng)
        hide = xr.DataArray(np.arange(n_new)[:, None] % 2 == [0, 1], dims=["subject", "response"])
        return cls(data, new.assign(y=new["y"].where(~hide)), new["y"].where(hide))

    def squared_error(self, estimate):
        """Return the MSPE and the Brier score."""
        return self._per_response((self.hidden - estimate) ** 2)

    def coverage(self, prediction):
        """Return the share of the hidden continuous values inside their prediction intervals."""
        inside = (prediction["obs_lower"] <= self.hidden) & (self.hidden <= prediction["obs_upper"])
        return self._per_response(inside.where(self.hidden.notnull()))[0]

    def _per_response(self, cells):
        return cells.mean([dim for dim in cells.dims if dim != "response"]).values


def oracle_error(name, replication, n_new):
    sample = Sample.draw(name, replication, n_new)
    estimate = TRUTHS[name].oracle(sample.given, np.random.default_rng(replication))
    return sample.squared_error(estimate)
