"""Small dense matrices without LAPACK, whose calls cost more than the arithmetic at these sizes.

Lane matrices are lower triangles packed by rows. Scalar routines work on the diagonal block from
`start` to `stop`, and read lower triangles only. A failed factorisation gives NaN.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, lanes, spread, sqrt, zero_like


@inline
def packed(row: int) -> int:
    """Return where a row of a packed lower triangle starts."""
    return (row * (row + 1)) >> 1


@inline
def span(start: int, stop: int) -> range:
    """Return a range without sign, whose indices need no check for counting from the end."""
    return range(np.uint64(start), np.uint64(stop))


@inline
def clear(x: LaneArray, n: int) -> None:
    """Set x[:n] to zero."""
    for k in range(n):
        x[k] = 0.0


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
def solve_lanes(factor: LaneArray, vectors: LaneArray, n: int, first: np.ndarray) -> None:
    """Replace each of the consecutive vectors x by F^-1 x; they are zero before their `first`."""
    for k in range(n):
        row = factor + packed(k)
        for j in range(len(first)):
            if k >= first[j]:
                x = vectors + j * n
                x[k] = (x[k] - dot(row + first[j], x + first[j], k - first[j])) * row[k]


@kernel
def solve_lanes_transposed(factor: LaneArray, x: LaneArray, n: int) -> None:
    """Replace x by F'^-1 x."""
    for k in range(n - 1, -1, -1):
        row = factor + packed(k)
        x[k] *= row[k]
        add_multiple(x, -x[k], row, k)


@kernel
def transform(matrix: np.ndarray, block_start: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Write matrix @ x for every subject, for a block lower triangular matrix."""
    n, x_size, out_size = len(matrix), x.shape[1], out.shape[1]
    for tile in range(len(x)):
        for k in range(n):
            value = spread(0.0)
            for j in span(block_start[k], k + 1):
                value += spread(matrix[k, j]) * lanes(x)[tile * x_size + j]
            lanes(out)[tile * out_size + k] = value


@kernel
def factorise(matrix: np.ndarray, start: int, stop: int) -> None:
    """Replace a block by its Cholesky factor."""
    for j in range(start, stop):
        scale = 1.0
        for k in range(j, stop):
            value = matrix[k, j]
            for m in span(start, j):
                value -= matrix[k, m] * matrix[j, m]
            if k == j:
                scale = 1 / math.sqrt(value)
            matrix[k, j] = value * scale


@kernel
def invert(lower: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Write the inverse of a lower triangular block."""
    for k in range(start, stop):
        scale = 1 / lower[k, k]
        for j in range(start, k):
            value = 0.0
            for m in span(j, k):
                value -= lower[k, m] * out[m, j]
            out[k, j] = value * scale
        out[k, k] = scale


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Write left @ right, for lower triangular blocks."""
    for k in range(start, stop):
        for j in range(start, k + 1):
            value = 0.0
            for m in span(j, k + 1):
                value += left[k, m] * right[m, j]
            out[k, j] = value


@kernel
def outer(left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Write the lower triangle of left @ right.T, for lower triangular blocks."""
    for k in range(start, stop):
        for j in range(start, k + 1):
            value = 0.0
            for m in span(start, j + 1):
                value += left[k, m] * right[j, m]
            out[k, j] = value


@kernel
def inner(left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Write the lower triangle of left.T @ right, for lower triangular blocks."""
    for k in range(start, stop):
        for j in range(start, k + 1):
            value = 0.0
            for m in span(k, stop):
                value += left[m, k] * right[m, j]
            out[k, j] = value
