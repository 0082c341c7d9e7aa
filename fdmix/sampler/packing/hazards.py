"""What is needed to multiply a hazard's rows by its associations, and to update those.

Given the associations a hazard is a response like any other, so every update serves it unchanged.
Each chain therefore has its own copy of the tiles' values, which is written again when they change.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fdmix.families.base import normal_density
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.packing.layouts import summed, terms_of
from fdmix.sampler.packing.tiles import Tiles, gram_of
from fdmix.sampler.problem import Problem


class Hazards(NamedTuple):
    """The tiles' arrays for associations of 1, and the priors of what moves with the associations.

    That is a *vector* of one hazard's associations, and then its unpenalised coefficients.
    """

    value: np.ndarray  # as in `Tiles`
    common: np.ndarray  # as in `Tiles`
    gram: np.ndarray  # (cause, coefficient, coefficient)
    offset_cause: np.ndarray  # (offset,): whose it is; -1 for a measured response's
    source: np.ndarray  # (coefficient + curve,): its measured response, or -1
    place: np.ndarray  # (coefficient + curve,): in the vector; -1 for a penalised one of a hazard
    free: np.ndarray  # (cause, unpenalised): positions in beta
    precision: np.ndarray  # (vector,): of the prior
    information: np.ndarray  # (cause, 2): a guess for a row without the event, and with it


class Regression(NamedTuple):
    """Working memory for one hazard, as a probit regression. Vectors are the same in all lanes."""

    design: np.ndarray  # (row, vector + 1, lane): the last column is the rest of the mean
    roots: np.ndarray  # (row, lane): its `Tiles.lower`
    factor: np.ndarray  # (packed triangle, lane): of the metric
    position: np.ndarray  # (vector + 1, lane): the last is 1
    momentum: np.ndarray  # (vector, lane)
    force: np.ndarray  # (vector, lane)


def hazards_of(problem: Problem, tiles: Tiles) -> Hazards:
    """Return them for tiles fresh from `pack`."""
    first, n_beta, terms = problem.n_measured, len(tiles.owner), terms_of(problem)
    hazards = problem.responses[first:]
    source = np.full(n_beta + max(problem.n_basis, problem.n_inherited), -1)
    for p, response in enumerate(problem.responses[:first]):
        source[terms[p]] = source[n_beta + response.basis_columns] = p
    free = np.array(
        [np.flatnonzero(tiles.owner == first + c)[x.penalty < 0] for c, x in enumerate(hazards)]
    )
    place, offset_cause = source.copy(), np.full(tiles.common.shape[1], -1)
    place[free] = first + np.arange(free.shape[1])
    for tile, cause in np.argwhere(tiles.first_lookup[:, first:] >= 0):
        start, ends = (
            tiles.first_lookup[tile, first + cause],
            tiles.first_row[tile, first + cause :],
        )
        offset_cause[tiles.lookup[start : start + ends[1] - ends[0]]] = cause
    # Half of the information is put at the events, which fall where the hazard is high.
    shares = np.array([hazard.share_of_events for hazard in hazards])
    typical = ndtri(np.minimum(2 * shares, 0.5))
    per_event = np.square(normal_density(typical) / ndtr(typical)) / 2
    sds = [problem.association_sd] * first + [problem.priors.beta_sd] * free.shape[1]
    return Hazards(
        value=tiles.value,
        common=tiles.common,
        gram=np.array(
            [gram_of([summed(x)], terms[first + c :], n_beta) for c, x in enumerate(hazards)]
        ),
        offset_cause=offset_cause,
        source=source,
        place=place,
        free=free,
        precision=np.array(sds, float) ** -2,
        information=np.c_[per_event * shares, per_event],
    )


def regression_for(tiles: Tiles, hazards: Hazards) -> Regression:
    """Allocate one chain's working memory."""
    size = len(hazards.precision)
    n_rows = np.diff(tiles.first_row)[:, -len(hazards.free) :].sum(axis=0).max()
    shapes = (n_rows, size + 1), (n_rows,), (packed.py_func(size),), (size + 1,), (size,), (size,)
    return Regression(*(aligned_zeros(*shape) for shape in shapes))
