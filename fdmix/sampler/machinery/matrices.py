"""Small square matrices without LAPACK, whose calls cost more than the arithmetic at these sizes.

Their rows are padded to whole lanes, and each routine combines rows. A Cholesky factor is held as
its transpose, the upper triangle. A failed factorisation gives NaN.
"""

import math
from typing import Any

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    aligned_zeros,
    spread,
)
from fdmix.sampler.machinery.linalg import add_multiple, clear
from fdmix.sampler.machinery.views import flat, lanes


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
    return (size + WIDTH - 1) // WIDTH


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
def identity(out: np.ndarray) -> None:
    """Write the identity."""
    clear(lanes(out), n_lanes(out.size))
    for k in range(len(out)):
        out[k, k] = 1.0


@kernel
def transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    """Write matrix.T."""
    source, target, width = flat(matrix), flat(out), out.shape[1]
    for k in range(len(out)):
        for j in range(len(out)):
            target[k * width + j] = source[j * width + k]


@kernel
def _combine_rows(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int, down: int
) -> None:
    """Write rows of a product, two at a time. The left factor's rows are `down` numbers apart."""
    weights, width = flat(left), n_lanes(right.shape[1])
    along = left.shape[1] + 1 - down
    for k in range(start, stop, 2):
        other = k + (k + 1 < stop)
        one, two = k * down, other * down
        first, last = 0, len(right) - 1  # most factors are triangular, or zero outside blocks
        while first < last and weights[one + first * along] == weights[two + first * along] == 0:
            first += 1
        while first < last and weights[one + last * along] == weights[two + last * along] == 0:
            last -= 1
        for lane in range(width):
            a = b = spread(0.0)
            for m in range(first, last + 1):
                values = lanes(right)[m * width + lane]
                a += values * weights[one + m * along]
                b += values * weights[two + m * along]
            lanes(out)[k * width + lane], lanes(out)[other * width + lane] = a, b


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
    result, width = spread(0.0), n_lanes(right.shape[1])
    for m in range(start, stop):
        result += lanes(right)[m * width + lane] * flat(left)[m * left.shape[1] + k]
    return result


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
