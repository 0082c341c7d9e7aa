"""The noise variances, given W."""

from fdmix.sampler.gibbs.latent import write_residuals
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import dot
from fdmix.sampler.machinery.random import gamma
from fdmix.sampler.packing.rows import load_coefficients, n_rows, write_offsets
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.noise import noise_posterior


@kernel
def draw_noise(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw each free noise variance from its inverse gamma, given `scratch.latent`: step 6."""
    residual, squares, any_free = lanes(scratch.row), scratch.residual_squares, False
    for p in range(len(tiles.kind)):
        squares[p], any_free = tiles.leftover[p], any_free or tiles.n_noisy[p] >= 0
    write_offsets(tiles, chain.beta, scratch.offsets)
    x = lanes(scratch.coefficients)
    for tile in range(len(chain.alpha) if any_free else 0):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, scratch.inherited, x)
        for p in range(len(tiles.kind)):
            if tiles.n_noisy[p] >= 0:
                write_residuals(tiles, scratch, tile, p)
                squares[p] += total(dot(residual, residual, n_rows(tiles, tile, p)))
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] >= 0:
            shape, scale = noise_posterior(structure, p, tiles.n_noisy[p], squares[p])
            chain.noise_variance[p] = scale / gamma(chain.rng, shape)
