"""Offsets for subjects with rows of their own.

Their design columns may still take few values, as a smooth mean does on a grid with gaps. That
part of the predictor is then worked out once for each combination, and looked up.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.packing.layouts import fill_tile, observations, offsets_of
from fdmix.sampler.problem import Response

_LEAST_RECURRING = (
    8  # columns, and observations for each combination; fewer are as quick to multiply
)


class _Recurring(NamedTuple):
    """A response's design columns that take only a few combinations of values."""

    columns: np.ndarray  # (term,): whether it is one
    values: np.ndarray  # (combination, term)
    combination: np.ndarray  # (obs,)


class Lookups:
    """Collects the offsets that some tiles look up. The last one is 0, for padding.

    Parameters
    ----------
    responses : tuple of Response
    """

    def __init__(self, responses: tuple[Response, ...]) -> None:
        self._recurring = [_recurring(response) for response in responses]
        self._first = offsets_of([0 if own is None else len(own.values) for own in self._recurring])
        self._rows: list[np.ndarray] = [np.zeros((0, WIDTH), np.int64)]
        self._n_rows = 0

    def add(self, p: int, start: np.ndarray, subjects: np.ndarray, own: np.ndarray) -> int:
        """Return a tile's `Tiles.first_lookup`, and take the columns that it covers from `own`."""
        if (recurring := self._recurring[p]) is None:
            return -1
        own[: len(recurring.columns)] = ~recurring.columns
        (index, real), zero = observations(start, subjects), self._first[-1]
        offsets = np.where(real, self._first[p] + recurring.combination[index], zero)
        self._rows.append(fill_tile(offsets, zero).T)
        self._n_rows += index.shape[1]
        return self._n_rows - index.shape[1]

    def common(self, terms: list[np.ndarray], n_beta: int) -> np.ndarray:
        """Return the columns of `Tiles.common` that are looked up, given the `terms_of`."""
        result = np.zeros((n_beta, self._first[-1] + 1))
        for p, recurring in enumerate(self._recurring):
            if recurring is not None:
                block = terms[p], slice(*self._first[p : p + 2])
                result[block] = (recurring.values * recurring.columns).T
        return result[:, : None if self._n_rows else 0]

    def lookup(self, n_before: int) -> np.ndarray:
        """Return `Tiles.lookup`, where so many offsets come before these."""
        return np.ascontiguousarray(np.vstack(self._rows) + n_before, np.int32)


def _recurring(response: Response) -> _Recurring | None:
    """Return the whole design if it has few distinct rows, or else its functions of location."""
    design, most = response.design, len(response.subject) / _LEAST_RECURRING
    result = _Recurring(np.ones(design.shape[1], bool), design, response.design_row)
    if len(design) > most >= len(response.basis):
        example = np.zeros(len(response.basis), np.int64)
        example[response.basis_row] = response.design_row
        rows = example[response.basis_row]
        same = [np.array_equal(column[rows], column[response.design_row]) for column in design.T]
        result = _Recurring(np.array(same, bool), design[example], response.basis_row)
    worthwhile = len(result.values) <= most and result.columns.sum() >= _LEAST_RECURRING
    return result if worthwhile else None
