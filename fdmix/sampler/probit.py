"""The prior that ties the coefficients of a binary or ordinal response to its latent variance.

The data of such a response fix beta / sqrt(v), where v = 1 + K is the latent variance, averaged
over the observations. A prior of one width for every v would favour a large v by the factor
v^(p / 2), for p coefficients. So their prior precision gains G / v, where G is the mean of u u'
over `probit_sd` squared: about one observation's worth, on the population's scale.

Sigma is still drawn as if beta's prior did not involve it, and `confirm_sigma` makes up for that.
"""

import math

import numpy as np

from fdmix.sampler.jit import kernel
from fdmix.sampler.linalg import span
from fdmix.sampler.random import accepts
from fdmix.sampler.state import Chain, Scratch
from fdmix.sampler.structure import Structure


@kernel
def latent_variance(structure: Structure, probit: int, root: np.ndarray) -> float:
    """Return v, given the Cholesky factor of Sigma."""
    variance = 1.0
    for entry in range(structure.first_moment[probit], structure.first_moment[probit + 1]):
        k, j = structure.moment_position[entry, 0], structure.moment_position[entry, 1]
        covariance = 0.0
        for m in range(structure.block_start[k], j + 1):
            covariance += root[k, m] * root[j, m]
        variance += structure.moment[entry] * covariance
    return variance


@kernel
def _log_density(
    structure: Structure, probit: int, beta: np.ndarray, variance: float
) -> tuple[float, float]:
    """Return the terms of beta's log prior that involve v, and their derivative by v."""
    start, stop = structure.probit_span[probit, 0], structure.probit_span[probit, 1]
    value, slope = 0.0, 0.0
    for j in range(start, stop):
        squares = 0.0
        for k in range(start, stop):
            squares += beta[j] * structure.probit_gram[j, k] * beta[k] / variance
        added = structure.probit_eigenvalue[j] * structure.beta_sd * structure.beta_sd / variance
        value += (math.log(1 + added) - squares) / 2
        slope += (squares - added / (1 + added)) / (2 * variance)
    return value, slope


@kernel
def add_precision(structure: Structure, root: np.ndarray, precision: np.ndarray) -> None:
    """Add G / v to the lower triangle of beta's precision."""
    for probit in range(len(structure.probit_span)):
        variance = latent_variance(structure, probit, root)
        start, stop = structure.probit_span[probit, 0], structure.probit_span[probit, 1]
        for j in range(start, stop):
            for k in range(start, j + 1):
                precision[j, k] += structure.probit_gram[j, k] / variance


@kernel
def add_gradients(
    structure: Structure,
    beta: np.ndarray,
    root: np.ndarray,
    by_beta: np.ndarray,
    by_root: np.ndarray,
) -> float:
    """Add the derivatives of these terms of the log prior, and return the terms."""
    result = 0.0
    for probit in range(len(structure.probit_span)):
        variance = latent_variance(structure, probit, root)
        value, slope = _log_density(structure, probit, beta, variance)
        result += value
        start, stop = structure.probit_span[probit, 0], structure.probit_span[probit, 1]
        for j in range(start, stop):
            for k in range(start, stop):
                by_beta[j] -= structure.probit_gram[j, k] * beta[k] / variance
        for entry in range(structure.first_moment[probit], structure.first_moment[probit + 1]):
            k, j = structure.moment_position[entry, 0], structure.moment_position[entry, 1]
            weight = slope * structure.moment[entry]
            for m in span(structure.block_start[k], j + 1):
                by_root[k, m] += weight * root[j, m]
                by_root[j, m] += weight * root[k, m]
    return result


@kernel
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(source)):
        out[k] = source[k]


@kernel
def remember_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Keep Sigma and its hyperparameters in `scratch.earlier_...`, for `confirm_sigma`."""
    if len(structure.probit_span):
        _copy(chain.hyper, scratch.earlier_hyper)
        _copy(chain.prior_df, scratch.earlier_df)
        _copy(chain.cross_weight, scratch.earlier_weight)
        for k in range(len(chain.root)):
            _copy(chain.root[k], scratch.earlier_root[k])


@kernel
def confirm_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Treat the reversible updates since `remember_sigma` as a proposal, judged by beta's prior."""
    gain = 0.0
    for probit in range(len(structure.probit_span)):
        earlier = latent_variance(structure, probit, scratch.earlier_root)
        proposed = latent_variance(structure, probit, chain.root)
        gain += _log_density(structure, probit, chain.beta, proposed)[0]
        gain -= _log_density(structure, probit, chain.beta, earlier)[0]
    if len(structure.probit_span) and not accepts(chain.rng, gain):
        _copy(scratch.earlier_hyper, chain.hyper)
        _copy(scratch.earlier_df, chain.prior_df)
        _copy(scratch.earlier_weight, chain.cross_weight)
        for k in range(len(chain.root)):
            _copy(scratch.earlier_root[k], chain.root[k])
