"""beta given W, with alpha integrated out."""

import numpy as np

from fdmix.sampler.gibbs.latent import latent_values
from fdmix.sampler.gibbs.smoothness import draw_smoothness
from fdmix.sampler.gibbs.subjects import factorise_layout, invert_sigma
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, scatter, total
from fdmix.sampler.machinery.linalg import (
    clear,
    dot,
    invert_lanes,
    packed,
    solve_lanes,
    solve_lanes_transposed,
)
from fdmix.sampler.machinery.matrices import copy, factorise_block, n_lanes
from fdmix.sampler.machinery.random import normal
from fdmix.sampler.packing.rows import is_shared, n_rows, project, project_offsets
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.coefficients import add_precision
from fdmix.sampler.priors.ties import write_covariance


@kernel
def _project_latent(tiles: Tiles, chain: Chain, scratch: Scratch, tile: int) -> None:
    """Write (U, Psi)' P W to `scratch.projection`; for common entries, sum in `scratch.offsets`."""
    projection, weighted = lanes(scratch.projection), lanes(scratch.row)
    clear(projection, len(scratch.projection))
    for p in range(len(tiles.kind)):
        latent, precision = latent_values(tiles, scratch, tile, p), 1 / chain.noise_variance[p]
        for row in range(n_rows(tiles, tile, p)):
            weighted[row] = precision * latent[row]
            if is_shared(tiles, tile):
                scratch.offsets[tiles.first_row[tile, p] + row] += total(weighted[row])
            elif tiles.first_lookup[tile, p] >= 0:
                scatter(
                    scratch.offsets, tiles.lookup, tiles.first_lookup[tile, p] + row, weighted[row]
                )
        project(tiles, tile, p, weighted, projection)


@kernel
def _discount_layout(tiles: Tiles, scratch: Scratch, layout: int) -> None:
    """Take from beta's precision what one layout's alpha could explain as well."""
    n_beta, n_basis, _ = scratch.cross.shape
    cross, covariance = lanes(scratch.cross), lanes(scratch.alpha_covariance)
    regression, moments = (
        lanes(scratch.regression),
        tiles.moments[min(layout, len(tiles.moments) - 1)],
    )
    invert_lanes(lanes(scratch.factors) + layout * packed(n_basis), n_basis, regression, covariance)
    for j in range(n_beta):
        start, stop = tiles.functions[j, 0], tiles.functions[j, 1]
        for m in range(n_basis):
            regression[m] = dot(
                cross + (j * n_basis + start), covariance + (m * n_basis + start), stop - start
            )
        for k in range(j + 1):
            start, stop = tiles.functions[k, 0], tiles.functions[k, 1]
            product = dot(cross + (k * n_basis + start), regression + start, stop - start)
            scratch.beta_likelihood[j, k] -= moments[j, k] * total(product)


@kernel
def begin_integral(tiles: Tiles, chain: Chain, scratch: Scratch) -> None:
    """Prepare for `integrate_layout`."""
    n_beta, out = len(chain.beta), scratch.beta_likelihood
    clear(lanes(scratch.beta_sums), n_beta)
    clear(lanes(scratch.offsets), n_lanes(len(scratch.offsets)))
    for j in range(n_beta):
        for k in range(j + 1):
            out[j, k] = tiles.gram[j, k] / chain.noise_variance[tiles.owner[j]]
    for j in range(len(tiles.unit_gram)):
        for k in range(j + 1):
            out[j, k] += tiles.unit_gram[j, k]
    invert_sigma(chain, scratch)


@kernel
def integrate_layout(tiles: Tiles, chain: Chain, scratch: Scratch, layout: int) -> None:
    """Add one layout's subjects; leave their `scratch.gram`, `.factors` and `.linear`."""
    n_beta, n_basis, sums = len(chain.beta), len(chain.root), lanes(scratch.beta_sums)
    cross, projection = lanes(scratch.cross), lanes(scratch.projection)
    factorise_layout(tiles, chain, scratch, layout)
    _discount_layout(tiles, scratch, layout)
    factor, mean = lanes(scratch.factors) + layout * packed(n_basis), projection + n_beta
    for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
        _project_latent(tiles, chain, scratch, tile)
        for k in range(tiles.n_inherited):
            lanes(scratch.linear)[tile * tiles.n_inherited + k] = mean[k]
        solve_lanes(factor, mean, n_basis)
        solve_lanes_transposed(factor, mean, n_basis)
        for j in range(n_beta):
            start, stop = tiles.functions[j, 0], tiles.functions[j, 1]
            explained = dot(cross + (j * n_basis + start), mean + start, stop - start)
            sums[j] += lanes(tiles.factor)[tile * n_beta + j] * (projection[j] - explained)


@kernel
def finish_integral(tiles: Tiles, scratch: Scratch) -> None:
    """Complete `scratch.beta_likelihood`, after every layout has been added."""
    n_beta, out, sums = len(tiles.owner), scratch.beta_likelihood, lanes(scratch.beta_sums)
    for j in range(n_beta):
        for k in range(j):
            out[k, j] = out[j, k]
        out[j, n_beta] = total(sums[j]) + project_offsets(tiles, j, scratch.offsets)


@kernel
def integrate_alpha(tiles: Tiles, chain: Chain, scratch: Scratch) -> None:
    """Write the likelihood of beta given W, without alpha, to `scratch.beta_likelihood`.

    It is the precision U' V^-1 U, and its last column is U' V^-1 W. It reads
    `scratch.latent`, and leaves all `scratch.factors` for `draw_alpha`.
    """
    begin_integral(tiles, chain, scratch)
    for layout in range(len(scratch.factors)):
        integrate_layout(tiles, chain, scratch, layout)
    finish_integral(tiles, scratch)


@kernel
def draw_beta(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw beta from its prior and `scratch.beta_likelihood`: the paper's step 3."""
    n_beta, factor = len(chain.beta), scratch.beta_factor
    copy(scratch.beta_likelihood, factor)
    add_precision(structure, chain, scratch.work, factor)
    factorise_block(factor, np.int64(0), n_beta + 1)  # which also whitens the last column
    for j in range(n_beta - 1, -1, -1):
        value = factor[j, n_beta] + normal(chain.rng)
        for k in range(j + 1, n_beta):
            value -= factor[j, k] * chain.beta[k]
        chain.beta[j] = value / factor[j, j]


@kernel
def update_mean(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Update beta and the smooth terms' scales, from `scratch.beta_likelihood`."""
    write_covariance(structure.ties, chain.root)
    for _ in range(3 if len(chain.smooth_sd) else 1):  # cheap, now that alpha is integrated out
        draw_beta(structure, chain, scratch)
        draw_smoothness(structure, chain, scratch)
