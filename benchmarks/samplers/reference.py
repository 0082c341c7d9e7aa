"""The six Gibbs steps of Tidemann-Miller, Reich and Staicu in vectorised NumPy.

Step 6 subtracts the subject's curve from the residual, and counts one response's observations.
"""

import time

import numpy as np
from scipy import linalg, special

from benchmarks.samplers.model import BETA_SD, NOISE, Chain, State, from_precision


class Gibbs:
    def __init__(self, model, seed):
        self.model = model
        self.rng = np.random.default_rng(seed)
        self.mask = model.seen.astype(float)
        self.cells = np.flatnonzero(model.seen[1])
        self.sign = 2 * model.y[1].ravel()[self.cells] - 1
        self.design_gram = model.products(model.design, model.design).sum(axis=1)
        self.basis_gram, self.pattern = model.patterns([0, 1])
        self.size = 2 * model.n_functions
        self.below = np.tril_indices(self.size, -1)

        # Step 1: initial values.
        self.latent = np.nan_to_num(model.y).copy(order="C")
        self.fixed = np.zeros(model.y.shape)
        self.random = np.zeros(model.y.shape)
        self.precision = np.eye(self.size)
        self.weight = np.ones(2)  # 1 / tau^2 for each response

    def advance(self, sweeps):
        for _ in range(sweeps):
            self.update_latent()
            self.update_beta()
            self.update_alpha()
            self.update_precision()
            self.update_noise()
        return State(self.beta, self.alpha, self.precision, 1 / self.weight[0])

    def update_latent(self):
        """Draw plain normals, then redraw by inversion only those on the wrong side of 0."""
        mean = self.sign * (self.fixed[1] + self.random[1]).take(self.cells)
        value = mean + self.rng.standard_normal(len(mean))
        wrong = np.flatnonzero(value < 0)
        tail = (1 - self.rng.random(len(wrong))) * special.ndtr(mean[wrong])
        value[wrong] = mean[wrong] - special.ndtri(tail)
        self.latent[1].ravel()[self.cells] = self.sign * value

    def update_beta(self):
        design = self.model.design
        rows = design.reshape(-1, design.shape[2])
        residual = (self.latent - self.random) * self.mask
        if len(design) == 1:
            residual = residual.sum(axis=1)
        shift = self.weight[:, None] * (residual.reshape(2, -1) @ rows)
        prior = np.eye(rows.shape[1]) / BETA_SD**2
        precision = self.weight[:, None, None] * self.design_gram + prior
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal((*shift.shape, 1))
        self.beta = np.linalg.solve(precision, shift[..., None] + noise)[..., 0]
        self.fixed = (self.beta @ rows.T).reshape(2, *design.shape[:2])

    def update_alpha(self):
        basis, m = self.model.basis, self.model.n_functions
        residual = (self.latent - self.fixed) * self.mask
        shift = _times(residual, basis) * self.weight[:, None, None]
        precision = np.tile(self.precision, (len(self.basis_gram), 1, 1))
        precision[:, :m, :m] += self.weight[0] * self.basis_gram[:, 0]
        precision[:, m:, m:] += self.basis_gram[:, 1]
        alpha = self._normal(np.linalg.cholesky(precision), np.hstack(shift))
        self.alpha = alpha.reshape(-1, 2, m)
        self.random = _times(self.alpha.swapaxes(0, 1), basis.mT)

    def update_precision(self):
        """Draw from Wishart(df + N, (I + alpha' alpha)^-1) by Bartlett's decomposition."""
        alpha = self.alpha.reshape(-1, self.size)
        df = self.model.df + len(alpha)
        bartlett = np.diag(np.sqrt(self.rng.chisquare(df - np.arange(self.size))))
        bartlett[self.below] = self.rng.standard_normal(len(self.below[0]))
        root = _inverse(np.linalg.cholesky(np.eye(self.size) + alpha.T @ alpha)).T @ bartlett
        self.precision = root @ root.T

    def update_noise(self):
        residual = (self.latent[0] - self.fixed[0] - self.random[0]) * self.mask[0]
        shape = NOISE[0] + self.mask[0].sum() / 2
        self.weight[0] = self.rng.gamma(shape) / (NOISE[1] + np.vdot(residual, residual) / 2)

    def _normal(self, factors, shift):
        """Draw each subject from N(A^-1 shift, A^-1), given the factor of each pattern's A."""
        noise = self.rng.standard_normal(shift.shape)
        if len(factors) == 1:
            inverse = _inverse(factors[0])
            return (shift @ inverse.T + noise) @ inverse
        # Forward and back substitution, for all subjects at once.
        factor = factors.transpose(1, 2, 0).take(self.pattern, axis=2)
        x = shift.T.copy()
        for k in range(self.size):
            x[k] = (x[k] - np.einsum("ji,ji->i", factor[k, :k], x[:k])) / factor[k, k]
        x += noise.T
        for k in reversed(range(self.size)):
            x[k] = (x[k] - np.einsum("ji,ji->i", factor[k + 1 :, k], x[k + 1 :])) / factor[k, k]
        return x.T.copy()


def _inverse(lower):
    return linalg.lapack.dtrtri(lower, lower=True)[0]


def _times(rows, matrices):
    """Multiply rows (response, subject, a) by a shared matrix (1, a, b), or each by its own."""
    if len(matrices) == 1:
        return rows @ matrices[0]
    return (rows.swapaxes(0, 1) @ matrices).swapaxes(0, 1)


def states(model, n_states, thin=10):
    """Return every `thin`-th state of the second half of a chain."""
    gibbs = Gibbs(model, seed=0)
    return tuple(gibbs.advance(thin) for _ in range(2 * n_states))[n_states:]


def sample(model, form, plan):
    began = time.process_time()
    gibbs = Gibbs(model, plan.seed)
    gibbs.advance(plan.tune)
    tuned = time.process_time()
    kept = []
    while len(kept) < plan.least or time.process_time() - began < plan.budget:
        state = gibbs.advance(1)
        kept.append((state.beta, state.noise_variance, state.precision))
    seconds = time.process_time() - began
    draws = from_precision(model, *map(np.array, zip(*kept, strict=True)))
    return Chain(draws, seconds, tuned - began)
