"""Each subject's coefficients alpha, given W."""

from fdmix.sampler.gibbs.latent import write_residuals
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes
from fdmix.sampler.machinery.linalg import (
    add_multiple,
    clear,
    factorise_lanes,
    packed,
    solve_lanes,
    solve_lanes_transposed,
)
from fdmix.sampler.machinery.matrices import invert, multiply_transposed, transpose
from fdmix.sampler.machinery.random import fill_normal
from fdmix.sampler.packing.rows import (
    add_products,
    load_coefficients,
    n_rows,
    project,
    write_offsets,
)
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch


@kernel
def invert_sigma(chain: Chain, scratch: Scratch) -> None:
    """Leave Sigma's inverse in `scratch.sigma_inverse`."""
    transpose(chain.root, scratch.work)
    invert(scratch.work, scratch.inverse_root)
    multiply_transposed(scratch.inverse_root, scratch.inverse_root, scratch.sigma_inverse)


@kernel
def factorise_layout(tiles: Tiles, chain: Chain, scratch: Scratch, layout: int) -> None:
    """Factorise Psi' P Psi + `scratch.sigma_inverse` into the layout's `scratch.factors`.

    It leaves U' P Psi in `scratch.cross`.
    """
    n_beta, n_basis, tile = len(chain.beta), len(chain.root), tiles.first_tile[layout]
    gram, weights, cross = lanes(scratch.gram), lanes(scratch.row), lanes(scratch.cross)
    clear(gram + packed(n_beta), len(scratch.gram) - packed(n_beta))
    for p in range(len(tiles.kind)):
        for row in range(n_rows(tiles, tile, p)):
            weights[row] = 1 / chain.noise_variance[p]
        add_products(tiles, tile, p, weights, n_beta, gram)
    factor = lanes(scratch.factors) + layout * packed(n_basis)
    for k in range(n_basis):
        line = gram + packed(n_beta + k)
        for j in range(k + 1):
            factor[packed(k) + j] = line[n_beta + j] + scratch.sigma_inverse[k, j]
    for j in range(n_beta):
        for k in range(tiles.functions[j, 0], tiles.functions[j, 1]):
            cross[j * n_basis + k] = gram[packed(n_beta + k) + j]
    factorise_lanes(factor, n_basis)


@kernel
def factorise_layouts(tiles: Tiles, chain: Chain, scratch: Scratch) -> None:
    """Write all `scratch.factors` for the current Sigma and noise."""
    invert_sigma(chain, scratch)
    for layout in range(len(scratch.factors)):
        factorise_layout(tiles, chain, scratch, layout)


@kernel
def project_subjects(tiles: Tiles, chain: Chain, scratch: Scratch) -> None:
    """Leave all that W says about each alpha in `scratch.evidence`.

    That is Psi' P (W - U beta - Psi `scratch.inherited`).
    """
    n_beta, n_basis, x = len(chain.beta), len(chain.root), lanes(scratch.coefficients)
    projection, residual = lanes(scratch.projection), lanes(scratch.row)
    write_offsets(tiles, chain.beta, scratch.offsets)
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, scratch.inherited, x)
        clear(x + n_beta, n_basis)
        for k in range(tiles.n_inherited):
            x[n_beta + k] = lanes(scratch.inherited)[tile * tiles.n_inherited + k]
        clear(projection, len(scratch.projection))
        for p in range(len(tiles.kind)):
            write_residuals(tiles, scratch, tile, p)
            for row in range(n_rows(tiles, tile, p)):
                residual[row] *= 1 / chain.noise_variance[p]
            project(tiles, tile, p, residual, projection)
        for k in range(n_basis):
            lanes(scratch.evidence)[tile * n_basis + k] = projection[n_beta + k]


@kernel
def draw_alpha(tiles: Tiles, chain: Chain, scratch: Scratch, spread: float) -> None:
    """Draw alpha from `scratch.factors` and `scratch.evidence`: the paper's step 4.

    A `spread` of 0 in place of 1 gives its conditional mean.
    """
    n_basis, noise = len(chain.root), lanes(scratch.normals)
    for layout in range(len(scratch.factors)):
        factor = lanes(scratch.factors) + layout * packed(n_basis)
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            alpha = lanes(chain.alpha) + tile * n_basis
            for k in range(n_basis):
                alpha[k] = lanes(scratch.evidence)[tile * n_basis + k]
            solve_lanes(factor, alpha, n_basis)
            if spread:
                fill_normal(chain.rng, noise, n_basis)
                add_multiple(alpha, spread * lanes(tiles.present)[tile], noise, n_basis)
            solve_lanes_transposed(factor, alpha, n_basis)
