"""Vectors and small matrices of which each lane has its own.

Matrices are lower triangles, packed by rows. A failed factorisation gives NaN.
"""

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, spread, sqrt, zero_like


@inline
def packed(row: int) -> int:
    """Return where a row of a packed lower triangle starts."""
    return (row * (row + 1)) >> 1


@inline
def clear(x: LaneArray, n: int) -> None:
    """Set x[:n] to zero."""
    for k in range(n):
        x[k] = 0.0


@inline
def assign(x: LaneArray, y: LaneArray, n: int) -> None:
    """Set x[:n] to y[:n]."""
    for k in range(n):
        x[k] = y[k]


@inline
def dot(x: LaneArray, y: LaneArray, n: int) -> Lanes:
    """Return the sum of x[:n] * y[:n]."""
    result = zero_like(x)
    for k in range(n):
        result += x[k] * y[k]
    return result


@inline
def add_multiple(x: LaneArray, factor: Lanes, y: LaneArray, n: int) -> None:
    """Add factor * y[:n] to x[:n]."""
    for k in range(n):
        x[k] += factor * y[k]


@kernel
def factorise_lanes(matrix: LaneArray, n: int) -> None:
    """Replace a matrix by its Cholesky factor F, holding the reciprocals of F's diagonal."""
    for j in range(n):
        pivot = matrix + packed(j)
        pivot[j] = 1.0 / sqrt(pivot[j] - dot(pivot, pivot, j))
        for k in range(j + 1, n):
            row = matrix + packed(k)
            row[j] = (row[j] - dot(row, pivot, j)) * pivot[j]


@kernel
def solve_lanes(factor: LaneArray, x: LaneArray, n: int) -> None:
    """Replace x by F^-1 x."""
    for k in range(n):
        row = factor + packed(k)
        x[k] = (x[k] - dot(row, x, k)) * row[k]


@kernel
def solve_lanes_transposed(factor: LaneArray, x: LaneArray, n: int) -> None:
    """Replace x by F'^-1 x."""
    for k in range(n - 1, -1, -1):
        row = factor + packed(k)
        x[k] *= row[k]
        add_multiple(x, -x[k], row, k)


@kernel
def invert_lanes(factor: LaneArray, n: int, column: LaneArray, out: LaneArray) -> None:
    """Write the inverse of F F' as a whole square, by Takahashi's recursion from its last row."""
    for k in range(n - 1, -1, -1):
        row, scale, later = out + k * n, factor[packed(k) + k], n - 1 - k
        for m in range(later):
            column[m] = -scale * factor[packed(k + 1 + m) + k]
        for j in range(k + 1, n):
            row[j] = out[j * n + k] = dot(column, out + (j * n + k + 1), later)
        row[k] = scale * scale + dot(column, row + (k + 1), later)


@kernel
def transform(matrix: np.ndarray, x: LaneArray, out: LaneArray) -> None:
    """Write matrix @ x, for one matrix of numbers."""
    for k in range(len(matrix)):
        value = spread(0.0)
        for j in range(len(matrix)):
            value += spread(matrix[k, j]) * x[j]
        out[k] = value


@inline
def four_dots(x: LaneArray, stride: int, y: LaneArray, n: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the `dot` of y with each of four vectors that are `stride` apart."""
    a = b = c = d = zero_like(x)
    for k in range(n):
        factor = y[k]
        a += x[k] * factor
        b += x[k + stride] * factor
        c += x[k + 2 * stride] * factor
        d += x[k + 3 * stride] * factor
    return a, b, c, d
