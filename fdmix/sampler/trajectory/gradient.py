"""From the subjects' sums to the gradient by the shared parameters, with their priors."""

from fdmix.sampler.likelihoods.parameters import VARIANCE, finish_gradient
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import add, multiply, multiply_transposed, transpose
from fdmix.sampler.machinery.views import flat
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.centre import differentiate_hyper
from fdmix.sampler.priors.coefficients import beta_precision
from fdmix.sampler.priors.wishart import relative_log_prior
from fdmix.sampler.state.blocks import add_blocks
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.run import Stratum
from fdmix.sampler.state.workspace import Trajectory
from fdmix.sampler.trajectory.coordinates import starts


@kernel
def finish_coefficients(subjects: Stratum) -> float:
    """Write `path.gradient` by beta and the families, from the sums; return their log prior."""
    tiles, path, sums, n_beta = subjects.tiles, subjects.path, subjects.sums, subjects.tiles.n_beta
    x, gradient, given, result = path.position, path.gradient, subjects.tuning.metric.given, 0.0
    by_beta, by_family = add_blocks(sums.beta)[0], add_blocks(sums.family)
    for j in range(n_beta):
        pull = beta_precision(subjects.structure, subjects.chain.smooth_sd, j) * x[j]
        gradient[j] = by_beta[j] - pull
        result -= pull * x[j] / 2
    for p in range(len(given)):
        k = tiles.parameters.first[p]
        if given[p] and tiles.parameters.link[k] == VARIANCE:
            by_family[k] += path.first_squares[p] / path.family[k] - tiles.counts[p]
    return result + finish_gradient(tiles.parameters, x[n_beta:], by_family, gradient[n_beta:])


@kernel
def _finish_hyper(structure: Structure, chain: Chain, path: Trajectory) -> None:
    """Write the gradient by the hyperparameters, which change L0 and, through F, turn O.

    It reads `path.by_prior_root`, and in `path.by_relative` the transposed gradient by O' dO.
    """
    hyper, centre, width = starts(chain)[1], path.centre, path.work.shape[1]
    skew, by_turn = flat(path.work), flat(path.by_relative)
    for k in range(len(path.work)):
        for j in range(len(path.work)):
            skew[k * width + j] = (by_turn[k * width + j] - by_turn[j * width + k]) * (j > k)
    multiply(path.work, path.turn, path.more_work)
    multiply_transposed(path.sorter, path.more_work, path.by_shapes)
    transpose(centre.mixing, path.work)
    multiply(path.by_prior_root, path.work, path.more_work)
    add(path.by_shapes, 1.0, path.more_work)
    multiply_transposed(centre.shapes, path.by_prior_root, path.work)
    differentiate_hyper(
        structure, path.position[hyper:], centre, path.by_shapes, path.work, path.gradient[hyper:]
    )


@kernel
def finish_covariance(structure: Structure, chain: Chain, path: Trajectory) -> float:
    """Write `path.gradient` by U and the hyperparameters, from `path.by_root`.

    Return U's log prior.
    """
    first, x, gradient = starts(chain)[2], path.position, path.gradient
    result = relative_log_prior(structure, chain, path)
    # From B back to L0 and O U^-1, and then into the sorted basis, transposed.
    multiply(path.by_root, path.relative, path.by_prior_root)
    multiply_transposed(path.centre.root, path.by_prior_root, path.work)
    add(path.by_relative, 1.0, path.work)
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
