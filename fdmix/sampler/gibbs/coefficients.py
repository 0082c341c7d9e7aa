"""beta and the scales of the smooth terms, given W, with alpha integrated out."""

import math

import numpy as np

from fdmix.sampler.gibbs.latent import project_residuals
from fdmix.sampler.gibbs.subjects import ONE_WHOLE_VECTOR, factorise_layout, invert_sigma
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import clear, dot, factorise, packed, solve_lanes
from fdmix.sampler.machinery.random import accepts, normal
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.coefficients import add_precision, beta_precision


@kernel
def integrate_alpha(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Write the likelihood of beta given W, without alpha, to `scratch.beta_likelihood`.

    Its lower triangle is the precision U' V^-1 U, and its last row is U' V^-1 W. It reads
    `scratch.latent`, and leaves all `scratch.factors` for `draw_alpha`.
    """
    n_beta, n_basis = len(chain.beta), len(chain.root)
    cross, projection, sums = (
        lanes(scratch.cross),
        lanes(scratch.projection),
        lanes(scratch.beta_sums),
    )
    linear, whitened = sums + packed(n_beta), projection + n_beta
    clear(sums, packed(n_beta + 1))
    clear(lanes(scratch.coefficients), n_beta + n_basis)
    invert_sigma(structure, chain, scratch)
    for layout in range(len(scratch.factors)):
        factorise_layout(tiles, structure, chain, scratch, layout)
        factor = lanes(scratch.factors) + layout * packed(n_basis)
        solve_lanes(factor, cross, n_basis, tiles.first_function)
        moments = tiles.moments[min(layout, len(tiles.moments) - 1)]
        for j in range(n_beta):
            for k in range(j + 1):
                skip = tiles.first_function[j]
                product = dot(
                    cross + (j * n_basis + skip), cross + (k * n_basis + skip), n_basis - skip
                )
                sums[packed(j) + k] += moments[j, k] * product
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            project_residuals(tiles, chain, scratch, tile)
            solve_lanes(factor, whitened, n_basis, ONE_WHOLE_VECTOR)
            for j in range(n_beta):
                unexplained = projection[j] - dot(cross + j * n_basis, whitened, n_basis)
                linear[j] += lanes(tiles.factor)[tile * n_beta + j] * unexplained
    for j in range(n_beta):
        for k in range(j + 1):
            gram = tiles.gram[j, k] / chain.noise_variance[tiles.owner[j]]
            scratch.beta_likelihood[j, k] = gram - total(sums[packed(j) + k])
        scratch.beta_likelihood[n_beta, j] = total(linear[j])


@kernel
def draw_beta(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw beta from its prior and `scratch.beta_likelihood`: the paper's step 3."""
    n_beta, factor = len(chain.beta), scratch.beta_factor
    for j in range(n_beta + 1):
        for k in range(j + 1):
            factor[j, k] = scratch.beta_likelihood[j, k]
        if j < n_beta:
            factor[j, j] += beta_precision(structure, chain.smooth_sd, j)
    add_precision(structure, chain.root, factor)
    factorise(factor, np.int64(0), n_beta + 1)  # which also whitens the last row
    for j in range(n_beta - 1, -1, -1):
        value = factor[n_beta, j] + normal(chain.rng)
        for k in range(j + 1, n_beta):
            value -= factor[k, j] * chain.beta[k]
        chain.beta[j] = value / factor[j, j]


@kernel
def draw_smoothness(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Update each smooth term's scale given its coefficients, then given their ratios to it.

    The first mixes well where the data determine the curve, and the second where they do not.
    It reads `scratch.beta_likelihood`.
    """
    beta, n_beta, prior = chain.beta, len(chain.beta), structure.smooth_sd**-2.0
    for term in range(len(chain.smooth_sd)):
        count, squares, precision, linear = 0, 0.0, 0.0, 0.0
        for j in range(n_beta):
            if structure.smooth_term[j] != term:
                continue
            count, squares = count + 1, squares + beta[j] * beta[j]
            linear += beta[j] * scratch.beta_likelihood[n_beta, j]
            for k in range(n_beta):
                product = beta[j] * scratch.beta_likelihood[max(j, k), min(j, k)] * beta[k]
                if structure.smooth_term[k] == term:
                    precision += product
                else:
                    linear -= product
        sd = chain.smooth_sd[term]
        for _ in range(4):
            step = 1.7 * normal(chain.rng) / math.sqrt(count)
            new = sd * math.exp(step)
            gain = (squares / (sd * new * sd * new) - prior) * (new * new - sd * sd) / 2
            if accepts(chain.rng, gain + (1 - count) * step):
                sd = new
        precision += prior * sd * sd
        ratio = (linear + normal(chain.rng) * math.sqrt(precision)) / precision
        chain.smooth_sd[term] = sd * abs(ratio)
        for j in range(n_beta):
            if structure.smooth_term[j] == term:
                beta[j] *= ratio
