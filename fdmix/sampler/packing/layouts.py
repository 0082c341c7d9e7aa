"""Which subjects share their rows, and what those rows are.

Subjects observed at the same locations, whose design columns differ only by a factor each, share
one *layout*: its rows and its factorisation. All other subjects are tiled by size, and each such
tile is a layout of its own.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.truncated import OPEN
from fdmix.sampler.problem import Problem, Response

# What a response's intervals look like, which decides how much arithmetic they need.
POINTS, HALF_LINES, INTERVALS, CATEGORIES, REPEATS = range(5)
_LEAST_SHARING = WIDTH


class Rows(NamedTuple):
    """One response in one layout."""

    matrix: np.ndarray  # (1 or lane, row, term + function)
    factor: np.ndarray  # (subject, term)
    lower: np.ndarray  # (subject, row)
    upper: np.ndarray
    leftover: float = 0.0
    rotated: bool = False


def kind_of(response: Response) -> int:
    """Return what a response's intervals look like."""
    if response.repeats is not None:
        return REPEATS
    if response.n_cutpoints > 1:
        return CATEGORIES
    if np.array_equal(response.lower, response.upper):
        return POINTS
    one_sided = np.isinf(response.lower) | np.isinf(response.upper)
    return HALF_LINES if one_sided.all() else INTERVALS


def summed(response: Response) -> Response:
    """Return a hazard as it is packed, and any other response as it is.

    A row stands for the sum of its n values W over sqrt(n), which has the variance 1. So its
    entries are multiplied by sqrt(n). `lower` holds that number, negative if the values are.
    """
    if response.repeats is None or response.borrowed is None:
        return response

    def scaled(values: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs, position = np.unique(np.c_[row, response.repeats], axis=0, return_inverse=True)
        return values[pairs[:, 0]] * np.sqrt(pairs[:, 1:]), position.ravel()

    design, design_row = scaled(
        np.hstack([response.borrowed, response.design]), response.design_row
    )
    basis, basis_row = scaled(response.basis, response.basis_row)
    roots = np.where(response.lower == 0, 1, -1) * np.sqrt(response.repeats)
    return replace(
        response,
        design=design,
        design_row=design_row,
        basis=basis,
        basis_row=basis_row,
        lower=roots,
    )


def terms_of(problem: Problem) -> list[np.ndarray]:
    """Return the positions in beta of each `summed` response's design."""
    edges = offsets_of([response.design.shape[1] for response in problem.responses])
    n_borrowed = [0] * problem.n_measured + [edges[problem.n_measured]] * problem.n_causes
    return [np.r_[:n, edges[p] : edges[p + 1]] for p, n in enumerate(n_borrowed)]


def layouts_of(problem: Problem, starts: list[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Return the subjects of each layout, the shared layouts first, and the number of those."""
    pairs = list(zip(problem.responses, starts, strict=True))
    alike = defaultdict(list)
    for i in range(problem.n_subjects):
        alike[tuple(r.basis_row[at[i] : at[i + 1]].tobytes() for r, at in pairs)].append(i)
    shared, others = [], []
    for members in alike.values():
        subjects = np.array(members)
        # A hazard reads the others' coefficients, but a subject has one factor for each.
        if (
            len(members) >= _LEAST_SHARING
            and not problem.n_causes
            and all(_factorise(r, observations(at, subjects)[0]) is not None for r, at in pairs)
        ):
            shared.append(subjects)
        else:
            others += members
    sizes = np.array([np.diff(at)[others] for at in starts])
    by_size = np.array(others, dtype=np.int64)[np.lexsort([*sizes, sizes.sum(axis=0)])]
    return shared + [by_size[k : k + WIDTH] for k in range(0, len(others), WIDTH)], len(shared)


def observations(start: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observations (subject, row) of `subjects`, and which of them are real."""
    counts = start[subjects + 1] - start[subjects]
    real = np.arange(counts.max()) < counts[:, None]
    return np.where(real, start[subjects, None] + np.arange(counts.max()), 0), real


def _factorise(response: Response, index: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Write each design column as a factor per subject times a value per row, if possible."""
    rows = response.design_row[index]
    factor = np.ones((len(index), response.design.shape[1]))
    matrix = response.design[rows[0]].astype(float)
    if (rows == rows[0]).all():
        return matrix, factor
    for j, values in enumerate(response.design.T):
        column = values[rows]
        subject, row = np.unravel_index(np.abs(column).argmax(), column.shape)
        largest = column[subject, row]
        matrix[:, j], factor[:, j] = column[subject], column[:, row] / (largest or 1)
        if np.abs(np.outer(factor[:, j], matrix[:, j]) - column).max() > 1e-9 * abs(largest):
            return None
    return matrix, factor


def rows_of(
    response: Response, kind: int, start: np.ndarray, subjects: np.ndarray, *, shared: bool
) -> Rows:
    """Return one response's rows for a layout's subjects, whose observations begin at `start`."""
    index, real = observations(start, subjects)
    factored = _factorise(response, index) if shared else None
    if factored is not None:
        matrix = np.hstack([factored[0], response.basis[response.basis_row[index[0]]]])[None]
        factor = factored[1]
    else:
        design = response.design[response.design_row[index]]
        matrix = np.dstack([design, response.basis[response.basis_row[index]]]) * real[..., None]
        matrix, factor = fill_tile(matrix, 0.0), np.ones((len(subjects), design.shape[2]))
    if kind == POINTS:
        return _compress(matrix, factor, fill_tile(np.where(real, response.lower[index], 0), 0.0))
    if kind == REPEATS:
        roots = fill_tile(np.where(real, response.lower[index], 0), 0.0)
        return Rows(matrix, factor, roots, roots)
    # Padding allows every value, and so tells nothing.
    lower, upper = response.lower, response.upper
    if kind == CATEGORIES and response.category is not None:
        lower = upper = response.category
    lower, upper = np.where(real, lower[index], -OPEN), np.where(real, upper[index], OPEN)
    return Rows(
        matrix, factor, fill_tile(lower, -OPEN).clip(-OPEN), fill_tile(upper, OPEN).clip(None, OPEN)
    )


def _compress(matrix: np.ndarray, factor: np.ndarray, y: np.ndarray) -> Rows:
    """Rotate known values into their sufficient statistics, where that saves arithmetic."""
    n_rows, n_columns = matrix.shape[1:]
    if n_rows <= n_columns or 2 * matrix.any(axis=0).sum() < n_columns**2:
        return Rows(matrix, factor, y, y)
    rotation, triangle = np.linalg.qr(matrix)
    stacked = y.reshape(len(matrix), -1, n_rows)
    rotated = stacked @ rotation
    leftover = float(np.sum((stacked - rotated @ rotation.transpose(0, 2, 1)) ** 2))
    rotated = rotated.reshape(len(y), n_columns)
    return Rows(triangle, factor, rotated, rotated, leftover, rotated=True)


def offsets_of(counts: object) -> np.ndarray:
    """Return where runs of these lengths start, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(np.asarray(counts))]).astype(np.int64)


def fill_tile(values: np.ndarray, fill: float) -> np.ndarray:
    """Return `values` with enough more subjects to fill the last tile."""
    extra = -len(values) % WIDTH
    return np.concatenate([values, np.full((extra, *values.shape[1:]), fill)]) if extra else values
