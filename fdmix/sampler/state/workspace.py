"""The working memory of the steps for what is shared. Nothing in it outlives a sweep.

Each array names the function that writes it for others to read. The rest are temporary.
Square matrices are padded, as `machinery.matrices` needs.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded, padded_zeros, square
from fdmix.sampler.machinery.products import whole_panels
from fdmix.sampler.machinery.views import (
    Indices,
    LaneMatrix,
    LaneVector,
    Matrix,
    RoughLaneMatrix,
    RoughMatrix,
    RoughVector,
    Vector,
)
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.state.chain import Chain


class Centre(NamedTuple):
    """The Cholesky factor of Sigma0 as a product, from `priors.centre`. All are (basis, basis)."""

    shapes: Matrix  # F: each part's own factor
    mixing: Matrix  # N: the identity, and the slopes on earlier parts
    root: Matrix  # L0 = F N


class Scratch(NamedTuple):
    """For the Gibbs steps."""

    work: Matrix  # (basis, basis)
    sigma_inverse: Matrix  # (basis, basis): from `integrate_nest`
    factors: LaneMatrix  # (layout, packed triangle): of alpha's precision, from `integrate_nest`
    # Beta given W:
    other_beta: Vector  # (coefficient,)
    other_family: Vector  # (entry,)
    term_place: Indices  # (coefficient,): among those of one smooth term, or -1
    term_likelihood: Matrix  # as `beta_likelihood`, for those
    beta_likelihood: Matrix  # (coefficient + 1, coefficient + 1): from `update_mean`
    beta_factor: Matrix  # (coefficient + 1, coefficient + 1)
    # Sigma given alpha:
    squares: Matrix  # (basis, basis): the upper triangle of alpha alpha', from `draw_curves`
    centre: Centre  # from `draw_hyper`
    scale_root: Matrix  # (basis, basis): of a part's posterior scale
    inverse_root: Matrix  # (basis, basis): of Sigma's Cholesky factor
    saved_hyper: Vector  # (hyperparameter,): from before one Metropolis step
    # The chain's, from `remember_sigma`:
    earlier_root: Matrix  # (basis, basis)
    earlier_hyper: Vector  # (hyperparameter,)
    earlier_df: Vector  # (block,)
    earlier_weight: Vector  # (block,)


class Trajectory(NamedTuple):
    """For the Hamiltonian move, whose `coordinates` explain the letters and the shared parameters.

    `by_x` is the log posterior's derivative by x. Sizes of the basis in single precision are
    rounded up to whole panels, and the shared parameters' to whole lanes.
    """

    position: Vector  # (shared,): from `enter`
    gradient: Vector  # (shared,): from `finish_coefficients` and `finish_covariance`
    momentum: Vector  # (shared,): along each direction of the metric
    speeds: Vector  # (shared,): a factor on each of those directions
    brakes: Vector  # (shared,): a factor up to 1 on each parameter, in the metric's order
    force: RoughVector  # (shared,): in the metric's order
    velocity: RoughVector  # (shared,): in the metric's order
    # The model at `position`, from `unpack`; the matrices are (basis, basis):
    family: Vector  # (entry,)
    centre: Centre
    sorter: Matrix  # O' F^-1
    turn: Matrix  # O'
    sorted_root: Matrix  # U^-1
    relative: Matrix  # the transpose of O U^-1
    bartlett: Matrix  # the transpose of T
    root: Matrix  # B
    rough_root: RoughMatrix  # B again
    rough_transpose: RoughMatrix  # and its transpose
    whitener: Matrix  # B^-1, from `enter`
    # The chain rule, with more of those:
    by_root: Matrix  # from the pass over the subjects
    by_prior_root: Matrix
    by_relative: Matrix  # by E, where O U^-1 becomes (I + E) O U^-1
    by_shapes: Matrix
    inverse: Matrix
    work: Matrix
    more_work: Matrix
    # For each subject:
    z: RoughLaneMatrix  # (tile, basis)
    z_momentum: RoughLaneMatrix  # (tile, basis)
    alpha: LaneMatrix  # (tile, basis): at the end
    gain: LaneVector  # (tile,): in the log density of its own z, momenta and data
    rough_alpha: RoughLaneMatrix  # (tile, basis): a level's, if the subjects move with it
    # At the start, from `weigh`:
    inherited: RoughLaneMatrix  # (tile, curve)
    first_curve: RoughLaneMatrix  # (tile, curve)
    first_pull: RoughLaneMatrix  # (tile, line): Psi' times the residuals of a given response
    first_squares: Vector  # (response,): the sum of their squares


BY_TILE = (
    *("z", "z_momentum", "alpha", "gain", "rough_alpha"),
    *("inherited", "first_curve", "first_pull"),
)


def centre_for(n_basis: int) -> Centre:
    """Allocate a centre, as the identity that it stays under a plain inverse Wishart."""
    return Centre(*(padded(np.eye(n_basis)) for _ in Centre._fields))


def factors_for(tiles: Tiles, n_basis: int) -> np.ndarray:
    """Allocate `Scratch.factors`."""
    return aligned_zeros(len(tiles.layouts.edges) - 1, packed.py_func(n_basis))


def scratch_for(tiles: Tiles, chain: Chain) -> Scratch:
    """Allocate one stratum's working memory for the Gibbs steps."""
    n_basis, n_beta = len(chain.root), len(chain.beta)
    squares = ("sigma_inverse", "squares", "work", "scale_root", "inverse_root", "earlier_root")
    return Scratch(
        **{name: square(n_basis) for name in squares},
        factors=factors_for(tiles, n_basis),
        other_beta=np.zeros(tiles.n_beta),
        other_family=np.zeros(len(chain.family)),
        term_place=np.zeros(n_beta, np.int64),
        term_likelihood=square(n_beta + 1),
        beta_likelihood=square(n_beta + 1),
        beta_factor=square(n_beta + 1),
        centre=centre_for(n_basis),
        saved_hyper=np.zeros(len(chain.hyper)),
        earlier_hyper=np.zeros(len(chain.hyper)),
        earlier_df=np.zeros(len(chain.prior_df)),
        earlier_weight=np.zeros(len(chain.prior_df)),
    )


def trajectory_for(tiles: Tiles, chain: Chain) -> Trajectory:
    """Allocate one stratum's working memory for the Hamiltonian move."""
    n_tiles, n_basis, _ = chain.alpha.shape
    size = whole_panels(n_basis)
    n_shared = len(chain.beta) + len(chain.family) + len(chain.hyper) + packed.py_func(n_basis)
    shared = ("position", "gradient", "momentum", "speeds", "brakes")
    squares = (
        *("sorter", "turn", "sorted_root", "relative", "bartlett", "root", "whitener", "by_root"),
        *("by_prior_root", "by_relative", "by_shapes", "inverse", "work", "more_work"),
    )
    rough = dict.fromkeys(["z", "z_momentum", "rough_alpha"], size)
    rough |= dict.fromkeys(["inherited", "first_curve"], tiles.width)
    rough["first_pull"] = len(tiles.grams.line_column)
    return Trajectory(
        **{name: padded_zeros(n_shared) for name in shared},
        force=padded_zeros(n_shared, dtype=np.float32),
        velocity=padded_zeros(n_shared, dtype=np.float32),
        family=chain.family.copy(),
        centre=centre_for(n_basis),
        **{name: square(n_basis) for name in squares},
        rough_root=padded_zeros(n_basis, n_basis, dtype=np.float32),
        rough_transpose=padded_zeros(n_basis, n_basis, dtype=np.float32),
        alpha=aligned_zeros(n_tiles, n_basis),
        gain=aligned_zeros(n_tiles),
        **{name: aligned_zeros(n_tiles, n, dtype=np.float32) for name, n in rough.items()},
        first_squares=np.zeros(len(tiles.kind)),
    )
