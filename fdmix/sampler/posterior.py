"""The log posterior in non-centred coordinates, with W integrated out, and its gradient.

There alpha = L0 T z, where L0 is the Cholesky factor of Sigma0 and T is lower triangular. All but
z is one vector of *shared* parameters: beta, the log noise sds, the log gaps between cutpoints,
the hyperparameters, and T by rows.
"""

import math

import numpy as np

from fdmix.sampler.gibbs import beta_precision
from fdmix.sampler.hierarchy import prior_multiplier, row_df, write_part, write_prior_root
from fdmix.sampler.jit import inline, kernel
from fdmix.sampler.lanes import lanes, total
from fdmix.sampler.linalg import inner, invert, multiply, outer, packed, transform
from fdmix.sampler.probit import add_gradients
from fdmix.sampler.state import Chain, Scratch
from fdmix.sampler.structure import Structure
from fdmix.sampler.tiles import Tiles

GAP_LOG_SD = 1.5  # a priori each gap between cutpoints is lognormal around 1
POSITION, GRADIENT, SDS, CUTPOINTS = range(4)  # in scratch.vectors
PRIOR_ROOT, RELATIVE, ROOT, BY_ROOT = range(
    4
)  # L0, T, L0 T and the gradient by it, in scratch.matrices


@inline
def offsets(chain: Chain) -> tuple[int, int, int, int]:
    """Return where the log sds, the log gaps, the hyperparameters and T start."""
    sds = len(chain.beta)
    gaps = sds + len(chain.noise_variance)
    hyper = gaps + len(chain.cutpoints)
    return sds, gaps, hyper, hyper + len(chain.hyper)


@kernel
def enter(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Write the chain's place in the non-centred coordinates."""
    sds, gaps, hyper, relative = offsets(chain)
    x, matrices = scratch.vectors[POSITION], scratch.matrices
    for j in range(sds):
        x[j] = chain.beta[j]
    for p in range(len(tiles.kind)):
        x[sds + p] = math.log(chain.noise_variance[p]) / 2
        for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
            x[gaps + k] = math.log(chain.cutpoints[k] - chain.cutpoints[k - 1])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    write_prior_root(structure, chain.hyper, matrices[PRIOR_ROOT])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        invert(matrices[PRIOR_ROOT], matrices[3], start, stop)
        multiply(matrices[3], chain.root, matrices[RELATIVE], start, stop)
        invert(chain.root, matrices[3], start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                x[relative + packed(k) + j] = matrices[RELATIVE, k, j]
    transform(matrices[3], structure.block_start, chain.alpha, scratch.z)


@kernel
def leave(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Move the chain to the position last unpacked."""
    sds, _, hyper, _ = offsets(chain)
    for j in range(sds):
        chain.beta[j] = scratch.vectors[POSITION, j]
    for p in range(len(chain.noise_variance)):
        chain.noise_variance[p] = scratch.vectors[SDS, p] * scratch.vectors[SDS, p]
    for k in range(len(chain.cutpoints)):
        chain.cutpoints[k] = scratch.vectors[CUTPOINTS, k]
    for h in range(len(chain.hyper)):
        chain.hyper[h] = scratch.vectors[POSITION, hyper + h]
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            chain.root[k, j] = scratch.matrices[ROOT, k, j]
    for k in range(len(chain.alpha) * len(chain.root)):
        lanes(chain.alpha)[k] = lanes(scratch.alpha)[k]


@kernel
def unpack(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> float:
    """Work out the sds, cutpoints and roots at the position; return the log hyperprior."""
    sds, gaps, hyper, relative = offsets(chain)
    x, cutpoints, matrices = scratch.vectors[POSITION], scratch.vectors[CUTPOINTS], scratch.matrices
    for p in range(len(tiles.kind)):
        scratch.vectors[SDS, p] = math.exp(x[sds + p])
        for k in range(tiles.first_cutpoint[p], tiles.first_cutpoint[p + 1]):
            is_first = k == tiles.first_cutpoint[p]
            cutpoints[k] = 0.0 if is_first else cutpoints[k - 1] + math.exp(x[gaps + k])
    for k in range(len(chain.root)):
        for j in range(k + 1):
            matrices[RELATIVE, k, j] = matrices[ROOT, k, j] = x[relative + packed(k) + j]
    if not structure.hierarchical:
        return 0.0
    log_prior = write_prior_root(structure, x[hyper:], matrices[PRIOR_ROOT])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        multiply(matrices[PRIOR_ROOT], matrices[RELATIVE], matrices[ROOT], start, stop)
    return log_prior


@kernel
def finish_coefficients(
    tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch
) -> float:
    """Write the gradient by beta, the sds and the gaps from the lanes' sums; return their terms."""
    sds, gaps, _, _ = offsets(chain)
    x, gradient, sums = (
        scratch.vectors[POSITION],
        scratch.vectors[GRADIENT],
        lanes(scratch.gradient_sums),
    )
    result = 0.0
    for j in range(sds):
        pull = beta_precision(structure, chain.smooth_sd, j) * x[j]
        gradient[j] = total(sums[j]) - pull
        result -= pull * x[j] / 2
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] >= 0:
            power = 2 * structure.noise_shape + tiles.n_points[p]
            squares = (2 * structure.noise_scale + tiles.leftover[p]) * math.exp(-2 * x[sds + p])
            gradient[sds + p] = total(sums[sds + p]) - power + squares
            result -= power * x[sds + p] + squares / 2
        above = 0.0  # a gap moves every cutpoint above it
        for k in range(gaps + tiles.first_cutpoint[p + 1] - 1, gaps + tiles.first_cutpoint[p], -1):
            above += total(sums[k])
            gradient[k] = above * math.exp(x[k]) - x[k] / GAP_LOG_SD**2
            result -= x[k] * x[k] / (2 * GAP_LOG_SD**2)
    return result


@kernel
def finish_covariance(structure: Structure, chain: Chain, scratch: Scratch) -> float:
    """Write the gradient by T and the hyperparameters from that by L0 T.

    Return T's log prior, with the terms of beta's that involve Sigma.
    """
    _, _, hyper, relative = offsets(chain)
    gradient, matrices = scratch.vectors[GRADIENT], scratch.matrices
    by_root, inverse, product, by_prior = matrices[BY_ROOT], matrices[4], matrices[5], matrices[6]
    result = add_gradients(structure, scratch.vectors[POSITION], matrices[ROOT], gradient, by_root)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        c = prior_multiplier(structure, block, chain.prior_df[block])
        # With U = T^-1, log p(T) = sum power log U[k, k] - c/2 sum U[k, j]^2 / weight[k, j].
        invert(matrices[RELATIVE], inverse, start, stop)
        across = 1 / chain.cross_weight[block]
        for k in range(start, stop):
            for j in range(start, k + 1):
                by_prior[k, j] = inverse[k, j] * (across if j < structure.part_start[k] else 1.0)
        outer(by_prior, inverse, product, start, stop)
        inner(inverse, product, by_prior, start, stop)
        for k in range(start, stop):
            power = row_df(structure, chain, block, k) + stop - start
            result += power * math.log(inverse[k, k]) - c * product[k, k] / 2
            by_prior[k, k] -= power * inverse[k, k] / c
        by_relative = by_root
        if structure.hierarchical:
            by_relative = product
            inner(matrices[PRIOR_ROOT], by_root, by_relative, start, stop)
            outer(by_root, matrices[RELATIVE], inverse, start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                gradient[relative + packed(k) + j] = by_relative[k, j] + c * by_prior[k, j]
    _differentiate_hyper(structure, scratch.vectors[POSITION, hyper:], matrices, gradient[hyper:])
    return result


@kernel
def _differentiate_hyper(
    structure: Structure, hyper: np.ndarray, matrices: np.ndarray, gradient: np.ndarray
) -> None:
    """Carry the gradient by L0, in `matrices[4]`, to the hyperparameters by finite differences."""
    step, nudged = 1e-6, matrices[5]
    for part in range(len(structure.parts)):
        first, log_prior = structure.first_hyper[part], write_part(structure, hyper, part, nudged)
        for h in range(first, structure.first_hyper[part + 1]):
            value = hyper[h]
            hyper[h] = value + step
            change = write_part(structure, hyper, part, nudged) - log_prior
            is_shape = structure.parts[part, 2] >= 0 and first < h <= first + 2  # moves the links
            for moved in range(part, len(structure.parts) if is_shape else part + 1):
                if moved > part:
                    if structure.links[moved, part] < 0:
                        continue
                    write_part(structure, hyper, moved, nudged)
                start, size = structure.parts[moved, 0], structure.parts[moved, 1]
                for k in range(start, start + size):
                    for j in range(structure.block_start[start], k + 1):
                        change += matrices[4, k, j] * (nudged[k, j] - matrices[PRIOR_ROOT, k, j])
            hyper[h] = value
            gradient[h] = change / step
