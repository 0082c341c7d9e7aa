"""Working memory, so that no sweep allocates. Nothing in it outlives a sweep.

Each array names the function that writes it for others to read. The rest are temporary.
Square matrices are padded, as `machinery.matrices` needs.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded, square
from fdmix.sampler.machinery.products import whole_panels
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles

BATCH = 16  # tiles, whose derivatives stay in the cache until they are summed


class Centre(NamedTuple):
    """The Cholesky factor of Sigma0 as a product, from `priors.centre`. All are (basis, basis)."""

    shapes: np.ndarray  # F: each part's own factor
    mixing: np.ndarray  # N: the identity, and the slopes on earlier parts
    root: np.ndarray  # L0 = F N


class Scratch(NamedTuple):
    """For the Gibbs steps. A subject has the design U, the basis Psi and the noise precision P."""

    latent: np.ndarray  # (slot, lane): W, from `draw_latent`
    offsets: np.ndarray  # (offset,): or the sums of their residuals
    work: np.ndarray  # (basis, basis)
    inherited: np.ndarray  # (tile, inherited, lane): the sum of the groups' gamma, from `inherit`
    linear: np.ndarray  # (tile, inherited, lane): Psi' P W, from `integrate_layout`
    # One tile at a time:
    coefficients: np.ndarray  # (coefficient + curve, lane): what the rows multiply
    row: np.ndarray  # (most rows of a response, lane): a mean, residual or weight for each
    projection: np.ndarray  # (coefficient + curve, lane)
    normals: np.ndarray  # (basis, lane)
    residual_squares: np.ndarray  # (response,): summed over the tiles
    # Alpha given W:
    sigma_inverse: np.ndarray  # (basis, basis): from `invert_sigma`
    gram: np.ndarray  # (packed triangle of coefficient + curve, lane): (U, Psi)' P (U, Psi)
    cross: np.ndarray  # (coefficient, basis, lane): U' P Psi, from `factorise_layout`
    factors: np.ndarray  # (layout, packed triangle, lane): from `factorise_layout`
    evidence: np.ndarray  # (tile, basis, lane): from `project_subjects`
    # Beta given W:
    alpha_covariance: np.ndarray  # (basis, basis, lane): of one layout, given W and beta
    regression: np.ndarray  # (basis, lane): that times a row of `cross`
    stretched_beta: np.ndarray  # (coefficient,)
    smooth_part: np.ndarray  # (coefficient,): of one smooth term, and 0 elsewhere
    beta_sums: np.ndarray  # (coefficient, lane)
    beta_likelihood: np.ndarray  # (coefficient + 1, coefficient + 1): from `integrate_alpha`
    beta_factor: np.ndarray  # (coefficient + 1, coefficient + 1)
    # Sigma given alpha:
    square_sums: np.ndarray  # (packed triangle, lane)
    squares: np.ndarray  # (basis, basis): from `sum_squares`
    centre: Centre  # from `draw_hyper`
    scale_root: np.ndarray  # (basis, basis): of a part's posterior scale
    inverse_root: np.ndarray  # (basis, basis): of Sigma's Cholesky factor
    saved_hyper: np.ndarray  # (hyperparameter,): from before one Metropolis step
    # The chain's, from `remember_sigma`:
    earlier_root: np.ndarray  # (basis, basis)
    earlier_hyper: np.ndarray  # (hyperparameter,)
    earlier_df: np.ndarray  # (block,)
    earlier_weight: np.ndarray  # (block,)


class Trajectory(NamedTuple):
    """For the Hamiltonian move, whose `coordinates` explain the letters and the shared parameters.

    `by_x` is the log posterior's derivative by x. Sizes of the basis in single precision are
    rounded up to whole panels, and the shared parameters' to whole lanes.
    """

    position: np.ndarray  # (shared,): from `enter`
    gradient: np.ndarray  # (shared,): from `finish_coefficients` and `finish_covariance`
    momentum: np.ndarray  # (shared,): along each direction of the metric
    speeds: np.ndarray  # (shared,): a factor on each of those directions
    brakes: np.ndarray  # (shared,): a factor up to 1 on each parameter, in the metric's order
    # The model at `position`, from `unpack`; the matrices are (basis, basis):
    sds: np.ndarray  # (response,)
    cutpoints: np.ndarray  # (cutpoint,)
    offsets: np.ndarray  # (offset,)
    centre: Centre
    sorter: np.ndarray  # O' F^-1
    turn: np.ndarray  # O'
    sorted_root: np.ndarray  # U^-1
    relative: np.ndarray  # the transpose of O U^-1
    bartlett: np.ndarray  # the transpose of T
    root: np.ndarray  # B
    # The chain rule, with more of those:
    by_root: np.ndarray  # from the pass over the subjects
    by_prior_root: np.ndarray
    by_relative: np.ndarray  # by E, where O U^-1 becomes (I + E) O U^-1
    by_shapes: np.ndarray
    inverse: np.ndarray
    work: np.ndarray
    more_work: np.ndarray
    by_offsets: np.ndarray  # (offset,)
    # For the energy at the ends:
    alpha: np.ndarray  # (tile, basis, lane)
    inherited: np.ndarray  # (tile, inherited, lane): from `inherit`
    coefficients: np.ndarray  # (coefficient + curve, lane)
    row: np.ndarray  # (most rows of a response, lane)
    # In single precision, for all subjects:
    z: np.ndarray  # (tile, basis, lane)
    z_momentum: np.ndarray  # (tile, basis, lane)
    rough_inherited: np.ndarray  # (tile, inherited, lane): `inherited` again
    by_inherited: np.ndarray  # (tile, inherited, lane)
    root_panels: np.ndarray  # (square of panels,): B
    beta: np.ndarray  # (coefficient, lane): the same in every lane
    gradient_sums: np.ndarray  # (coefficient + response + cutpoint, lane)
    rough_offsets: np.ndarray  # (offset,): `offsets` again
    offset_sums: np.ndarray  # (offset, lane): the derivatives by the offsets
    force: np.ndarray  # (shared,): in the metric's order
    velocity: np.ndarray  # (shared,): in the metric's order
    # In single precision, for one batch or tile at a time:
    by_alpha: np.ndarray  # (tile of a batch, basis, lane)
    x: np.ndarray  # (coefficient + curve, lane): what the rows multiply
    by_x: np.ndarray  # (coefficient + curve, lane)
    by_z: np.ndarray  # (basis, lane)
    means: np.ndarray  # (most rows of a response, lane): then the derivatives by them


def centre_for(n_basis: int) -> Centre:
    """Allocate a centre, as the identity that it stays under a plain inverse Wishart."""
    return Centre(*(padded(np.eye(n_basis)) for _ in Centre._fields))


def scratch_for(tiles: Tiles, chain: Chain) -> Scratch:
    """Allocate one chain's working memory for the Gibbs steps."""
    n_tiles, n_basis, _ = chain.alpha.shape
    n_beta, triangle = len(chain.beta), packed.py_func
    n_columns = n_beta + max(n_basis, tiles.n_inherited)
    squares = ("sigma_inverse", "squares", "work", "scale_root", "inverse_root")
    return Scratch(
        latent=aligned_zeros(len(tiles.lower)),
        offsets=np.zeros(tiles.common.shape[1]),
        centre=centre_for(n_basis),
        inherited=aligned_zeros(n_tiles, tiles.n_inherited),
        linear=aligned_zeros(n_tiles, tiles.n_inherited),
        coefficients=aligned_zeros(n_columns),
        row=aligned_zeros(int(np.diff(tiles.first_row).max(initial=0))),
        projection=aligned_zeros(n_columns),
        normals=aligned_zeros(n_basis),
        residual_squares=np.zeros(len(tiles.kind)),
        gram=aligned_zeros(triangle(n_columns)),
        cross=aligned_zeros(n_beta, n_basis),
        factors=aligned_zeros(len(tiles.first_tile) - 1, triangle(n_basis)),
        evidence=aligned_zeros(n_tiles, n_basis),
        alpha_covariance=aligned_zeros(n_basis, n_basis),
        regression=aligned_zeros(n_basis),
        stretched_beta=np.zeros(n_beta),
        smooth_part=np.zeros(n_beta),
        beta_sums=aligned_zeros(n_beta),
        beta_likelihood=square(n_beta + 1),
        beta_factor=square(n_beta + 1),
        square_sums=aligned_zeros(triangle(n_basis)),
        **{name: square(n_basis) for name in (*squares, "earlier_root")},
        saved_hyper=np.zeros(len(chain.hyper)),
        earlier_hyper=np.zeros(len(chain.hyper)),
        earlier_df=np.zeros(len(chain.prior_df)),
        earlier_weight=np.zeros(len(chain.prior_df)),
    )


def trajectory_for(tiles: Tiles, chain: Chain, batch: int = BATCH) -> Trajectory:
    """Allocate one chain's working memory for the Hamiltonian move."""
    n_tiles, n_basis, _ = chain.alpha.shape
    n_beta, size = len(chain.beta), whole_panels(n_basis)
    n_rows = np.diff(tiles.first_row).max(initial=0)
    n_columns = n_beta + max(size, tiles.n_inherited)
    n_summed = n_beta + len(tiles.kind) + len(chain.cutpoints)
    n_lanes = -(-(n_summed + len(chain.hyper) + packed.py_func(n_basis)) // WIDTH)
    shared = ("position", "gradient", "momentum", "speeds", "brakes")
    squares = (
        *("sorter", "turn", "sorted_root", "relative", "bartlett", "root", "by_root"),
        *("by_prior_root", "by_relative", "by_shapes", "inverse", "work", "more_work"),
    )
    single = {
        **dict.fromkeys(["z", "z_momentum"], (n_tiles, size)),
        **dict.fromkeys(["rough_inherited", "by_inherited"], (n_tiles, tiles.n_inherited)),
        "beta": (n_beta,),
        "gradient_sums": (n_summed,),
        "offset_sums": (tiles.common.shape[1],),
        "by_alpha": (batch, size),
        **dict.fromkeys(["x", "by_x"], (n_columns,)),
        "by_z": (size,),
        "means": (whole_panels(n_rows),),
    }
    return Trajectory(
        **{name: np.zeros(n_lanes * WIDTH) for name in shared},
        sds=np.zeros(len(tiles.kind)),
        cutpoints=np.zeros(len(chain.cutpoints)),
        **{name: np.zeros(tiles.common.shape[1]) for name in ("offsets", "by_offsets")},
        centre=centre_for(n_basis),
        **{name: square(n_basis) for name in squares},
        alpha=aligned_zeros(n_tiles, n_basis),
        inherited=aligned_zeros(n_tiles, tiles.n_inherited),
        coefficients=aligned_zeros(n_columns),
        row=aligned_zeros(n_rows),
        rough_offsets=np.zeros(tiles.common.shape[1], dtype=np.float32),
        root_panels=np.zeros(size * n_basis, dtype=np.float32),
        force=aligned_zeros(n_lanes, dtype=np.float32).reshape(-1),
        velocity=aligned_zeros(n_lanes, dtype=np.float32).reshape(-1),
        **{name: aligned_zeros(*shape, dtype=np.float32) for name, shape in single.items()},
    )
