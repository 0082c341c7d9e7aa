"""The latent values W, and their residuals."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, if_less, lanes, spread, total
from fdmix.sampler.machinery.random import uniform_lanes
from fdmix.sampler.machinery.truncated import OPEN, quantile, reflect
from fdmix.sampler.packing.layouts import HALF_LINES, POINTS, REPEATS
from fdmix.sampler.packing.rows import (
    interval,
    load_coefficients,
    n_rows,
    predict,
    repeated,
    write_offsets,
)
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch


@kernel
def _draw_sums(
    tiles: Tiles, tile: int, p: int, chain: Chain, scratch: Scratch, information: np.ndarray
) -> None:
    """Draw the `summed` values of a hazard's rows, whose means are in `scratch.row`."""
    for row in range(n_rows(tiles, tile, p)):
        slot, mean = tiles.first_slot[tile, p] + row, lanes(scratch.row)[row]
        root, sums, share, done = lanes(tiles.lower)[slot], spread(0.0), spread(0.0), 0.5
        near = repeated(root, mean)
        while total(if_less(done, root * root, 1.0, 0.0)) > 0:
            z, share = quantile(near, spread(OPEN), np.bool_(False), uniform_lanes(chain.rng))
            sums, done = sums + if_less(done, root * root, z, 0.0), done + 1
        lanes(scratch.latent)[slot] = mean - repeated(root, sums)
        if len(information):
            lanes(information)[slot] += share


@kernel
def draw_latent(tiles: Tiles, chain: Chain, scratch: Scratch, information: np.ndarray) -> None:
    """Draw each W in `scratch.latent` from its normal, truncated to its interval: step 2.

    Unless `information` is empty, add to it each observation's share of a known value's precision.
    """
    x, mean, latent = lanes(scratch.coefficients), lanes(scratch.row), lanes(scratch.latent)
    write_offsets(tiles, chain.beta, scratch.offsets)
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, scratch.inherited, x)
        for p in range(len(tiles.kind)):
            if tiles.kind[p] == POINTS:
                continue
            predict(tiles, tile, p, x, scratch.offsets, mean)
            if tiles.kind[p] == REPEATS:
                _draw_sums(tiles, tile, p, chain, scratch, information)
                continue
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


@inline
def latent_values(tiles: Tiles, scratch: Scratch, tile: int, p: int) -> LaneArray:
    """Return one response's W in a tile."""
    latent = lanes(tiles.lower) if tiles.kind[p] == POINTS else lanes(scratch.latent)
    return latent + tiles.first_slot[tile, p]


@kernel
def write_residuals(tiles: Tiles, scratch: Scratch, tile: int, p: int) -> None:
    """Write W minus its prediction by `scratch.coefficients` and `.offsets` to `scratch.row`."""
    latent, residual = latent_values(tiles, scratch, tile, p), lanes(scratch.row)
    predict(tiles, tile, p, lanes(scratch.coefficients), scratch.offsets, residual)
    for row in range(n_rows(tiles, tile, p)):
        residual[row] = latent[row] - residual[row]
