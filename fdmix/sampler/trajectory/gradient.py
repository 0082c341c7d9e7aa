"""The priors' terms in the log posterior, and the gradient by the shared parameters."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import inner, invert, outer, packed
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.centre import write_part
from fdmix.sampler.priors.coefficients import add_gradients, beta_precision
from fdmix.sampler.priors.noise import GAP_LOG_SD
from fdmix.sampler.priors.wishart import prior_multiplier, row_df
from fdmix.sampler.trajectory.coordinates import (
    BY_ROOT,
    GRADIENT,
    POSITION,
    PRIOR_ROOT,
    RELATIVE,
    ROOT,
    offsets,
)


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
