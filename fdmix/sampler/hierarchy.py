"""Sigma and its prior, IW(df, c Sigma0).

Under the hierarchical prior c = df - size - 1 and Sigma0 follows from the hyperparameters.
Under a plain inverse Wishart, c is its scale and Sigma0 is the identity.
"""

import math

import numpy as np

from fdmix.sampler.jit import entry, inline, kernel
from fdmix.sampler.lanes import lanes, total
from fdmix.sampler.linalg import add_multiple, clear, factorise, invert, multiply, outer, packed
from fdmix.sampler.random import accepts, gamma, normal
from fdmix.sampler.reference import by_reference
from fdmix.sampler.state import Chain, Scratch, Tuning
from fdmix.sampler.structure import Structure

# A priori, log(c - 1) is normal around the log of this multiple of the block's size.
DF_MULTIPLE, DF_LOG_SD = 4.0, 1.5


@inline
def prior_multiplier(structure: Structure, block: int, df: float) -> float:
    """Return c."""
    size = structure.first_basis[block + 1] - structure.first_basis[block]
    return df - size - 1 if structure.hierarchical else structure.scale


@inline
def _grid_position(logit: float, n_points: int) -> tuple[int, float, float]:
    """Return the cell of a grid, the position within it, and the log density of the logit."""
    share = 1 / (1 + math.exp(-min(max(-700.0, logit), 700.0)))
    cell = min(int(share * (n_points - 1)), n_points - 2)
    return cell, share * (n_points - 1) - cell, math.log(share * (1 - share))


@kernel
def write_part(structure: Structure, hyper: np.ndarray, part: int, out: np.ndarray) -> float:
    """Write one part's rows of Sigma0's Cholesky factor; return its hyperparameters' log prior."""
    start, size = structure.parts[part, 0], structure.parts[part, 1]
    table, n_partners = structure.parts[part, 2], structure.parts[part, 3]
    first, stop = structure.first_hyper[part], structure.first_hyper[part + 1]
    # The row of the correlation's Cholesky factor is (y, 1) over its length.
    length = 1.0
    for k in range(stop - n_partners, stop):
        length += hyper[k] * hyper[k]
    sd = math.exp(hyper[first])
    log_prior = hyper[first] - 2 * math.log(3 + sd * sd / (structure.scale * structure.scale))
    log_prior -= (structure.concentration + (structure.parts[part, 4] - 1) / 2) * math.log(length)
    r, s, u, v, factors = 0, 0, 0.0, 0.0, structure.factors
    if table >= 0:
        r, u, log_range = _grid_position(hyper[first + 1], factors.shape[0])
        s, v, log_level = _grid_position(hyper[first + 2], factors.shape[1])
        log_prior += log_range + log_level
    scale = sd / math.sqrt(length)
    for k in range(size):
        for j in range(structure.block_start[start], start):
            out[start + k, j] = 0.0
        for j in range(k + 1):
            value = 1.0 if j == k else 0.0
            if table >= 0:
                e = table + k * size + j
                value = (1 - u) * ((1 - v) * factors[r, s, e] + v * factors[r, s + 1, e])
                value += u * ((1 - v) * factors[r + 1, s, e] + v * factors[r + 1, s + 1, e])
            out[start + k, start + j] = scale * value
            for q in range(n_partners):
                slope = hyper[stop - n_partners + q]
                out[start + k, structure.partners[part, q] + j] = scale * value * slope
    return log_prior


@kernel
def write_prior_root(structure: Structure, hyper: np.ndarray, out: np.ndarray) -> float:
    """Write the blocks of Sigma0's Cholesky factor; return the hyperparameters' log prior."""
    for k in range(len(out)):
        for j in range(k + 1):
            out[k, j] = 1.0 if j == k else 0.0
    log_prior = 0.0
    for part in range(len(structure.parts)):
        log_prior += write_part(structure, hyper, part, out)
    return log_prior


@entry
def prior_root(structure: Structure, hyper: np.ndarray, out: np.ndarray) -> None:
    """Call `write_prior_root` from Python."""
    write_prior_root(by_reference(structure), hyper, out)


@kernel
def sum_squares(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Leave the blocks of the sum of alpha alpha' in `scratch.matrices[0]`."""
    n_basis, sums = len(chain.root), lanes(scratch.sums)
    clear(sums, packed(n_basis))
    for tile in range(len(chain.alpha)):
        alpha = lanes(chain.alpha) + tile * n_basis
        for k in range(n_basis):
            start = structure.block_start[k]
            add_multiple(sums + packed(k) + start, alpha[k], alpha + start, k + 1 - start)
    for k in range(n_basis):
        for j in range(k + 1):
            scratch.matrices[0, k, j] = total(sums[packed(k) + j])


@kernel
def _log_marginal(structure: Structure, chain: Chain, matrices: np.ndarray, block: int) -> float:
    """Return the log posterior of a block's hyperparameters given alpha, without Sigma.

    It leaves the Cholesky factor of Sigma's posterior scale in `matrices[2]`.
    """
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    squares, root, scale = matrices[0], matrices[1], matrices[2]
    df, n = chain.prior_df[block], structure.n_subjects
    c = prior_multiplier(structure, block, df)
    result = 0.0
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        result += write_part(structure, chain.hyper, part, root)
    outer(root, root, scale, start, stop)
    for k in range(start, stop):
        for j in range(start, k + 1):
            scale[k, j] = c * scale[k, j] + squares[k, j]
        result += df * math.log(math.sqrt(c) * root[k, k])
        result += math.lgamma((df + n - (k - start)) / 2) - math.lgamma((df - (k - start)) / 2)
    surprise = math.log((c - 1) / (DF_MULTIPLE * (stop - start))) / DF_LOG_SD
    return result - (df + n) * factorise(scale, start, stop) - surprise * surprise / 2


@kernel
def _shift_df(structure: Structure, chain: Chain, block: int, step: float) -> None:
    """Add `step` to log(c - 1), rescaling Sigma0 so that the mean of Sigma's inverse stays."""
    df = chain.prior_df[block]
    c = prior_multiplier(structure, block, df)
    change = (c - 1) * math.expm1(step)
    chain.prior_df[block] = df + change
    rescale = 0.5 * math.log((df + change) / df * c / (c + change))
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        chain.hyper[structure.first_hyper[part]] += rescale


@kernel
def draw_hyper(
    structure: Structure, chain: Chain, tuning: Tuning, scratch: Scratch, gain: float
) -> None:
    """Update each hyperparameter, then df, by Metropolis steps with Sigma integrated out."""
    if not structure.hierarchical:
        return
    saved = scratch.vectors[0]
    for block in range(len(chain.prior_df)):
        first = structure.first_hyper[structure.first_part[block]]
        stop = structure.first_hyper[structure.first_part[block + 1]]
        current = _log_marginal(structure, chain, scratch.matrices, block)
        for turn in range(first, stop + 3):
            k = turn if turn < stop else len(chain.hyper) + block
            step, df = tuning.hyper_step[k] * normal(chain.rng), chain.prior_df[block]
            for j in range(first, stop):
                saved[j] = chain.hyper[j]
            if turn < stop:
                chain.hyper[k] += step
            else:
                _shift_df(structure, chain, block, step)
            proposed = _log_marginal(structure, chain, scratch.matrices, block)
            accepted = accepts(chain.rng, proposed - current)
            if accepted:
                current = proposed
            else:
                chain.prior_df[block] = df
                for j in range(first, stop):
                    chain.hyper[j] = saved[j]
            tuning.hyper_step[k] *= math.exp(gain * (accepted - 0.44))


@kernel
def draw_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw each block of Sigma from its inverse Wishart, the paper's step 5, as Bartlett did."""
    scale, bartlett, inverse = scratch.matrices[2], scratch.matrices[3], scratch.matrices[4]
    write_prior_root(structure, chain.hyper, scratch.matrices[1])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        _log_marginal(structure, chain, scratch.matrices, block)
        df = chain.prior_df[block] + structure.n_subjects
        for k in range(start, stop):
            for j in range(start, k):
                bartlett[k, j] = normal(chain.rng)
            bartlett[k, k] = math.sqrt(2 * gamma(chain.rng, (df - (stop - 1 - k)) / 2))
        invert(bartlett, inverse, start, stop)
        multiply(scale, inverse, chain.root, start, stop)
