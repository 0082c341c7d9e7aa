"""The normal prior of beta, and what ties a binary or ordinal response's to its latent variance.

The data of such a *probit* fix beta / sqrt(v), where v = 1 + K is the latent variance of all
levels, averaged over the observations. A prior of one width for every v would favour a large v by
the factor v^(p / 2), for p coefficients. So their prior precision gains G / v, where G is the mean
of u u' over `probit_sd` squared: about one observation's worth, on the population's scale.

Sigma is drawn as if beta's prior did not involve it, and `gibbs.covariance.confirm_sigma` makes up
for that.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple, dot
from fdmix.sampler.machinery.matrices import add, multiply, n_lanes
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.views import lanes
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.ties import (
    add_shape_gradients,
    add_shape_precision,
    shape_curvature,
    write_covariance,
)
from fdmix.sampler.state.blocks import wipe
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.run import Run


@inline
def beta_precision(structure: Structure, smooth_sd: np.ndarray, j: int) -> float:
    """Return the prior precision of one coefficient; 0 for a shape of `priors.ties`."""
    term = structure.smooth_term[j]
    sd = structure.beta_sd if term < 0 else smooth_sd[term]
    return 1 / (sd * sd) if structure.ties.term_of[j] < 0 else 0.0


@kernel
def _own_variance(structure: Structure, probit: int, root: np.ndarray, out: np.ndarray) -> float:
    multiply(structure.moments[probit], root, out)
    return total(dot(lanes(out), lanes(root), n_lanes(out.size)))


@kernel
def latent_variance(structure: Structure, probit: int, root: np.ndarray, out: np.ndarray) -> float:
    """Return v, given a square root of Sigma, and write half of its derivative by that."""
    return structure.other_variance[probit] + _own_variance(structure, probit, root, out)


@part
def share_variance(run: Run, moving: bool) -> None:
    """Tell each stratum the others' variances; if they are `moving`, those of their paths."""
    for k in range(len(run.strata)):
        structure = run.strata[k].structure
        wipe(structure.ties.other)
        for probit in range(len(structure.other_variance)):
            structure.other_variance[probit] = 1.0
    for k in range(len(run.strata)):
        teller = run.strata[k]
        ties, root = teller.structure.ties, teller.path.root if moving else teller.chain.root
        write_covariance(ties, root)
        for j in range(len(run.strata)):
            if j != k:
                other = lanes(run.strata[j].structure.ties.other)
                add_multiple(other, 1.0, lanes(ties.own), n_lanes(ties.own.size))
        for probit in range(len(teller.structure.other_variance)):
            variance = _own_variance(teller.structure, probit, root, teller.path.work)
            for j in range(len(run.strata)):
                run.strata[j].structure.other_variance[probit] += variance * (j != k)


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
            squares += structure.probit_gram[j, k] * beta[k]
        squares *= beta[j] / variance
        added = structure.probit_eigenvalue[j] * structure.beta_sd * structure.beta_sd / variance
        value += (math.log(1 + added) - squares) / 2
        slope += (squares - added / (1 + added)) / (2 * variance)
    return value, slope


@kernel
def add_precision(
    structure: Structure, chain: Chain, work: np.ndarray, precision: np.ndarray
) -> None:
    """Add the prior to the upper triangle of beta's precision, after `write_covariance`."""
    for j in range(len(chain.beta)):
        precision[j, j] += beta_precision(structure, chain.smooth_sd, j)
    add_shape_precision(structure.ties, chain, precision)
    for probit in range(len(structure.probit_start)):
        variance = latent_variance(structure, probit, chain.root, work)
        start, stop = structure.probit_start[probit], structure.probit_stop[probit]
        for j in range(start, stop):
            for k in range(j, stop):
                precision[j, k] += structure.probit_gram[j, k] / variance


@kernel
def add_gradients(
    structure: Structure,
    owner: Chain,
    beta: np.ndarray,
    root: np.ndarray,
    work: np.ndarray,
    by_beta: np.ndarray,
    by_root: np.ndarray,
) -> float:
    """Add the derivatives of the terms of beta's log prior that involve Sigma; return the terms.

    `owner` is the subjects' chain. `by_beta` may be empty, where beta is held.
    """
    result = add_shape_gradients(structure.ties, owner, beta, root, work, by_beta, by_root)
    for probit in range(len(structure.probit_start)):
        variance = latent_variance(structure, probit, root, work)
        value, slope = probit_log_density(structure, probit, beta, variance)
        result += value
        start, stop = structure.probit_start[probit], structure.probit_stop[probit]
        for j in range(start, min(stop, len(by_beta))):
            pull = 0.0
            for k in range(start, stop):
                pull += structure.probit_gram[j, k] * beta[k]
            by_beta[j] -= pull / variance
        add(by_root, 2 * slope, work)
    return result


def beta_curvature(structure: Structure, typical: Chain) -> np.ndarray:
    """Return the prior precision of beta."""
    probits = structure.probit_gram[: len(typical.beta), : len(typical.beta)].copy()
    for probit, (start, stop) in enumerate(np.c_[structure.probit_start, structure.probit_stop]):
        moments = structure.moments[probit, :, : len(typical.root)]
        probits[start:stop] /= 1 + np.sum(moments @ typical.root * typical.root)
    own = [beta_precision.py_func(structure, typical.smooth_sd, j) for j in range(len(probits))]
    if len(probits):  # a level has no beta
        probits += shape_curvature(structure.ties, typical)[0]
    return np.diag(own) + probits
