"""The sums of squares and products, which are all that the Gibbs steps need of the rows.

A response has the design U, the profiles Phi and the functions Psi. A *line* is one column of its
Psi. None of these sums has the noise or the associations in it, so they never change.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fdmix.sampler.likelihoods.observed import KNOWN, kind_of
from fdmix.sampler.machinery.lanes import aligned_copy, aligned_zeros
from fdmix.sampler.machinery.matrices import padded_zeros
from fdmix.sampler.machinery.views import (
    Indices,
    LaneMatrix,
    Matrices,
    Matrix,
    RoughLaneMatrix,
    Table,
    Vector,
)
from fdmix.sampler.packing.layouts import to_lanes
from fdmix.sampler.packing.profiles import Designs, offsets_of
from fdmix.sampler.problem import Problem, Response

_AT_ONCE = 2**20  # numbers in a chunk of dense rows
_LEAST_FILL = 0.25  # of all locations, from which subjects' sums are a dense product


class Sparse(NamedTuple):
    """Each line's products with some columns of x. All layouts have the same entries."""

    first: Indices  # (line + 1,)
    column: Indices  # (entry,)
    value: LaneMatrix  # (layout, entry)


class Grams(NamedTuple):
    """Those of the rows with each other."""

    first_line: Indices  # (response + 1,)
    line_column: Indices  # (line,): in x
    cross: Sparse  # Psi' Phi
    curve: Sparse  # Psi' Psi
    rough_curve: RoughLaneMatrix  # its values again
    spans: Table  # (column of x, 2): the range of alpha outside which its products are 0
    design: Matrices  # (1 + cause, coefficient, coefficient): U'U of all measured, and of each


class Projections(NamedTuple):
    """Those with W. A chain has its own copy, in which it fills in the latent responses."""

    by_line: LaneMatrix  # (tile, line): Psi' W
    by_beta: Matrix  # (response, coefficient): U' W, padded
    squares: Vector  # (response,): W' W


def chunks(
    response: Response, subjects: np.ndarray, n_columns: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield a slice of some subjects, their observations, and whose each is within the slice."""
    starts, stops = (
        np.searchsorted(response.subject, subjects, side) for side in ("left", "right")
    )
    counts = stops - starts
    sizes = offsets_of((counts + len(response.basis_columns)) * n_columns)[:-1] // _AT_ONCE
    edges = np.r_[np.flatnonzero(np.diff(sizes, prepend=-1)), len(subjects)]
    for own in map(slice, edges[:-1], edges[1:]):
        who = np.repeat(np.arange(own.stop - own.start), counts[own])
        yield own, np.arange(len(who)) + (starts[own] - offsets_of(counts[own])[:-1])[who], who


def products_by_subject(who: np.ndarray, n: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return each of n subjects' left' right, from rows of which `left` is mostly zero."""
    row, column = np.nonzero(left)
    entries = (
        left[row, column],
        who[row] * left.shape[1] + column,
        offsets_of(np.bincount(row, minlength=len(left))),
    )
    spread = sparse.csc_array(entries, shape=(n * left.shape[1], len(left)))
    return (spread @ right).reshape(n, left.shape[1], right.shape[1])


def fills_locations(response: Response, n_subjects: int) -> bool:
    """Return whether `products_by_location` is the quicker way."""
    return len(response.subject) >= _LEAST_FILL * len(response.basis) * n_subjects


def products_by_location(
    response: Response,
    subjects: np.ndarray,
    weights: Callable[[np.ndarray], np.ndarray | None],
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """Do as `products_by_subject` for tables (location, column), with observations' `weights`."""
    result, size = np.zeros((len(subjects), left.shape[1], right.shape[1])), len(left)
    used = [np.flatnonzero(column) for column in left.T]
    for own, index, who in chunks(response, subjects, 4):
        cell, count = who * size + response.basis_row[index], own.stop - own.start
        sums = np.bincount(cell, weights(index), count * size).reshape(count, size)
        for k, rows in enumerate(used):
            result[own, k] = sums[:, rows] @ (left[rows, k, None] * right[rows])
    return result


def _own_products(
    response: Response, profiles: np.ndarray, subjects: np.ndarray, grid: np.ndarray | None
) -> np.ndarray:
    """Return some subjects' products (subject, line, profile or line)."""
    repeats, size = response.repeats, len(response.basis_columns)
    if grid is not None and fills_locations(response, len(subjects)):
        table = np.zeros((len(response.basis), profiles.shape[1]))
        table[response.basis_row[grid]] = profiles[response.design_row[grid]]
        tables = response.basis, np.hstack([table, response.basis])
        return products_by_location(
            response, subjects, lambda index: None if repeats is None else repeats[index], *tables
        )
    gram = np.zeros((len(subjects), size, profiles.shape[1] + size))
    for own, index, who in chunks(response, subjects, gram.shape[2]):
        basis = response.basis[response.basis_row[index]]
        rows = np.hstack([profiles[response.design_row[index]], basis])
        basis = basis if repeats is None else basis * repeats[index, None]
        gram[own] = products_by_subject(who, len(gram[own]), basis, rows)
    return gram


def grams_of(
    problem: Problem,
    designs: Designs,
    examples: np.ndarray,
    n_beta: int,
    grids: Sequence[np.ndarray | None],
) -> Grams:
    """Return them for layouts whose lanes have the rows of the subjects `examples`, or of none.

    `grids` are those of the responses' plans.
    """
    subjects, seats = np.unique(examples, return_inverse=True)
    seats = np.where(examples < 0, -1, seats.reshape(examples.shape))
    n_profiles, width = len(designs.owner), max(problem.n_basis, problem.n_inherited)
    pieces: list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = [[], []]
    lines = [n_profiles + response.basis_columns for response in problem.responses]
    touched = np.zeros((n_profiles + width, width), bool)
    for p, response in enumerate(problem.responses):
        columns = np.r_[designs.used[p], lines[p]]
        gram = _own_products(response, designs.values[p], subjects, grids[p])
        present = gram.any(axis=0)
        touched[np.ix_(columns, response.basis_columns)] |= present.T
        for into, chosen in zip(pieces, [columns < n_profiles, columns >= n_profiles], strict=True):
            line, column = np.nonzero(present & chosen)
            into.append((np.sum(present & chosen, axis=1), columns[column], gram[:, line, column]))
    cross, curve = (_sparse(own, seats) for own in pieces)
    touched = touched[:, : problem.n_basis]
    spans = np.c_[touched.argmax(axis=1), problem.n_basis - touched[:, ::-1].argmax(axis=1)]
    design = np.zeros((1 + problem.n_causes, n_beta, n_beta))
    for p, response in enumerate(problem.responses):
        design[max(p + 1 - problem.n_measured, 0)] += _design_gram(response, designs, p, n_beta)
    first_line = offsets_of(list(map(len, lines)))
    spans *= touched.any(axis=1, keepdims=True)
    return Grams(
        first_line,
        np.concatenate(lines),
        cross,
        curve,
        aligned_copy(curve.value, np.float32),
        spans,
        design,
    )


def _sparse(pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]], seats: np.ndarray) -> Sparse:
    counts, columns, values = map(np.hstack, zip(*pieces, strict=True))
    return Sparse(offsets_of(counts), columns, to_lanes(values, seats))


def _terms(
    response: Response, designs: Designs, p: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield for each covariate its values (subject,), and its products' columns and design rows."""
    products = designs.products
    used = np.isin(products.profile, designs.used[p])
    for covariate in np.unique(products.covariate[used]):
        own = used & (products.covariate == covariate)
        rows = designs.values[p][:, np.searchsorted(designs.used[p], products.profile[own])]
        yield (
            designs.covariates[:, covariate],
            products.column[own],
            rows * products.scale[own],
        )


def _by_subject(response: Response, values: np.ndarray, n_subjects: int) -> sparse.csr_array:
    """Return the observations' values as a matrix (subject, design row)."""
    starts = np.searchsorted(response.subject, np.arange(n_subjects + 1))
    shape = n_subjects, len(response.design)
    return sparse.csr_array((values, response.design_row, starts), shape, float)


def _design_gram(response: Response, designs: Designs, p: int, n_beta: int) -> np.ndarray:
    """Return U'U from the products, since it must agree with `Grams.cross` to the last digits."""
    half, terms = np.zeros((n_beta, n_beta)), list(_terms(response, designs, p))
    repeats = np.ones(len(response.subject)) if response.repeats is None else response.repeats
    counts = _by_subject(response, repeats, len(designs.covariates)).T
    for k, (values, columns, rows) in enumerate(terms):
        for j, (others, other_columns, other_rows) in enumerate(terms[: k + 1]):
            weights = counts @ (values * others)
            block = rows.T * weights @ other_rows / (1 + (j == k))
            np.add.at(half, np.ix_(columns, other_columns), block)
    return half + half.T


def projections_of(
    problem: Problem, designs: Designs, seats: np.ndarray, n_beta: int
) -> Projections:
    """Return those of the known values, and zeros for the other responses."""
    by_beta, squares = (
        padded_zeros(len(problem.responses), n_beta),
        np.zeros(len(problem.responses)),
    )
    by_line = [np.zeros((problem.n_subjects, len(x.basis_columns))) for x in problem.responses]
    for p, response in enumerate(problem.responses):
        if kind_of(response) == KNOWN:
            y, starts = (
                response.lower,
                np.searchsorted(response.subject, np.arange(problem.n_subjects + 1)),
            )
            shape = problem.n_subjects, len(response.basis)
            by_line[p] = sparse.csr_array((y, response.basis_row, starts), shape) @ response.basis
            by_row = _by_subject(response, y, problem.n_subjects).T
            for values, columns, rows in _terms(response, designs, p):
                np.add.at(by_beta[p], columns, by_row @ values @ rows)
            squares[p] = y @ y
    return Projections(to_lanes(np.hstack(by_line), seats), by_beta, squares)


def blank_grams(n_tiles: int, n_beta: int, width: int, size: int) -> Grams:
    """Return dense zeros for a level, whose profiles are the columns of beta themselves."""

    def dense(first: int, count: int) -> Sparse:
        columns = np.tile(first + np.arange(count), width)
        return Sparse(count * np.arange(width + 1), columns, aligned_zeros(n_tiles, len(columns)))

    return Grams(
        *(np.array([0, width]), n_beta + np.arange(width), dense(0, n_beta), dense(n_beta, width)),
        aligned_zeros(n_tiles, width * width, dtype=np.float32),
        np.tile([0, size], (n_beta + width, 1)),
        np.zeros((0, n_beta, n_beta)),
    )
