"""Where each subject sits: `WIDTH` of them make a tile, and tiles make layouts and blocks.

Subjects with the same locations and profiles share one *layout*, and with it one factorisation.
All others are tiled by size, and each such tile is a layout of its own. A *block* is what one
thread takes at a time. The blocks depend on the data alone, so threads change no sum.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import SPLITMIX, WIDTH, aligned_zeros
from fdmix.sampler.machinery.views import Indices
from fdmix.sampler.packing.profiles import Designs, offsets_of
from fdmix.sampler.problem import Problem

_LEAST_SHARING = WIDTH
MOST_BLOCKS = 64
# In multiplications of lanes: an observation in a gradient; the least that makes a block; and that
# again for each entry of Sigma, whose sums every block has to add up.
_ROW_COST, _LEAST_BLOCK, _LEAST_PER_SUM = 60, 20_000, 48


class Layouts(NamedTuple):
    """How consecutive tiles are grouped. No layout spans two blocks."""

    first_tile: Indices  # (block + 1,)
    first_layout: Indices  # (block + 1,)
    edges: Indices  # (layout + 1,): where the tiles of each start
    of_tile: Indices  # (tile,)


def _mixed(words: np.ndarray) -> np.ndarray:
    for multiplier, shift in SPLITMIX:
        words = words * np.uint64(multiplier)
        words ^= words >> np.uint64(shift)
    return words


def _signatures(problem: Problem, designs: Designs) -> np.ndarray:
    """Return a hash of each subject's locations, profiles and repeats."""
    result = np.zeros(problem.n_subjects, np.uint64)
    for response, values in zip(problem.responses, designs.values, strict=True):
        salts = _mixed(np.arange(1, values.shape[1] + 1, dtype=np.uint64))
        words = _mixed((values + 0.0).view(np.uint64) ^ salts).sum(axis=1)[response.design_row]
        starts = np.searchsorted(response.subject, np.arange(problem.n_subjects))
        place = np.arange(len(words)) - starts[response.subject]
        for numbers in (response.basis_row, place, response.repeats):
            words = words if numbers is None else _mixed(words + numbers.astype(np.uint64))
        np.add.at(result, response.subject, words)
        result = _mixed(result)
    return result


def seating(
    problem: Problem, designs: Designs, sizes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each seat's subject (tile, lane) or -1, and each tile's kind of shared rows or -1.

    `sizes` are the subjects' numbers of rows, for the responses in which padding costs time. Apart
    from those, a group's subjects stay together.
    """
    _, first, kind, counts = np.unique(
        _signatures(problem, designs), return_index=True, return_inverse=True, return_counts=True
    )
    kind = np.where(counts >= _LEAST_SHARING, first, problem.n_subjects)[kind]
    levels = sorted(problem.levels, key=lambda level: -level.n_groups)
    total = sum(sizes, np.zeros(problem.n_subjects, np.int64))
    order = np.lexsort([*(level.group for level in levels), *sizes, total, kind])
    kinds, counts = np.unique(kind, return_counts=True)
    n_tiles = -(-counts // WIDTH)
    seats = np.full(n_tiles.sum() * WIDTH, -1)
    shifts = WIDTH * offsets_of(n_tiles)[:-1] - offsets_of(counts)[:-1]
    seats[np.arange(len(order)) + np.repeat(shifts, counts)] = order
    kinds[kinds == problem.n_subjects] = -1
    return seats.reshape(-1, WIDTH), np.repeat(kinds, n_tiles)


def layouts_of(
    shared: np.ndarray, n_rows: np.ndarray, n_basis: int, most: int = MOST_BLOCKS
) -> Layouts:
    """Return blocks of equal cost and their layouts, given each tile's kind and number of rows."""
    cost = offsets_of(4 * n_basis**2 + _ROW_COST * (n_rows + 1))
    affordable = cost[-1] // max(_LEAST_BLOCK, _LEAST_PER_SUM * n_basis**2)
    n_blocks = 2 ** int(np.log2(np.clip(affordable, 1, most)))
    middles = (cost[1:] + cost[:-1]) / 2
    first_tile = np.unique(np.searchsorted(middles, np.linspace(0, cost[-1], n_blocks + 1)))
    changes = np.flatnonzero((shared < 0) | (np.diff(shared, prepend=-1) != 0))
    edges = np.union1d(first_tile, changes)
    of_tile = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    return Layouts(first_tile, np.searchsorted(edges, first_tile), edges, of_tile)


def to_lanes(values: np.ndarray, seats: np.ndarray) -> np.ndarray:
    """Turn (subject, column) into (tile, column, lane), with zeros in the empty seats."""
    result = aligned_zeros(len(seats), values.shape[1])
    tile, lane = np.nonzero(seats >= 0)
    result[tile, :, lane] = values[seats[tile, lane]]
    return result
