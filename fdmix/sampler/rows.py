"""Products with one response's sparse rows in one tile, which every update is made of."""

import numpy as np

from fdmix.sampler.jit import inline, kernel
from fdmix.sampler.lanes import LaneArray, Lanes, if_less, lanes, spread
from fdmix.sampler.linalg import packed
from fdmix.sampler.tiles import CATEGORIES, Tiles
from fdmix.sampler.truncated import OPEN


@inline
def n_rows(tiles: Tiles, layout: int, response: int) -> int:
    """Return the number of a response's rows."""
    return tiles.first_row[layout, response + 1] - tiles.first_row[layout, response]


@inline
def load_beta(tiles: Tiles, tile: int, beta: np.ndarray, out: LaneArray) -> None:
    """Write each subject's multiples of beta."""
    n_beta = len(tiles.owner)
    factor = lanes(tiles.factor) + tile * n_beta
    for j in range(n_beta):
        out[j] = factor[j] * beta[j]


@inline
def predict(tiles: Tiles, layout: int, response: int, x: LaneArray, out: LaneArray) -> None:
    """Write rows @ x."""
    value, first = lanes(tiles.value), tiles.first_row[layout, response]
    for row in range(n_rows(tiles, layout, response)):
        result = spread(0.0)
        start, stop = tiles.first_entry[first + row], tiles.first_entry[first + row + 1]
        for entry in range(np.uint64(start), np.uint64(stop)):
            result += value[entry] * x[tiles.column[entry]]
        out[row] = result


@inline
def project(tiles: Tiles, layout: int, response: int, y: LaneArray, out: LaneArray) -> None:
    """Add rows.T @ y to `out`."""
    value, first = lanes(tiles.value), tiles.first_row[layout, response]
    for row in range(n_rows(tiles, layout, response)):
        weight = y[row]
        start, stop = tiles.first_entry[first + row], tiles.first_entry[first + row + 1]
        for entry in range(np.uint64(start), np.uint64(stop)):
            out[tiles.column[entry]] += value[entry] * weight


@kernel
def add_products(
    tiles: Tiles,
    layout: int,
    response: int,
    weights: LaneArray,
    n_basis: int,
    square: LaneArray,
    cross: LaneArray,
) -> None:
    """Add Psi' diag(weights) Psi to packed `square`, and U' diag(weights) Psi to `cross`."""
    value, first, n_beta = lanes(tiles.value), tiles.first_row[layout, response], len(tiles.owner)
    for row in range(n_rows(tiles, layout, response)):
        start = tiles.first_entry[first + row]
        for entry in range(start, tiles.first_entry[first + row + 1]):
            k = tiles.column[entry] - n_beta
            if k < 0:
                continue
            weighted = weights[row] * value[entry]
            for other in range(np.uint64(start), np.uint64(entry + 1)):
                j = tiles.column[other]
                if j < n_beta:
                    cross[j * n_basis + k] += weighted * value[other]
                else:
                    square[packed(k) + j - n_beta] += weighted * value[other]


@inline
def interval(tiles: Tiles, response: int, slot: int, cutpoints: np.ndarray) -> tuple[Lanes, Lanes]:
    """Return the ends of the interval that holds a latent value."""
    lower, upper = lanes(tiles.lower)[slot], lanes(tiles.upper)[slot]
    if tiles.kind[response] != CATEGORIES:
        return lower, upper
    first, stop = tiles.first_cutpoint[response], tiles.first_cutpoint[response + 1]
    low, high = spread(-OPEN), spread(OPEN)
    for k in range(stop - first):
        low = if_less(k + 0.5, lower, cutpoints[first + k], low)
        high = if_less(upper, stop - first - k - 0.5, cutpoints[stop - 1 - k], high)
    return low, high
