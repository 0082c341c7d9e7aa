"""The log posterior for Hamiltonian samplers, written once for PyTensor and JAX.

In every form the inverse of Sigma is T T' with Bartlett's prior on the triangle T, beta is on an
orthogonalised design, and the Gaussian response enters through sufficient statistics.

- "centred" samples alpha plus the part of the mean that a subject's own curve can absorb.
- "non-centred" samples T' alpha, which is standard normal.
- "marginal" is centred, with the Gaussian response's half of alpha integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from benchmarks.samplers.model import BETA_SD, NOISE, from_precision

FORMS = ["centred", "non-centred", "marginal"]
KEPT = ["theta", "log_noise", "log_diagonal", "below"]
TREE_DEPTH = 8  # deeper trees in warm-up would use up a whole budget


@dataclass(frozen=True)
class Backend:
    numpy: ModuleType
    erfc: Callable
    cholesky: Callable
    solve_triangular: Callable


class Density:
    def __init__(self, model, form):
        self.model, self.form = model, form
        self.m = model.n_functions
        self.below = np.tril_indices(2 * self.m, -1)
        self.position = np.zeros((2 * self.m, 2 * self.m), dtype=int)
        self.position[self.below] = np.arange(len(self.below[0]))

        gram = model.products(model.design, model.design).sum(axis=(0, 1)) / model.seen.sum()
        self.whiten = np.linalg.inv(np.linalg.cholesky(gram))  # beta = theta @ whiten
        self.design = model.design @ self.whiten.T
        cross = model.products(model.basis, self.design)
        ridge = model.products(model.basis, model.basis) + np.eye(self.m)
        self.absorbed = [_shared(part) for part in np.linalg.solve(ridge, cross)]

        y = np.nan_to_num(model.y[0])[..., None]
        self.y_y = np.sum(y**2)
        self.design_y = model.products(self.design, y)[0].sum(axis=0)[:, 0]
        self.design_design = model.products(self.design, self.design)[0].sum(axis=0)
        self.basis_y = model.products(model.basis, y)[0, ..., 0]
        self.basis_design = _shared(cross[0])
        grams, self.pattern = model.patterns([0])
        self.grams = grams[:, 0]

    def parameters(self, state):
        """Return the parameters that correspond to a `State`."""
        theta = state.beta @ np.linalg.inv(self.whiten)
        root = np.linalg.cholesky(state.precision)
        if self.form == "non-centred":
            effects = state.alpha.reshape(-1, 2 * self.m) @ root
        else:
            halves = [state.alpha[:, p] + self.absorbed[p] @ theta[p] for p in (0, 1)]
            effects = halves[1] if self.form == "marginal" else np.hstack(halves)
        return {
            "theta": theta,
            "log_noise": np.log(state.noise_variance),
            "log_diagonal": np.log(np.diag(root)),
            "below": root[self.below],
            "effects": effects,
        }

    def draws(self, theta, log_noise, log_diagonal, below):
        """Return the compared quantities from draws of the `KEPT` parameters."""
        root = np.exp(log_diagonal)[:, None] * np.eye(2 * self.m)
        root[:, *self.below] = below
        return from_precision(self.model, theta @ self.whiten, np.exp(log_noise), root @ root.mT)

    def __call__(self, backend, theta, log_noise, log_diagonal, below, effects):
        xp, m = backend.numpy, self.m
        root = below[self.position] * np.tri(2 * m, k=-1) + xp.exp(log_diagonal) * np.eye(2 * m)
        weight = xp.exp(-log_noise)
        total = xp.sum((self.model.df - np.arange(2 * m)) * log_diagonal) - xp.sum(root**2) / 2
        total -= xp.sum(xp.dot(theta, self.whiten) ** 2) / (2 * BETA_SD**2)

        # With r = y - U beta for the Gaussian response: r' r, and Psi' r for each subject.
        squares = xp.dot(theta[0], xp.dot(self.design_design, theta[0]) - 2 * self.design_y)
        total -= (NOISE[0] + self.model.seen[0].sum() / 2) * log_noise
        total -= (NOISE[1] + (self.y_y + squares) / 2) * weight
        shift = weight * (self.basis_y - _apply(xp, self.basis_design, theta[0]))

        if self.form == "non-centred":
            alpha = xp.dot(effects, backend.solve_triangular(root, np.eye(2 * m), lower=True))
            total += self._gaussian(xp, alpha[:, :m], shift, weight) - xp.sum(effects**2) / 2
            return total + self._binary(backend, alpha[:, m:], theta[1])

        second = effects[:, -m:] - _apply(xp, self.absorbed[1], theta[1])
        whitened = xp.dot(second, root[m:])
        if self.form == "marginal":
            shift -= xp.dot(whitened[:, :m], root[:m, :m].T)
            total += self._integral(backend, root[:m, :m], shift, weight)
        else:
            first = effects[:, :m] - _apply(xp, self.absorbed[0], theta[0])
            whitened += xp.dot(first, root[:m])
            total += self._gaussian(xp, first, shift, weight)
        total += self.model.n_subjects * xp.sum(log_diagonal) - xp.sum(whitened**2) / 2
        return total + self._binary(backend, second, theta[1])

    def _gaussian(self, xp, alpha, shift, weight):
        return xp.sum(alpha * (shift - weight * self._by_pattern(xp, alpha, self.grams) / 2))

    def _integral(self, backend, root, shift, weight):
        """Return log of the integral of exp(shift' a - a' A a / 2) over a, summed over subjects."""
        xp, identity = backend.numpy, np.eye(self.m)
        factors = backend.cholesky(xp.dot(root, root.T) + weight * self.grams)
        inverses = backend.solve_triangular(factors, identity + 0 * self.grams, lower=True)
        half = self._by_pattern(xp, shift, xp.swapaxes(inverses, 1, 2))
        log_roots = xp.log(xp.sum(factors * identity, axis=2))
        return xp.sum(half**2) / 2 - xp.sum(np.bincount(self.pattern)[:, None] * log_roots)

    def _by_pattern(self, xp, rows, matrices):
        if len(self.grams) == 1:
            return xp.dot(rows, matrices[0])
        return xp.sum(rows[:, :, None] * matrices[self.pattern], axis=1)

    def _binary(self, backend, alpha, theta):
        xp, model = backend.numpy, self.model
        sign = np.nan_to_num(2 * model.y[1] - 1)  # 0 where missing, which adds a constant
        if len(model.basis) == 1:
            latent = xp.dot(alpha, model.basis[0].T) + _apply(xp, self.design, theta)
        else:
            cells = np.nonzero(model.seen[1])
            latent = xp.sum(alpha[cells[0]] * model.basis[cells], axis=1)
            latent, sign = latent + xp.dot(self.design[cells], theta), sign[cells]
        return xp.sum(xp.log(backend.erfc(latent * (-sign / np.sqrt(2)))))


def _shared(array):
    return array[:1] if np.allclose(array, array[0], rtol=1e-12, atol=1e-12) else array


def _apply(xp, matrices, vector):
    """Return matrices @ vector as one matrix-vector product."""
    return xp.dot(matrices.reshape(-1, matrices.shape[2]), vector).reshape(matrices.shape[:2])
