"""Matrices cut into panels of four rows, for the products that a trajectory repeats most.

Four sums at once hide the latency of each, and share their loads. A panel is stored column by
column, and `value` holds lanes.
"""

from typing import Any

import numpy as np

from fdmix.sampler.machinery.compilation import LARGE_REGISTERS, inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, total, zero_like

HEIGHT = 4


def whole_panels(n_rows: Any) -> Any:
    """Return a number of rows, rounded up to whole panels."""
    return -(-n_rows // HEIGHT) * HEIGHT


@inline
def panel_times(
    value: LaneArray, first_entry: np.ndarray, column: np.ndarray, panel: int, x: LaneArray
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return one panel's rows of matrix @ x."""
    a = b = c = d = zero_like(x)
    for entry in range(first_entry[panel], first_entry[panel + 1]):
        at, factor = HEIGHT * entry, x[column[entry]]
        a += value[at] * factor
        b += value[at + 1] * factor
        c += value[at + 2] * factor
        d += value[at + 3] * factor
    return a, b, c, d


@inline
def add_panel_transposed(
    value: LaneArray,
    first_entry: np.ndarray,
    column: np.ndarray,
    panel: int,
    y: tuple[Lanes, Lanes, Lanes, Lanes],
    out: LaneArray,
) -> None:
    """Add one panel's share of matrix.T @ y to `out`."""
    a, b, c, d = y
    for entry in range(first_entry[panel], first_entry[panel + 1]):
        at, j = HEIGHT * entry, column[entry]
        out[j] += value[at] * a + value[at + 1] * b + value[at + 2] * c + value[at + 3] * d


@inline
def times(
    value: LaneArray, first_entry: np.ndarray, column: np.ndarray, x: LaneArray, out: LaneArray
) -> None:
    """Write matrix @ x, for the panels whose entries `first_entry` delimits."""
    for panel in range(len(first_entry) - 1):
        rows = out + HEIGHT * panel
        rows[0], rows[1], rows[2], rows[3] = panel_times(value, first_entry, column, panel, x)


@inline
def add_transposed_times(
    value: LaneArray, first_entry: np.ndarray, column: np.ndarray, y: LaneArray, out: LaneArray
) -> None:
    """Add matrix.T @ y to `out`."""
    for panel in range(len(first_entry) - 1):
        rows = y + HEIGHT * panel
        own = rows[0], rows[1], rows[2], rows[3]
        add_panel_transposed(value, first_entry, column, panel, own, out)


@kernel
def combine(rows: np.ndarray, x: LaneArray, out: LaneArray) -> None:
    """Write rows.T @ x for a padded matrix of numbers, one or two panels at a time."""
    for first in range(0, len(rows), 2 * HEIGHT if LARGE_REGISTERS else HEIGHT):
        a = b = c = d = e = f = g = h = zero_like(x)
        for j in range(len(rows)):
            weights, factor = rows[j][first:], x[j]
            a, b, c = a + weights[0] * factor, b + weights[1] * factor, c + weights[2] * factor
            d, e, f = d + weights[3] * factor, e + weights[4] * factor, f + weights[5] * factor
            g, h = g + weights[6] * factor, h + weights[7] * factor
        own = out + first
        own[0], own[1], own[2], own[3] = a, b, c, d
        if LARGE_REGISTERS:  # or else the compiler drops these sums
            own[4], own[5], own[6], own[7] = e, f, g, h


@kernel
def add_outer(y: LaneArray, x: LaneArray, size: int, count: int, out: np.ndarray) -> None:
    """Add the sum of x y' over the lanes of `count` vectors, which are `size` apart.

    It reads y in whole panels.
    """
    for first in range(0, len(out), HEIGHT):
        for j in range(len(out)):
            a = b = c = d = zero_like(x)
            for vector in range(count):
                rows, factor = y + (vector * size + first), x[vector * size + j]
                a += rows[0] * factor
                b += rows[1] * factor
                c += rows[2] * factor
                d += rows[3] * factor
            sums = out[j]
            sums[first] += total(a)
            sums[first + 1] += total(b)
            sums[first + 2] += total(c)
            sums[first + 3] += total(d)
