"""From the subjects' sums to the gradient by the shared parameters, with their priors."""

import math

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import inner, outer, packed
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.centre import differentiate_hyper
from fdmix.sampler.priors.coefficients import add_gradients, beta_precision
from fdmix.sampler.priors.noise import gap_log_prior, noise_posterior
from fdmix.sampler.priors.wishart import add_relative_log_prior, prior_multiplier
from fdmix.sampler.trajectory.coordinates import offsets


@kernel
def finish_coefficients(
    tiles: Tiles, structure: Structure, chain: Chain, path: Trajectory
) -> float:
    """Write `path.gradient` by beta, the sds and the gaps, from `path.gradient_sums`.

    Return their log prior, with the terms that `log_likelihood` leaves out.
    """
    sds, gaps, _, _ = offsets(chain)
    x, gradient, sums = path.position, path.gradient, lanes(path.gradient_sums)
    result = 0.0
    for j in range(sds):
        pull = beta_precision(structure, chain.smooth_sd, j) * x[j]
        gradient[j] = total(sums[j]) - pull
        result -= pull * x[j] / 2
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] >= 0:
            shape, scale = noise_posterior(structure, tiles.n_points[p], tiles.leftover[p])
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
def finish_covariance(structure: Structure, chain: Chain, path: Trajectory) -> float:
    """Write `path.gradient` by T and the hyperparameters, from `path.by_root`.

    Return T's log prior, with the terms of beta's that involve Sigma.
    """
    _, _, hyper, relative = offsets(chain)
    x, gradient, by_root = path.position, path.gradient, path.by_root
    result = add_gradients(structure, x, path.root, gradient, by_root)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        result = add_relative_log_prior(structure, chain, path, block, result)
        by_relative, c = by_root, prior_multiplier(structure, block, chain.prior_df[block])
        if structure.hierarchical:
            by_relative = path.by_relative
            inner(path.prior_root, by_root, by_relative, start, stop)
            outer(by_root, path.relative, path.by_prior_root, start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                gradient[relative + packed(k) + j] = by_relative[k, j] + c * path.prior_pull[k, j]
    differentiate_hyper(
        structure, x[hyper:], path.prior_root, path.by_prior_root, path.product, gradient[hyper:]
    )
    return result
