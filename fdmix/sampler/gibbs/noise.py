"""The noise variances, given W."""

from fdmix.sampler.gibbs.latent import write_residuals
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import dot
from fdmix.sampler.machinery.random import gamma
from fdmix.sampler.packing.rows import load_coefficients, n_rows
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.noise import noise_posterior


@kernel
def draw_noise(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw each free noise variance from its inverse gamma, given `scratch.latent`: step 6."""
    residual = lanes(scratch.row)
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] < 0:
            continue
        squares = tiles.leftover[p]
        for tile in range(len(chain.alpha)):
            load_coefficients(tiles, tile, chain.beta, chain.alpha, lanes(scratch.coefficients))
            write_residuals(tiles, scratch, tile, p)
            squares += total(dot(residual, residual, n_rows(tiles, tile, p)))
        shape, scale = noise_posterior(structure, tiles.n_noisy[p], squares)
        chain.noise_variance[p] = scale / gamma(chain.rng, shape)
