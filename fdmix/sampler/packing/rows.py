"""Products with one response's sparse rows in one tile, which every update is made of."""

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import (
    LaneArray,
    Lanes,
    gather,
    if_less,
    lanes,
    spread,
    total,
)
from fdmix.sampler.machinery.linalg import add_multiple, clear, dot, packed, span
from fdmix.sampler.machinery.matrices import n_lanes
from fdmix.sampler.machinery.matrices import row as row_of
from fdmix.sampler.machinery.truncated import OPEN
from fdmix.sampler.packing.layouts import CATEGORIES
from fdmix.sampler.packing.tiles import Tiles


@inline
def n_rows(tiles: Tiles, tile: int, response: int) -> int:
    """Return the number of a response's rows."""
    return tiles.first_row[tile, response + 1] - tiles.first_row[tile, response]


@kernel
def load_coefficients(
    tiles: Tiles,
    tile: int,
    beta: np.ndarray,
    alpha: np.ndarray,
    inherited: np.ndarray,
    out: LaneArray,
) -> None:
    """Write what the rows multiply: each subject's multiples of beta, then its curve."""
    n_beta, n_basis = len(tiles.owner), alpha.shape[1]
    for j in range(n_beta):
        out[j] = lanes(tiles.factor)[tile * n_beta + j] * beta[j]
    for k in range(n_basis):
        out[n_beta + k] = lanes(alpha)[tile * n_basis + k]
    for k in range(tiles.n_inherited):
        own = out[n_beta + k] if k < n_basis else spread(0.0)
        out[n_beta + k] = own + lanes(inherited)[tile * tiles.n_inherited + k]


@inline
def is_shared(tiles: Tiles, tile: int) -> bool:
    """Return whether a tile's layout is shared, so that its rows have offsets."""
    return tile < tiles.first_tile[len(tiles.moments) - 1]


@kernel
def write_offsets(tiles: Tiles, beta: np.ndarray, out: np.ndarray) -> None:
    """Write each row's offset."""
    clear(lanes(out), n_lanes(len(out)))
    for j in range(len(tiles.common)):
        add_multiple(lanes(out), beta[j], row_of(tiles.common, j), n_lanes(len(out)))


@kernel
def project_offsets(tiles: Tiles, j: int, by_offset: np.ndarray) -> float:
    """Return the sum over the rows of a coefficient's common entry times `by_offset`."""
    return total(dot(row_of(tiles.common, j), lanes(by_offset), n_lanes(len(by_offset))))


@kernel
def predict(
    tiles: Tiles, tile: int, response: int, x: LaneArray, offsets: np.ndarray, out: LaneArray
) -> None:
    """Write rows @ x, given the rows' offsets."""
    value, column, first = lanes(tiles.value), tiles.column, tiles.first_row[tile, response]
    shared, lookup = is_shared(tiles, tile), tiles.first_lookup[tile, response]
    for row in range(first, first + n_rows(tiles, tile, response)):
        result = lanes(tiles.present)[tile] * (offsets[row] if shared else 0.0)
        if lookup >= 0:
            result = gather(offsets, tiles.lookup, lookup + row - first)
        for entry in span(tiles.first_own[row], tiles.first_entry[row + 1]):
            result += value[entry] * x[column[entry]]
        out[row - first] = result


@kernel
def project(tiles: Tiles, tile: int, response: int, y: LaneArray, out: LaneArray) -> None:
    """Add rows.T @ y to `out`, but for the common entries."""
    value, column, first = lanes(tiles.value), tiles.column, tiles.first_row[tile, response]
    for row in range(first, first + n_rows(tiles, tile, response)):
        weight = y[row - first]
        for entry in span(tiles.first_own[row], tiles.first_entry[row + 1]):
            out[column[entry]] += value[entry] * weight


@kernel
def add_products(
    tiles: Tiles, tile: int, response: int, weights: LaneArray, start: int, out: LaneArray
) -> None:
    """Add rows.T @ diag(weights) @ rows to a packed triangle, but for its rows before `start`."""
    value, column = lanes(tiles.value), tiles.column
    first_entry = tiles.first_entry[tiles.first_row[tile, response] :]
    for row in range(n_rows(tiles, tile, response)):
        for entry in range(first_entry[row], first_entry[row + 1]):
            if column[entry] >= start:
                weighted, k = weights[row] * value[entry], column[entry]
                for other in span(first_entry[row], entry + 1):
                    j = column[other]
                    out[packed(k) + j if j <= k else packed(j) + k] += weighted * value[other]


@inline
def repeated(root: Lanes, mean: Lanes) -> Lanes:
    """Return what the standard normals of a hazard's row exceed, given its `lower` and its mean."""
    return -mean / if_less(abs(root), 0.5, 1.0, root)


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
