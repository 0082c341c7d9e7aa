"""Working memory, so that no sweep allocates. Nothing in it outlives a sweep.

Each array names the function that writes it for others to read. The rest are temporary.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.products import triangle_size, whole_panels
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles


class Scratch(NamedTuple):
    """For the Gibbs steps. A subject has the design U, the basis Psi and the noise precision P."""

    latent: np.ndarray  # (slot, lane): W, from `draw_latent`
    # One tile at a time:
    coefficients: np.ndarray  # (coefficient + basis, lane): what the rows multiply
    row: np.ndarray  # (most rows of a response, lane): a mean, residual or weight for each
    projection: np.ndarray  # (coefficient + basis, lane): from `project_residuals`
    normals: np.ndarray  # (basis, lane)
    residual_squares: np.ndarray  # (response,): summed over the tiles
    # Alpha given W:
    sigma_inverse: np.ndarray  # (basis, basis): from `invert_sigma`
    gram: np.ndarray  # (packed triangle of coefficient + basis, lane): (U, Psi)' P (U, Psi)
    cross: np.ndarray  # (coefficient, basis, lane): U' P Psi, from `factorise_layout`
    factors: np.ndarray  # (layout, packed triangle, lane): from `factorise_layout`
    evidence: np.ndarray  # (tile, basis, lane): from `project_subjects`
    # Beta given W:
    beta_sums: np.ndarray  # (packed triangle of coefficient + 1, lane)
    beta_likelihood: np.ndarray  # (coefficient + 1, coefficient + 1): from `integrate_alpha`
    beta_factor: np.ndarray  # (coefficient + 1, coefficient + 1)
    # Sigma given alpha:
    square_sums: np.ndarray  # (packed triangle, lane)
    squares: np.ndarray  # (basis, basis): from `sum_squares`
    prior_root: np.ndarray  # (basis, basis): L0, from `draw_hyper`
    scale_root: np.ndarray  # (basis, basis): of a part's posterior scale
    inverse_root: np.ndarray  # (basis, basis): of Sigma's Cholesky factor
    saved_hyper: np.ndarray  # (hyperparameter,): from before one Metropolis step
    # The chain's, from `remember_sigma`:
    earlier_root: np.ndarray  # (basis, basis)
    earlier_hyper: np.ndarray  # (hyperparameter,)
    earlier_df: np.ndarray  # (block,)
    earlier_weight: np.ndarray  # (block,)


class Trajectory(NamedTuple):
    """For the Hamiltonian move, whose `coordinates` explain z, L0, T and the shared parameters.

    `by_x` is the log posterior's derivative by x. Sizes of the basis in single precision are
    rounded up to whole panels, and the shared parameters' to whole lanes.
    """

    position: np.ndarray  # (shared,): from `enter`
    gradient: np.ndarray  # (shared,): from `finish_coefficients` and `finish_covariance`
    momentum: np.ndarray  # (shared,): along each direction of the metric
    brakes: np.ndarray  # (shared,): a factor up to 1 on each of their speeds
    # The model at `position`, from `unpack`:
    sds: np.ndarray  # (response,)
    cutpoints: np.ndarray  # (cutpoint,)
    prior_root: np.ndarray  # (basis, basis): L0
    relative: np.ndarray  # (basis, basis): T
    root: np.ndarray  # (basis, basis): L0 T
    # The chain rule, each (basis, basis):
    by_root: np.ndarray  # from the pass over the subjects
    by_relative: np.ndarray
    by_prior_root: np.ndarray
    prior_pull: np.ndarray  # from `add_relative_log_prior`
    inverse: np.ndarray
    product: np.ndarray
    # For the energy at the ends:
    alpha: np.ndarray  # (tile, basis, lane)
    coefficients: np.ndarray  # (coefficient + basis, lane)
    row: np.ndarray  # (most rows of a response, lane)
    # In single precision, for all subjects:
    z: np.ndarray  # (tile, basis, lane)
    z_momentum: np.ndarray  # (tile, basis, lane)
    root_panels: np.ndarray  # (triangle of panels,): L0 T
    beta: np.ndarray  # (coefficient, lane): the same in every lane
    gradient_sums: np.ndarray  # (shared, lane), with L0 T as a triangle of panels in place of T
    ordered: np.ndarray  # (shared,): a velocity or a force, in the metric's order
    # In single precision, for one layout or tile at a time:
    common: np.ndarray  # (row of any response, lane): the part of the means that subjects share
    by_common: np.ndarray  # (row of any response, lane)
    x: np.ndarray  # (coefficient + basis, lane): what the rows multiply
    by_x: np.ndarray  # (coefficient + basis, lane)
    by_z: np.ndarray  # (basis, lane)
    change: np.ndarray  # (basis, lane): of z or its momentum, along the subject's metric
    means: np.ndarray  # (most rows of a response, lane): then the derivatives by them


def scratch_for(tiles: Tiles, chain: Chain) -> Scratch:
    """Allocate one chain's working memory for the Gibbs steps."""
    n_tiles, n_basis, _ = chain.alpha.shape
    n_beta, triangle = len(chain.beta), packed.py_func
    squares = ("sigma_inverse", "squares", "prior_root", "scale_root", "inverse_root")
    return Scratch(
        latent=aligned_zeros(len(tiles.lower)),
        coefficients=aligned_zeros(n_beta + n_basis),
        row=aligned_zeros(int(np.diff(tiles.first_row).max())),
        projection=aligned_zeros(n_beta + n_basis),
        normals=aligned_zeros(n_basis),
        residual_squares=np.zeros(len(tiles.kind)),
        gram=aligned_zeros(triangle(n_beta + n_basis)),
        cross=aligned_zeros(n_beta, n_basis),
        factors=aligned_zeros(len(tiles.first_tile) - 1, triangle(n_basis)),
        evidence=aligned_zeros(n_tiles, n_basis),
        beta_sums=aligned_zeros(triangle(n_beta + 1)),
        beta_likelihood=np.zeros((n_beta + 1, n_beta + 1)),
        beta_factor=np.zeros((n_beta + 1, n_beta + 1)),
        square_sums=aligned_zeros(triangle(n_basis)),
        **{name: np.zeros((n_basis, n_basis)) for name in (*squares, "earlier_root")},
        saved_hyper=np.zeros(len(chain.hyper)),
        earlier_hyper=np.zeros(len(chain.hyper)),
        earlier_df=np.zeros(len(chain.prior_df)),
        earlier_weight=np.zeros(len(chain.prior_df)),
    )


def trajectory_for(tiles: Tiles, chain: Chain) -> Trajectory:
    """Allocate one chain's working memory for the Hamiltonian move."""
    n_tiles, n_basis, _ = chain.alpha.shape
    n_beta, padded, n_rows = len(chain.beta), whole_panels(n_basis), np.diff(tiles.first_row)
    n_before_t = n_beta + len(tiles.kind) + len(chain.cutpoints) + len(chain.hyper)
    n_lanes = -(-(n_before_t + packed.py_func(n_basis)) // WIDTH)
    shared = ("position", "gradient", "momentum", "brakes")
    squares = ("prior_root", "relative", "root", "by_root", "by_relative", "by_prior_root")
    single = {
        **dict.fromkeys(["z", "z_momentum"], (n_tiles, padded)),
        "beta": (n_beta,),
        "gradient_sums": (n_before_t + triangle_size(n_basis),),
        **dict.fromkeys(["common", "by_common"], (whole_panels(n_rows).sum(axis=1).max(),)),
        **dict.fromkeys(["x", "by_x"], (n_beta + padded,)),
        **dict.fromkeys(["by_z", "change"], (padded,)),
        "means": (whole_panels(n_rows.max()),),
    }
    return Trajectory(
        **{name: np.zeros(n_lanes * WIDTH) for name in shared},
        sds=np.zeros(len(tiles.kind)),
        cutpoints=np.zeros(len(chain.cutpoints)),
        **{
            name: np.zeros((n_basis, n_basis))
            for name in (*squares, "prior_pull", "inverse", "product")
        },
        alpha=aligned_zeros(n_tiles, n_basis),
        coefficients=aligned_zeros(n_beta + n_basis),
        row=aligned_zeros(n_rows.max()),
        root_panels=np.zeros(triangle_size(n_basis), dtype=np.float32),
        ordered=aligned_zeros(n_lanes, dtype=np.float32).reshape(-1),
        **{name: aligned_zeros(*shape, dtype=np.float32) for name, shape in single.items()},
    )
