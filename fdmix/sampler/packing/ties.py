"""The smooth terms whose prior is tied to Sigma, as flat arrays with their working memory."""

from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.views import Indices, Matrices, Matrix, Table
from fdmix.sampler.problem import Problem

# The prior is worth one subject, or one group, but never more than one in this many.
ENOUGH = 40


class Ties(NamedTuple):
    """What `priors.ties` needs, whose letters these are.

    A *smooth* is one `Tie`, and a *term* one of its smooth terms. All are padded to the same number
    of shapes, and the last axis of every matrix to whole lanes.
    """

    least_sd: float
    smooth_of: Indices  # (term,)
    penalty_of: Indices  # (term,): its place in `Chain.smooth_sd`
    term_of: Indices  # (coefficient,): -1 unless it is one of a curve's shapes
    first_curve: Indices  # (term + 1,)
    n_shapes: Indices  # (term,)
    columns: Table  # (curve, shape): positions in beta
    loadings: Matrices  # (smooth, shape, basis): R
    # From `write_covariance`, and for the other levels from `share_variance`:
    spread: Matrices  # (smooth, shape, basis): R B
    own: Matrices  # (smooth, shape, shape): R Sigma R'
    other: Matrices  # (smooth, shape, shape)
    # For one term at a time:
    factor: Matrix  # (shape, shape): from `factorise`
    inverse: Matrix  # (shape, shape)
    precision: Matrix  # (shape, shape)
    by_covariance: Matrix  # (shape, shape)
    tall: Matrix  # (basis, shape)
    wide: Matrix  # (shape, basis)
    vectors: Matrix  # (2, shape)
    scores: Matrix  # (2, basis)


def ties_of(problem: Problem, smooth_term: np.ndarray) -> Ties:
    """Return those of the subjects, or of a level alone; `smooth_term` is as in `Structure`."""
    starts = np.cumsum([0, *(response.design.shape[1] for response in problem.responses)])
    each = [
        (response, tie, start + tie.columns)
        for response, start in zip(problem.responses, starts, strict=False)
        for tie in response.ties or ()
    ]
    size, n_basis = max((len(tie.loadings) for _, tie, _ in each), default=1), problem.n_basis
    loadings, term_of = np.zeros((len(each), size, n_basis)), np.full(starts[-1], -1)
    smooth_of: list[int] = []
    penalty_of, n_shapes, curves = [], [], [np.zeros((0, size), np.int64)]
    for smooth, (response, tie, columns) in enumerate(each):
        loadings[smooth, : len(tie.loadings)][:, response.basis_columns] = tie.loadings
        for penalty in np.unique(smooth_term[columns]):
            own = columns[smooth_term[columns[:, 0]] == penalty]
            term_of[own] = len(smooth_of)
            smooth_of.append(smooth)
            penalty_of.append(penalty)
            n_shapes.append(own.shape[1])
            curves.append(np.pad(own, [(0, 0), (0, size - own.shape[1])]))
    squares = ("factor", "inverse", "precision", "by_covariance")
    return Ties(
        least_sd=problem.priors.shape_sd or 0.0,
        smooth_of=np.array(smooth_of, np.int64),
        penalty_of=np.array(penalty_of, np.int64),
        term_of=term_of,
        first_curve=np.cumsum([len(own) for own in curves]),
        n_shapes=np.array(n_shapes, np.int64),
        columns=np.ascontiguousarray(np.concatenate(curves)),
        loadings=padded(loadings * max(ENOUGH / problem.n_subjects, 1) ** 0.5),
        spread=padded(np.zeros(loadings.shape)),
        **{name: padded(np.zeros((len(each), size, size))) for name in ("own", "other")},
        **{name: padded(np.zeros((size, size))) for name in squares},
        tall=padded(np.zeros((n_basis, size))),
        wide=padded(np.zeros((size, n_basis))),
        vectors=padded(np.zeros((2, size))),
        scores=padded(np.zeros((2, n_basis))),
    )


def working_ties(ties: Ties) -> Ties:
    """Return a copy of what the kernels change."""
    changing = Ties._fields[Ties._fields.index("spread") :]
    copies: dict[str, Any] = {name: padded(getattr(ties, name)) for name in changing}
    return ties._replace(**copies)
