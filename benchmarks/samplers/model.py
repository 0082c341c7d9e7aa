"""One Gaussian and one binary response as plain arrays, and a chain of draws from their posterior.

    W[p, i] = design[i] @ beta[p] + basis[i] @ alpha[i, p] + noise,    alpha[i] ~ N(0, Sigma)

The priors are beta ~ N(0, BETA_SD^2), noise variance ~ IG(*NOISE) and Sigma ~ IW(M + 2, I).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

BETA_SD = 10.0
NOISE = (0.1, 0.1)


@dataclass(frozen=True)
class Model:
    """The data. `design` and `basis` have one subject where all subjects share them."""

    y: np.ndarray  # (response, subject, slot): Gaussian, then binary; NaN where missing
    design: np.ndarray  # (subject, slot, term)
    basis: np.ndarray  # (subject, slot, function)
    probe: np.ndarray  # (location, function): the basis where the covariance is compared

    @property
    def n_subjects(self):
        return self.y.shape[1]

    @property
    def n_functions(self):
        return self.basis.shape[2]

    @property
    def df(self):
        return 2 * self.n_functions + 2

    @cached_property
    def seen(self):
        return ~np.isnan(self.y)

    def products(self, left, right):
        """Return left' right over each subject's observed cells: (response, subject, a, b)."""
        return (self.seen[..., None] * left).mT @ right

    def patterns(self, responses):
        """Return the distinct Psi' Psi (pattern, response, a, b), and each subject's pattern."""
        grams = self.products(self.basis, self.basis)[responses].swapaxes(0, 1)
        distinct, pattern = np.unique(grams, axis=0, return_inverse=True)
        return distinct, pattern.ravel()


@dataclass(frozen=True)
class State:
    beta: np.ndarray  # (response, term)
    alpha: np.ndarray  # (subject, response, function)
    precision: np.ndarray  # (M, M), the inverse of Sigma
    noise_variance: float


@dataclass(frozen=True)
class Plan:
    """A chain stops once it has used `budget` CPU seconds and has `least` draws.

    A peer begins at the last of `states`, which are draws from the posterior.
    """

    budget: float
    tune: int = 300
    least: int = 50
    seed: int = 1
    states: tuple[State, ...] = ()


@dataclass(frozen=True)
class Chain:
    """Draws (draw, quantity), and CPU seconds. `seconds` includes warm-up and not compilation."""

    draws: np.ndarray
    seconds: float
    tune_seconds: float
    compile_seconds: float = 0.0


def quantities(beta, noise_variance, covariance):
    """Return (draw, quantity): beta, the noise variance and the distinct entries of K."""
    rows, columns = np.triu_indices(covariance.shape[1])
    return np.column_stack(
        [np.reshape(beta, (len(beta), -1)), noise_variance, covariance[:, rows, columns]]
    )


def from_precision(model, beta, noise_variance, precision):
    """Return `quantities` for draws of the inverse of Sigma."""
    probe = np.kron(np.eye(2), model.probe)
    return quantities(beta, noise_variance, probe @ np.linalg.inv(precision) @ probe.T)
