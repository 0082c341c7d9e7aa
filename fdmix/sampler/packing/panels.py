"""The tiles again, in single precision and in the form that `machinery.products` multiplies."""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.packing.layouts import offsets_of
from fdmix.sampler.packing.tiles import Tiles


class Panels(NamedTuple):
    """The tiles in single precision, with their rows' own entries as sparse panels."""

    present: np.ndarray  # (tile, lane)
    factor: np.ndarray  # (tile, coefficient, lane)
    lower: np.ndarray  # (slot, lane)
    upper: np.ndarray  # (slot, lane)
    first_panel: np.ndarray  # (tile, response + 1)
    first_entry: np.ndarray  # (panel + 1,)
    column: np.ndarray  # (entry,)
    value: np.ndarray  # (entry, HEIGHT, lane)
    place: np.ndarray  # with hazards, the position among the rows of `value` of each tile entry
    # Square and lower triangular matrices of alpha's size have the same form:
    square_first_entry: np.ndarray  # (panel + 1,)
    square_column: np.ndarray  # (entry,)
    triangle_first_entry: np.ndarray  # (panel + 1,)
    triangle_column: np.ndarray  # (entry,)


def panels_of(tiles: Tiles, n_basis: int) -> Panels:
    """Return the tiles in the form that trajectories read."""
    first_row = tiles.first_row[tiles.first_tile[:-1]]
    n_rows = np.diff(first_row).ravel()
    first_panel = offsets_of(-(-n_rows // HEIGHT))
    shift = np.repeat(HEIGHT * first_panel[:-1] - first_row[:, :-1].ravel(), n_rows)
    counts = np.diff(tiles.first_entry)
    own = np.arange(len(tiles.column)) >= np.repeat(tiles.first_own, counts)
    rows = np.repeat(np.arange(len(shift)) + shift, counts)
    n_columns = len(tiles.owner) + max(n_basis, tiles.n_inherited)
    keys, entry = np.unique(
        np.where(own, rows // HEIGHT * n_columns + tiles.column, -1), return_inverse=True
    )
    value = aligned_zeros(len(keys), HEIGHT, dtype=np.float32)
    value[entry, rows % HEIGHT] = tiles.value  # the common ones to an entry of no panel
    layout = np.repeat(np.arange(len(first_row)), np.diff(tiles.first_tile))
    widths = np.arange(HEIGHT, whole_panels(n_basis) + 1, HEIGHT)
    return Panels(
        _single(tiles.present),
        _single(tiles.factor),
        _single(tiles.lower),
        _single(tiles.upper),
        first_panel[layout[:, None] * len(tiles.kind) + np.arange(len(tiles.kind) + 1)],
        np.searchsorted(keys // n_columns, np.arange(first_panel[-1] + 1)),
        keys % n_columns,
        value,
        (entry * HEIGHT + rows % HEIGHT)[: len(tiles.unit_gram) and None].copy(),
        n_basis * np.arange(len(widths) + 1),
        np.tile(np.arange(n_basis), len(widths)),
        offsets_of(widths),
        np.concatenate([np.arange(width) for width in widths]),
    )


def _single(values: np.ndarray) -> np.ndarray:
    result = aligned_zeros(*values.shape[:-1], dtype=np.float32)
    result[...] = values
    return result
