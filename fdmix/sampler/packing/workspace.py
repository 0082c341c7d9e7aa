"""Working memory, so that no sweep allocates."""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.products import triangle_size, whole_panels
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles


class Scratch(NamedTuple):
    """Working space, so that no sweep allocates."""

    latent: np.ndarray  # (slot, lane)
    factors: np.ndarray  # (layout, packed triangle, lane)
    gram: np.ndarray  # (packed triangle of coefficient + basis, lane)
    cross: np.ndarray  # (coefficient, basis, lane)
    sums: np.ndarray  # (entry, lane): room for a packed triangle and the vectors beside it
    coefficients: np.ndarray  # (coefficient + basis, lane)
    projection: np.ndarray  # (coefficient + basis, lane)
    row: np.ndarray  # (most rows of one response, lane)
    alpha: np.ndarray  # (tile, basis, lane)
    precision: np.ndarray  # (coefficient + 1, coefficient + 1)
    precision_factor: np.ndarray
    matrices: np.ndarray  # (7, basis, basis)
    vectors: np.ndarray  # (6, shared parameter, padded to whole lanes)
    earlier_root: np.ndarray  # these four are the chain's, from before an update of Sigma
    earlier_hyper: np.ndarray
    earlier_df: np.ndarray
    earlier_weight: np.ndarray
    # In single precision, for trajectories:
    z: np.ndarray  # (tile, basis, lane)
    momentum: np.ndarray  # (tile, basis, lane)
    rough: np.ndarray  # (5, entry, lane)
    common: np.ndarray  # (2, row of any response's panels, lane)
    rough_root: np.ndarray  # (triangle of panels,)
    gradient_sums: np.ndarray  # (shared parameter, lane)
    ordered: np.ndarray  # (direction, padded to whole lanes)


def scratch_for(tiles: Tiles, chain: Chain) -> Scratch:
    """Allocate the working space of one chain."""
    n_tiles, n_basis, _ = chain.alpha.shape
    n_beta, n_responses, n_cutpoints = len(chain.beta), len(tiles.kind), len(chain.cutpoints)
    triangle = n_basis * (n_basis + 1) // 2
    n_shared = n_beta + n_responses + n_cutpoints + len(chain.hyper) + triangle
    both, n_rows = n_beta + n_basis, int(np.diff(tiles.first_row).max())
    n_lanes = -(-n_shared // WIDTH)
    return Scratch(
        latent=aligned_zeros(len(tiles.lower)),
        factors=aligned_zeros(len(tiles.first_tile) - 1, triangle),
        gram=aligned_zeros(both * (both + 1) // 2),
        cross=aligned_zeros(n_beta, n_basis),
        sums=aligned_zeros(max(triangle, (n_beta + 1) * (n_beta + 2) // 2)),
        coefficients=aligned_zeros(both),
        projection=aligned_zeros(both),
        row=aligned_zeros(n_rows),
        alpha=aligned_zeros(n_tiles, n_basis),
        precision=np.zeros((n_beta + 1, n_beta + 1)),
        precision_factor=np.zeros((n_beta + 1, n_beta + 1)),
        matrices=np.zeros((7, n_basis, n_basis)),
        vectors=np.zeros((6, n_lanes * WIDTH)),
        earlier_root=np.zeros(chain.root.shape),
        earlier_hyper=np.zeros(len(chain.hyper)),
        earlier_df=np.zeros(len(chain.prior_df)),
        earlier_weight=np.zeros(len(chain.prior_df)),
        z=aligned_zeros(n_tiles, whole_panels(n_basis), dtype=np.float32),
        momentum=aligned_zeros(n_tiles, whole_panels(n_basis), dtype=np.float32),
        rough=aligned_zeros(5, n_beta + whole_panels(max(n_basis, n_rows)), dtype=np.float32),
        common=aligned_zeros(
            2, int(whole_panels(np.diff(tiles.first_row)).sum(axis=1).max()), dtype=np.float32
        ),
        rough_root=np.zeros(triangle_size(n_basis), dtype=np.float32),
        gradient_sums=aligned_zeros(n_shared - triangle + triangle_size(n_basis), dtype=np.float32),
        ordered=aligned_zeros(n_lanes, dtype=np.float32).reshape(-1),
    )
