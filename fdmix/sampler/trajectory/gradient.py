"""From the subjects' sums to the gradient by the shared parameters, with their priors."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import flat, lanes, total
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import add, multiply, multiply_transposed, transpose
from fdmix.sampler.packing.rows import project_offsets
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.centre import differentiate_hyper
from fdmix.sampler.priors.coefficients import beta_precision
from fdmix.sampler.priors.noise import gap_log_prior, noise_posterior
from fdmix.sampler.priors.wishart import relative_log_prior
from fdmix.sampler.trajectory.coordinates import offsets


@kernel
def finish_coefficients(
    tiles: Tiles, structure: Structure, chain: Chain, path: Trajectory
) -> float:
    """Write `path.gradient` by beta, the sds and the gaps, from the `path....sums`.

    Return their log prior, with the terms that `log_likelihood` leaves out.
    """
    sds, gaps, _, _ = offsets(chain)
    x, gradient, sums = path.position, path.gradient, lanes(path.gradient_sums)
    result = 0.0
    for row in range(len(path.by_offsets)):
        path.by_offsets[row] = total(lanes(path.offset_sums)[row])
    for j in range(sds):
        pull = beta_precision(structure, chain.smooth_sd, j) * x[j]
        gradient[j] = total(sums[j]) + project_offsets(tiles, j, path.by_offsets) - pull
        result -= pull * x[j] / 2
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] >= 0:
            shape, scale = noise_posterior(structure, p, tiles.n_points[p], tiles.leftover[p])
            power, squares = 2 * shape, 2 * scale * math.exp(-2 * x[sds + p])
            gradient[sds + p] = total(sums[sds + p]) - power + squares
            result -= power * x[sds + p] + squares / 2
        above = 0.0  # a gap moves every cutpoint above it
        for k in range(gaps + tiles.first_cutpoint[p + 1] - 1, gaps + tiles.first_cutpoint[p], -1):
            above += total(sums[k])
            log_prior, slope = gap_log_prior(x[k])
            gradient[k] = above * math.exp(x[k]) + slope
            result += log_prior
    return result


@kernel
def _finish_hyper(structure: Structure, chain: Chain, path: Trajectory) -> None:
    """Write the gradient by the hyperparameters, which change L0 and, through F, turn O.

    It reads `path.by_prior_root`, and in `path.by_relative` the transposed gradient by O' dO.
    """
    hyper, centre, width = offsets(chain)[2], path.centre, path.work.shape[1]
    skew, by_turn = flat(path.work), flat(path.by_relative)
    for k in range(len(path.work)):
        for j in range(len(path.work)):
            skew[k * width + j] = (by_turn[k * width + j] - by_turn[j * width + k]) * (j > k)
    multiply(path.work, path.turn, path.more_work)
    multiply_transposed(path.sorter, path.more_work, path.by_shapes)
    transpose(centre.mixing, path.work)
    multiply(path.by_prior_root, path.work, path.more_work)
    add(path.by_shapes, np.float64(1), path.more_work)
    multiply_transposed(centre.shapes, path.by_prior_root, path.work)
    differentiate_hyper(
        structure, path.position[hyper:], centre, path.by_shapes, path.work, path.gradient[hyper:]
    )


@kernel
def finish_covariance(structure: Structure, chain: Chain, path: Trajectory) -> float:
    """Write `path.gradient` by U and the hyperparameters, from `path.by_root`.

    Return U's log prior.
    """
    first, x, gradient = offsets(chain)[3], path.position, path.gradient
    result = relative_log_prior(structure, chain, path)
    # From B back to L0 and O U^-1, and then into the sorted basis, transposed.
    multiply(path.by_root, path.relative, path.by_prior_root)
    multiply_transposed(path.centre.root, path.by_prior_root, path.work)
    add(path.by_relative, np.float64(1), path.work)
    multiply(path.turn, path.by_relative, path.work)
    transpose(path.work, path.more_work)
    multiply(path.turn, path.more_work, path.by_relative)
    multiply(path.by_relative, path.sorted_root, path.work)
    against, width = flat(path.work), path.work.shape[1]
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        for k in range(start, stop):
            own, power = first + packed(k), 2 * stop - start - k  # the Jacobian of T T' by U
            for j in range(start, k):
                flat(gradient)[own + j] = -against[j * width + k]
            gradient[own + k] = -against[k * width + k] / path.sorted_root[k, k] - power
            result -= power * x[own + k]
    if structure.hierarchical:
        _finish_hyper(structure, chain, path)
    return result
