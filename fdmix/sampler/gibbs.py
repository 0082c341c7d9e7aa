"""The conditional draws of the linear mixed model: latent values, beta, alpha and the noise."""

import math

import numpy as np

from fdmix.sampler.jit import inline, kernel
from fdmix.sampler.lanes import if_less, lanes, total
from fdmix.sampler.linalg import (
    add_multiple,
    clear,
    dot,
    factorise,
    factorise_lanes,
    inner,
    invert,
    packed,
    solve_lanes,
    solve_lanes_transposed,
)
from fdmix.sampler.probit import add_precision
from fdmix.sampler.random import accepts, fill_normal, gamma, normal, uniform_lanes
from fdmix.sampler.rows import add_products, interval, load_coefficients, n_rows, predict, project
from fdmix.sampler.state import Chain, Scratch
from fdmix.sampler.structure import Structure
from fdmix.sampler.tiles import HALF_LINES, POINTS, Tiles
from fdmix.sampler.truncated import OPEN, quantile, reflect

_ONE_WHOLE_VECTOR = np.zeros(1, dtype=np.int64)


@inline
def beta_precision(structure: Structure, smooth_sd: np.ndarray, j: int) -> float:
    """Return the prior precision of one coefficient."""
    term = structure.smooth_term[j]
    sd = structure.beta_sd if term < 0 else smooth_sd[term]
    return 1 / (sd * sd)


@kernel
def draw_latent(tiles: Tiles, chain: Chain, scratch: Scratch, information: np.ndarray) -> None:
    """Draw each W from its normal, truncated to its interval: the paper's step 2.

    Unless `information` is empty, add to it each observation's share of a known value's precision.
    """
    x, mean, latent = lanes(scratch.coefficients), lanes(scratch.row), lanes(scratch.latent)
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, x)
        for p in range(len(tiles.kind)):
            if tiles.kind[p] == POINTS:
                continue
            predict(tiles, tile, p, x, mean)
            sd, bounded = math.sqrt(chain.noise_variance[p]), tiles.kind[p] != HALF_LINES
            for row in range(n_rows(tiles, tile, p)):
                slot = tiles.first_slot[tile, p] + row
                lower, upper = interval(tiles, p, slot, chain.cutpoints)
                low, high = (lower - mean[row]) * (1 / sd), (upper - mean[row]) * (1 / sd)
                sign, near, far = reflect(low, high)
                z, share = quantile(near, far, bounded, uniform_lanes(chain.rng))
                latent[slot] = if_less(upper - lower, 1.5 * OPEN, mean[row] + sd * sign * z, 0.0)
                if len(information):
                    lanes(information)[slot] += share


@kernel
def _write_residuals(tiles: Tiles, scratch: Scratch, tile: int, p: int) -> None:
    """Write W minus its prediction from `scratch.coefficients` to `scratch.row`."""
    latent = lanes(tiles.lower) if tiles.kind[p] == POINTS else lanes(scratch.latent)
    residual = lanes(scratch.row)
    predict(tiles, tile, p, lanes(scratch.coefficients), residual)
    for row in range(n_rows(tiles, tile, p)):
        residual[row] = latent[tiles.first_slot[tile, p] + row] - residual[row]


@kernel
def _project_residuals(tiles: Tiles, chain: Chain, scratch: Scratch, tile: int) -> None:
    """Write the rows' products with the weighted residuals to `scratch.projection`."""
    projection, residual = lanes(scratch.projection), lanes(scratch.row)
    clear(projection, len(scratch.projection))
    for p in range(len(tiles.kind)):
        _write_residuals(tiles, scratch, tile, p)
        for row in range(n_rows(tiles, tile, p)):
            residual[row] *= 1 / chain.noise_variance[p]
        project(tiles, tile, p, residual, projection)


@kernel
def invert_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Leave the blocks of Sigma's inverse in `scratch.matrices[1]`."""
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        invert(chain.root, scratch.matrices[0], start, stop)
        inner(scratch.matrices[0], scratch.matrices[0], scratch.matrices[1], start, stop)


@kernel
def factorise_layout(
    tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch, layout: int
) -> None:
    """Factorise Psi' P Psi + Sigma^-1, and leave U' P Psi in `scratch.cross`."""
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
        for j in range(n_beta):
            cross[j * n_basis + k] = line[j]
        for j in range(k + 1):
            prior = scratch.matrices[1, k, j] if j >= structure.block_start[k] else 0.0
            factor[packed(k) + j] = line[n_beta + j] + prior
    factorise_lanes(factor, n_basis)


@kernel
def factorise_layouts(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Prepare `draw_alpha` for the current Sigma and noise."""
    invert_sigma(structure, chain, scratch)
    for layout in range(len(scratch.factors)):
        factorise_layout(tiles, structure, chain, scratch, layout)


@kernel
def integrate_alpha(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Write the likelihood of beta given W, with alpha integrated out, to `scratch.precision`.

    Its lower triangle is the precision U' V^-1 U, and its last row is U' V^-1 W.
    """
    n_beta, n_basis = len(chain.beta), len(chain.root)
    cross, projection, sums = lanes(scratch.cross), lanes(scratch.projection), lanes(scratch.sums)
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
            _project_residuals(tiles, chain, scratch, tile)
            solve_lanes(factor, whitened, n_basis, _ONE_WHOLE_VECTOR)
            for j in range(n_beta):
                unexplained = projection[j] - dot(cross + j * n_basis, whitened, n_basis)
                linear[j] += lanes(tiles.factor)[tile * n_beta + j] * unexplained
    for j in range(n_beta):
        for k in range(j + 1):
            gram = tiles.gram[j, k] / chain.noise_variance[tiles.owner[j]]
            scratch.precision[j, k] = gram - total(sums[packed(j) + k])
        scratch.precision[n_beta, j] = total(linear[j])


@kernel
def draw_beta(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw beta from the likelihood in `scratch.precision`: the paper's step 3, without alpha."""
    n_beta, factor = len(chain.beta), scratch.precision_factor
    for j in range(n_beta + 1):
        for k in range(j + 1):
            factor[j, k] = scratch.precision[j, k]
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
    """
    beta, n_beta, prior = chain.beta, len(chain.beta), structure.smooth_sd**-2.0
    for term in range(len(chain.smooth_sd)):
        count, squares, precision, linear = 0, 0.0, 0.0, 0.0
        for j in range(n_beta):
            if structure.smooth_term[j] != term:
                continue
            count, squares = count + 1, squares + beta[j] * beta[j]
            linear += beta[j] * scratch.precision[n_beta, j]
            for k in range(n_beta):
                product = beta[j] * scratch.precision[max(j, k), min(j, k)] * beta[k]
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


@kernel
def project_subjects(tiles: Tiles, chain: Chain, scratch: Scratch) -> None:
    """Leave Psi' P (W - U beta), all that the data say about each alpha, in `scratch.alpha`."""
    n_beta, n_basis, x = len(chain.beta), len(chain.root), lanes(scratch.coefficients)
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, x)
        clear(x + n_beta, n_basis)
        _project_residuals(tiles, chain, scratch, tile)
        for k in range(n_basis):
            lanes(scratch.alpha)[tile * n_basis + k] = lanes(scratch.projection)[n_beta + k]


@kernel
def draw_alpha(tiles: Tiles, chain: Chain, scratch: Scratch, spread: float) -> None:
    """Draw alpha from the factors and projections in `scratch`: the paper's step 4.

    A `spread` of 0 in place of 1 gives its conditional mean.
    """
    n_basis, noise = len(chain.root), lanes(scratch.coefficients)
    for layout in range(len(scratch.factors)):
        factor = lanes(scratch.factors) + layout * packed(n_basis)
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            alpha = lanes(chain.alpha) + tile * n_basis
            for k in range(n_basis):
                alpha[k] = lanes(scratch.alpha)[tile * n_basis + k]
            solve_lanes(factor, alpha, n_basis, _ONE_WHOLE_VECTOR)
            fill_normal(chain.rng, noise, n_basis)
            add_multiple(alpha, spread * lanes(tiles.present)[tile], noise, n_basis)
            solve_lanes_transposed(factor, alpha, n_basis)


@kernel
def draw_noise(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw each free noise variance from its inverse gamma: the paper's step 6."""
    residual = lanes(scratch.row)
    for p in range(len(tiles.kind)):
        if tiles.n_noisy[p] < 0:
            continue
        squares = tiles.leftover[p]
        for tile in range(len(chain.alpha)):
            load_coefficients(tiles, tile, chain.beta, chain.alpha, lanes(scratch.coefficients))
            _write_residuals(tiles, scratch, tile, p)
            squares += total(dot(residual, residual, n_rows(tiles, tile, p)))
        shape = structure.noise_shape + tiles.n_noisy[p] / 2
        chain.noise_variance[p] = (structure.noise_scale + squares / 2) / gamma(chain.rng, shape)
