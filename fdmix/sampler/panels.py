"""Matrices cut into panels of four rows, for the products that a trajectory repeats most.

Four sums at once hide the latency of each, and share their loads. A panel is stored column by
column, and `value` holds lanes, or plain numbers where all subjects have the same matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.jit import inline
from fdmix.sampler.lanes import LaneArray, aligned_zeros, zero_like
from fdmix.sampler.linalg import span
from fdmix.sampler.tiles import Tiles, offsets_of

HEIGHT = 4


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


def whole_panels(n_rows: Any) -> Any:
    """Return a number of rows, rounded up to whole panels."""
    return -(-n_rows // HEIGHT) * HEIGHT


def triangle_positions(size: int) -> np.ndarray:
    """Return where each element (row, column) of a lower triangle lies among its panels' values."""
    panel, row = np.divmod(np.arange(size)[:, None], HEIGHT)
    return HEIGHT * (HEIGHT * panel * (panel + 1) // 2 + np.arange(size)) + row


def triangle_size(size: int) -> int:
    """Return the number of values in the panels of a lower triangle."""
    return whole_panels(size) * (whole_panels(size) + HEIGHT) // 2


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


@inline
def times(
    value: LaneArray, first_entry: np.ndarray, column: np.ndarray, x: LaneArray, out: LaneArray
) -> None:
    """Write matrix @ x, for the panels whose entries `first_entry` delimits."""
    for panel in range(len(first_entry) - 1):
        a = b = c = d = zero_like(x)
        for entry in span(first_entry[panel], first_entry[panel + 1]):
            at, factor = np.uint64(HEIGHT) * entry, x[column[entry]]
            a += value[at] * factor
            b += value[at + np.uint64(1)] * factor
            c += value[at + np.uint64(2)] * factor
            d += value[at + np.uint64(3)] * factor
        rows = out + HEIGHT * panel
        rows[0], rows[1], rows[2], rows[3] = a, b, c, d


@inline
def add_transposed_times(
    value: LaneArray, first_entry: np.ndarray, column: np.ndarray, y: LaneArray, out: LaneArray
) -> None:
    """Add matrix.T @ y to `out`."""
    for panel in range(len(first_entry) - 1):
        rows = y + HEIGHT * panel
        a, b, c, d = rows[0], rows[1], rows[2], rows[3]
        for entry in span(first_entry[panel], first_entry[panel + 1]):
            at, j = np.uint64(HEIGHT) * entry, column[entry]
            result = out[j] + value[at] * a + value[at + np.uint64(1)] * b
            out[j] = result + value[at + np.uint64(2)] * c + value[at + np.uint64(3)] * d


@inline
def add_outer(y: LaneArray, x: LaneArray, first_entry: np.ndarray, out: LaneArray) -> None:
    """Add y x' to the panels of a lower triangle."""
    for panel in range(len(first_entry) - 1):
        rows = y + HEIGHT * panel
        a, b, c, d = rows[0], rows[1], rows[2], rows[3]
        for j in range(HEIGHT * (panel + 1)):
            sums, factor = out + HEIGHT * (first_entry[panel] + j), x[j]
            sums[0] += a * factor
            sums[1] += b * factor
            sums[2] += c * factor
            sums[3] += d * factor
