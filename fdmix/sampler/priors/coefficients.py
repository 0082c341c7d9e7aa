"""The normal prior of beta, and what ties a binary or ordinal response's to its latent variance.

The data of such a *probit* fix beta / sqrt(v), where v = 1 + K is the latent variance, averaged
over the observations. A prior of one width for every v would favour a large v by the factor
v^(p / 2), for p coefficients. So their prior precision gains G / v, where G is the mean of u u'
over `probit_sd` squared: about one observation's worth, on the population's scale.

Sigma is drawn as if beta's prior did not involve it, and `gibbs.covariance.confirm_sigma` makes up
for that.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.linalg import span
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure


@inline
def beta_precision(structure: Structure, smooth_sd: np.ndarray, j: int) -> float:
    """Return the prior precision of one coefficient."""
    term = structure.smooth_term[j]
    sd = structure.beta_sd if term < 0 else smooth_sd[term]
    return 1 / (sd * sd)


@kernel
def latent_variance(structure: Structure, probit: int, root: np.ndarray) -> float:
    """Return v, given the Cholesky factor of Sigma."""
    variance = 1.0
    for entry in range(structure.first_moment[probit], structure.first_moment[probit + 1]):
        k, j = structure.moment_row[entry], structure.moment_column[entry]
        covariance = 0.0
        for m in range(structure.block_start[k], j + 1):
            covariance += root[k, m] * root[j, m]
        variance += structure.moment[entry] * covariance
    return variance


@kernel
def probit_log_density(
    structure: Structure, probit: int, beta: np.ndarray, variance: float
) -> tuple[float, float]:
    """Return the terms of beta's log prior that involve v, and their derivative by v."""
    start, stop = structure.probit_start[probit], structure.probit_stop[probit]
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
    for probit in range(len(structure.probit_start)):
        variance = latent_variance(structure, probit, root)
        start, stop = structure.probit_start[probit], structure.probit_stop[probit]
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
    for probit in range(len(structure.probit_start)):
        variance = latent_variance(structure, probit, root)
        value, slope = probit_log_density(structure, probit, beta, variance)
        result += value
        start, stop = structure.probit_start[probit], structure.probit_stop[probit]
        for j in range(start, stop):
            for k in range(start, stop):
                by_beta[j] -= structure.probit_gram[j, k] * beta[k] / variance
        for entry in range(structure.first_moment[probit], structure.first_moment[probit + 1]):
            k, j = structure.moment_row[entry], structure.moment_column[entry]
            weight = slope * structure.moment[entry]
            for m in span(structure.block_start[k], j + 1):
                by_root[k, m] += weight * root[j, m]
                by_root[j, m] += weight * root[k, m]
    return result


def beta_curvature(structure: Structure, typical: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior precision of beta in two terms: its diagonal one, and every G / v."""
    probits = structure.probit_gram.copy()
    for probit, (start, stop) in enumerate(np.c_[structure.probit_start, structure.probit_stop]):
        probits[start:stop] /= latent_variance.py_func(structure, probit, typical.root)
    own = [beta_precision.py_func(structure, typical.smooth_sd, j) for j in range(len(probits))]
    return np.array(own), probits
