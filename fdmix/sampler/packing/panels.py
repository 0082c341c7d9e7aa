"""The tiles again, in single precision and in the form that `machinery.products` multiplies."""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.products import HEIGHT, triangle_positions, whole_panels
from fdmix.sampler.packing.tiles import Tiles, offsets_of


class Panels(NamedTuple):
    """The tiles in single precision, with their rows as sparse panels.

    The *common* entries are design columns that all subjects of a layout share, such as a smooth
    mean. They are multiplied once per layout.
    """

    present: np.ndarray  # (tile, lane)
    factor: np.ndarray  # (tile, coefficient, lane)
    lower: np.ndarray  # (slot, lane)
    upper: np.ndarray  # (slot, lane)
    first_panel: np.ndarray  # (tile, response + 1)
    first_entry: np.ndarray  # (panel + 1,)
    first_common: np.ndarray  # (panel + 1,)
    column: np.ndarray  # (entry,)
    value: np.ndarray  # (entry, HEIGHT, lane)
    # A lower triangular matrix of alpha's size has the same form:
    triangle_first_entry: np.ndarray  # (panel + 1,)
    triangle_column: np.ndarray  # (entry,)
    triangle_position: np.ndarray  # (basis, basis): of each element among the values


def panels_of(tiles: Tiles, n_basis: int) -> Panels:
    """Return the tiles in the form that trajectories read."""
    first_row = tiles.first_row[tiles.first_tile[:-1]]
    n_rows = np.diff(first_row).ravel()
    first_panel = offsets_of(-(-n_rows // HEIGHT))
    shift = np.repeat(HEIGHT * first_panel[:-1] - first_row[:, :-1].ravel(), n_rows)
    rows = np.repeat(np.arange(len(shift)) + shift, np.diff(tiles.first_entry))
    n_columns = len(tiles.owner) + n_basis
    n_panels = first_panel[-1]
    panel = rows // HEIGHT + n_panels * _is_common(tiles, n_basis)
    keys, entry = np.unique(panel * n_columns + tiles.column, return_inverse=True)
    first_entry = np.searchsorted(keys // n_columns, np.arange(2 * n_panels + 1))
    value = aligned_zeros(len(keys), HEIGHT, dtype=np.float32)
    value[entry, rows % HEIGHT] = tiles.value
    layout = np.repeat(np.arange(len(first_row)), np.diff(tiles.first_tile))
    widths = np.arange(HEIGHT, whole_panels(n_basis) + 1, HEIGHT)
    return Panels(
        _single(tiles.present),
        _single(tiles.factor),
        _single(tiles.lower),
        _single(tiles.upper),
        first_panel[layout[:, None] * len(tiles.kind) + np.arange(len(tiles.kind) + 1)],
        first_entry[: n_panels + 1],
        first_entry[n_panels:],
        keys % n_columns,
        value,
        offsets_of(widths),
        np.concatenate([np.arange(width) for width in widths]),
        triangle_positions(n_basis),
    )


def _is_common(tiles: Tiles, n_basis: int) -> np.ndarray:
    """Return whether each entry of the rows is in a column without a factor, in a shared layout."""
    starts = tiles.first_tile[:-1]
    common = np.logical_and.reduceat((tiles.factor == tiles.present[:, None]).all(axis=2), starts)
    common[len(tiles.moments) - 1 :] = False
    n_entries = np.diff(tiles.first_entry[tiles.first_row[starts, 0]], append=len(tiles.column))
    layout = np.repeat(np.arange(len(starts)), n_entries)
    return np.pad(common, ((0, 0), (0, n_basis)))[layout, tiles.column]


def _single(values: np.ndarray) -> np.ndarray:
    result = aligned_zeros(*values.shape[:-1], dtype=np.float32)
    result[...] = values
    return result
