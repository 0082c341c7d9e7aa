"""Small square matrices without LAPACK, whose calls cost more than the arithmetic at these sizes.

Their rows are padded to whole lanes, and each routine combines rows. A Cholesky factor is held as
its transpose, the upper triangle. A failed factorisation gives NaN.
"""

import math
from typing import Any

import numpy as np

from fdmix.sampler.machinery.compilation import LARGE_REGISTERS, inline, kernel
from fdmix.sampler.machinery.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    aligned_zeros,
    spread,
)
from fdmix.sampler.machinery.linalg import add_multiple, clear
from fdmix.sampler.machinery.views import flat, lanes

_WIDTH_BITS = WIDTH.bit_length() - 1
_ROWS_AT_ONCE = 4 if LARGE_REGISTERS else 2


def padded(values: np.ndarray) -> np.ndarray:
    """Return a copy whose last axis fills whole lanes."""
    result = padded_zeros(*values.shape)
    result[..., : values.shape[-1]] = values
    return result


def padded_zeros(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros whose last axis is rounded up to whole lanes."""
    count = -(-shape[-1] // WIDTH)
    return aligned_zeros(*shape[:-1], count, dtype=dtype).reshape(*shape[:-1], count * WIDTH)


def square(size: int) -> np.ndarray:
    """Return a padded matrix of zeros."""
    return padded_zeros(size, size)


@inline
def n_lanes(size: int) -> int:
    """Return how many lanes hold this many numbers."""
    return (size + WIDTH - 1) >> _WIDTH_BITS  # a division would first ask for the sign


@inline
def row(matrix: np.ndarray, k: int) -> LaneArray:
    """Return one row, as lanes."""
    return lanes(matrix) + k * n_lanes(matrix.shape[1])


@kernel
def add(matrix: np.ndarray, factor: float, other: np.ndarray) -> None:
    """Add factor * other to the matrix."""
    add_multiple(lanes(matrix), factor, lanes(other), n_lanes(matrix.size))


@kernel
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Write the source to `out`."""
    for k in range(n_lanes(out.size)):
        lanes(out)[k] = lanes(source)[k]


@kernel
def copy_vector(source: np.ndarray, out: np.ndarray) -> float:
    """Copy as many numbers as both have, and return their sum."""
    result = 0.0
    for k in range(min(len(source), len(out))):
        out[k] = source[k]
        result += source[k]
    return result


@kernel
def identity(out: np.ndarray) -> None:
    """Write the identity."""
    clear(lanes(out), n_lanes(out.size))
    for k in range(len(out)):
        out[k, k] = 1.0


@kernel
def transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    """Write matrix.T."""
    for k in range(len(out)):
        for j in range(k + 1):
            out[k, j], out[j, k] = matrix[j, k], matrix[k, j]


@kernel
def _combine_rows(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int, down: int
) -> None:
    """Write rows of a product, a few at once. The left factor's rows are `down` numbers apart."""
    weights, width = flat(left), n_lanes(right.shape[1])
    along = left.shape[1] + 1 - down
    for k in range(start, stop, _ROWS_AT_ONCE):
        end = min(k + _ROWS_AT_ONCE, stop) - 1
        rows = k, min(k + 1, end), min(k + 2, end), min(k + 3, end)
        at = rows[0] * down, rows[1] * down, rows[2] * down, rows[3] * down
        first, last = 0, len(right) - 1  # most factors are triangular, or zero outside blocks
        while first < last and _are_zero(weights, at, first * along):
            first += 1
        while first < last and _are_zero(weights, at, last * along):
            last -= 1
        for lane in range(width):
            a = b = c = d = spread(0.0)
            for m in range(first, last + 1):
                values = lanes(right)[m * width + lane]
                a += values * weights[at[0] + m * along]
                b += values * weights[at[1] + m * along]
                c += values * weights[at[2] + m * along]
                d += values * weights[at[3] + m * along]
            target = lanes(out) + lane
            target[rows[0] * width], target[rows[1] * width] = a, b
            if _ROWS_AT_ONCE > 2:  # or else the compiler drops these sums
                target[rows[2] * width], target[rows[3] * width] = c, d


@inline
def _are_zero(values: np.ndarray, at: tuple[int, int, int, int], shift: int) -> bool:
    result = abs(values[at[0] + shift]) + abs(values[at[1] + shift])
    if _ROWS_AT_ONCE > 2:
        result += abs(values[at[2] + shift]) + abs(values[at[3] + shift])
    return result == 0


@kernel
def multiply_rows(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Write some rows of left @ right."""
    _combine_rows(left, right, out, start, stop, left.shape[1])


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write left @ right."""
    _combine_rows(left, right, out, 0, len(out), left.shape[1])


@kernel
def multiply_transposed(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write left.T @ right."""
    _combine_rows(left, right, out, 0, len(out), 1)


@inline
def column_times(
    left: np.ndarray, k: int, right: np.ndarray, lane: int, start: int, stop: int
) -> Lanes:
    """Return one lane of left[start:stop, k] @ right[start:stop]."""
    even = odd = spread(0.0)  # two sums hide each other's latency
    for m in range(start, stop - 1, 2):
        even += row(right, m)[lane] * left[m, k]
        odd += row(right, m + 1)[lane] * left[m + 1, k]
    if stop > start and (stop - start) % 2:
        even += row(right, stop - 1)[lane] * left[stop - 1, k]
    return even + odd


@kernel
def factorise_block(matrix: np.ndarray, start: int, stop: int) -> None:
    """Replace a diagonal block, given by its upper triangle, by the R for which it is R' R."""
    for k in range(start, stop):
        own = row(matrix, k)
        for lane in range(k // WIDTH, n_lanes(stop)):
            own[lane] -= column_times(matrix, k, matrix, lane, start, k)
        scale = 1 / math.sqrt(matrix[k, k])
        for lane in range(k // WIDTH, n_lanes(stop)):
            own[lane] *= scale
        for j in range(start, k):
            matrix[k, j] = 0.0


@kernel
def factorise_product(matrix: np.ndarray, transposed: np.ndarray, out: np.ndarray) -> None:
    """Write matrix.T, and the upper triangular R for which R' R = matrix @ matrix.T."""
    transpose(matrix, transposed)
    multiply(matrix, transposed, out)
    factorise_block(out, 0, len(out))


@kernel
def solve(upper: np.ndarray, values: np.ndarray) -> None:
    """Replace `values` by the inverse of upper.T times them."""
    for k in range(len(upper)):
        own, scale = row(values, k), 1 / upper[k, k]
        for lane in range(n_lanes(values.shape[1])):
            own[lane] = (own[lane] - column_times(upper, k, values, lane, 0, k)) * scale


@kernel
def invert(upper: np.ndarray, out: np.ndarray) -> None:
    """Write the inverse of upper.T, which is lower triangular."""
    identity(out)
    for k in range(len(upper)):
        own, scale = row(out, k), 1 / upper[k, k]
        for lane in range(n_lanes(k + 1)):
            own[lane] = (own[lane] - column_times(upper, k, out, lane, lane * WIDTH, k)) * scale
