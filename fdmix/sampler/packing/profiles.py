"""The columns of the means as products of a subject's covariate and a *profile* along its rows.

`arm*s(t)` has twice as many columns as profiles, and `age + sex` adds two columns but no profile.
All work on a subject's rows is done with the profiles, and subjects with the same ones share it.
A column that is no such product is a profile of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.machinery.views import Indices, Vector
from fdmix.sampler.problem import Problem, Response

# The design is rounded to about 1e-9, so a product may miss by this, up to a share of its column.
_TOLERANCE, _MOST_SHARE = 2e-8, 1e-5
_GLANCE = 24  # observations of each of a few subjects, which rule out most profiles
_TELLING = 3  # observations per subject; with fewer, nearly any column is some product


class Products(NamedTuple):
    """Each adds scale * covariate * profile to one column. They are sorted by profile."""

    column: Indices  # (product,): in beta
    profile: Indices
    covariate: Indices  # the first is 1 for everyone
    scale: Vector


@dataclass(frozen=True)
class Designs:
    """The designs of all responses.

    Attributes
    ----------
    products : Products
    covariates : array (subject, covariate)
    owner : int array (profile,)
        The response whose mean has it.
    used : list of int array
        For each response the profiles in its rows; a hazard also has all measured responses'.
    values : list of array (design row, used profile)
    """

    products: Products
    covariates: np.ndarray
    owner: np.ndarray
    used: list[np.ndarray]
    values: list[np.ndarray]


def offsets_of(counts: object) -> np.ndarray:
    """Return where runs of these lengths start, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(np.asarray(counts))]).astype(np.int64)


def designs_of(problem: Problem) -> Designs:
    """Return the profiles and products that make up a problem's designs."""
    edges = offsets_of([response.design.shape[1] for response in problem.responses])
    covariates, products = [np.ones(problem.n_subjects)], []
    owner: list[int] = []
    tables: list[list[np.ndarray]] = [[] for _ in problem.responses]
    for p, response in enumerate(problem.responses):
        if response.multiples is not None:
            found, table = _of_multiples(response, covariates)
            products += [(edges[p] + j, len(owner) + k, *rest) for j, k, *rest in found]
            owner += [p] * table.shape[1]
            tables[p].append(table)
            continue
        designs = {p: response.design}
        for h, hazard in enumerate(problem.responses):
            if hazard.borrowed is not None and p < problem.n_measured:
                designs[h] = hazard.borrowed[:, edges[p] : edges[p + 1]]
        starts, users = (
            offsets_of(list(map(len, designs.values()))),
            [problem.responses[h] for h in designs],
        )
        finder = _Finder(
            np.vstack(list(designs.values())),
            np.concatenate([x.design_row + start for x, start in zip(users, starts, strict=False)]),
            np.concatenate([x.subject for x in users]),
            covariates,
        )
        for j in range(response.design.shape[1]):
            products += [(edges[p] + j, len(owner) + k, *rest) for k, *rest in finder.split(j)]
        owner += [p] * len(finder.profiles)
        for h, own in zip(designs, np.split(finder.table(), starts[1:-1]), strict=True):
            tables[h].append(own)
    table = np.array(sorted(products, key=lambda product: product[1]), float).reshape(-1, 4).T
    column, profile, covariate = table[:3].astype(np.int64, order="C")
    owners = np.array(owner, np.int64)
    borrows = [x.borrowed is not None for x in problem.responses]
    return Designs(
        Products(column, profile, covariate, table[3].copy()),
        np.array(covariates).T,
        owners,
        [
            np.flatnonzero((owners == p) | x & (owners < problem.n_measured))
            for p, x in enumerate(borrows)
        ],
        [np.hstack(own) for own in tables],
    )


def _of_multiples(response: Response, covariates: list[np.ndarray]) -> tuple[list[Any], np.ndarray]:
    """Return the products and profiles of a design that is split already; add to `covariates`."""
    columns, tables = [(j, 0) for j in range(response.design.shape[1])], [response.design]
    for own in response.multiples or ():
        same = [k for k, values in enumerate(covariates) if np.array_equal(values, own.values)]
        covariates += [] if same else [own.values]
        columns += [(j, same[0] if same else len(covariates) - 1) for j in own.columns]
        tables.append(own.table)
    rows = np.arange(len(response.design))
    finder = _Finder(np.hstack(tables), rows, 0 * rows, [np.ones(1)])  # as if of one subject
    products = [
        (column, profile, covariate, scale)
        for k, (column, covariate) in enumerate(columns)
        for profile, _, scale in finder.split(k)
    ]
    return products, finder.table()


class _Finder:
    """Splits the columns of one design. It adds to `covariates`, which all responses share."""

    def __init__(
        self, design: np.ndarray, row: np.ndarray, subject: np.ndarray, covariates: list[np.ndarray]
    ) -> None:
        order = np.argsort(subject, kind="stable")
        self._design = np.c_[design, np.ones(len(design))]
        self._row, self._covariates = row[order], covariates
        self._subjects, self._starts, self._counts = np.unique(
            subject[order], return_index=True, return_counts=True
        )
        self._holder = np.zeros(len(design), np.int64)  # a subject that has each row
        self._holder[self._row] = np.repeat(np.arange(len(self._counts)), self._counts)
        self._seen = np.bincount(row, minlength=len(design)) > 0
        self.profiles = [design.shape[1]]  # columns of the design; the constant comes first

    def table(self) -> np.ndarray:
        """Return the profiles (design row, profile)."""
        return self._design[:, self.profiles]

    def split(self, j: int) -> list[tuple[int, int, float]]:
        """Return a column's products, as (profile, covariate, scale)."""
        sizes = abs(self._design[:, j]) * self._seen
        if not sizes.any():
            return []
        tolerance = min(_TOLERANCE * max(sizes.max(), 1), _MOST_SHARE * sizes.max())
        for k in self._candidates(j, int(sizes.argmax()), tolerance)[:3].tolist():
            if found := self._products(self._design[self._row, j], k, tolerance):
                return found
        self.profiles.append(j)
        return [(len(self.profiles) - 1, 0, 1.0)]

    def _candidates(self, j: int, peak: int, tolerance: float) -> np.ndarray:
        """Return the profiles in which a column is linear, for each of a few subjects."""
        few = np.array([self._holder[peak], self._counts.argmax(), 0, len(self._counts) // 2])
        picks = self._starts[few, None] + self._counts[few, None] * np.arange(_GLANCE) // _GLANCE
        rows = self._row[picks]
        rows[0, -1] = peak
        values = self._design[rows[..., None], [j, *self.profiles]]
        values -= values.mean(axis=1, keepdims=True)
        y, x = values[..., :1], values[..., 1:]
        slopes = np.sum(x * y, 1, keepdims=True) / (np.sum(x * x, 1, keepdims=True) + 1e-24)
        return np.flatnonzero(abs(y - slopes * x).max(axis=(0, 1)) < 4 * tolerance)

    def _products(self, y: np.ndarray, k: int, tolerance: float) -> list[tuple[int, int, float]]:
        """Return y as a multiple of one profile, if need be plus one of the constant; or []."""
        x, before = self._design[self._row, self.profiles[k]], len(self._covariates)
        may_add = k == 0 or len(y) > _TELLING * len(self._counts)
        for centred in (False, True)[: 1 + (k > 0)]:
            first, left = self._multiple(y, x, tolerance, centred)
            found = [(k, *first)]
            if centred:
                second, left = self._multiple(left, np.ones(len(y)), tolerance, False)
                found.append((0, *second))
            if abs(left).max() < tolerance and (may_add or len(self._covariates) == before):
                return found
            del self._covariates[before:]
        return []

    def _multiple(
        self, y: np.ndarray, x: np.ndarray, tolerance: float, centred: bool
    ) -> tuple[tuple[int, float], np.ndarray]:
        """Regress y on x in each subject; return the slopes as (covariate, scale), and the rest."""
        z = x
        if centred:
            z = x - np.repeat(np.add.reduceat(x, self._starts) / self._counts, self._counts)
        weights, sums = (np.add.reduceat(z * other, self._starts) for other in (z, y))
        weights *= weights > 1e-12 * self._counts
        slopes = np.divide(sums, weights, np.zeros(len(sums)), where=weights > 0)
        known = np.array(self._covariates)[:, self._subjects]
        scales = known @ (weights * slopes) / (known**2 @ weights + 1e-300)
        misfit = (weights / self._counts * (slopes - scales[:, None] * known) ** 2).max(axis=1)
        best = int(np.argmax(misfit < tolerance**2 / 4))
        if misfit[best] < tolerance**2 / 4:
            slopes, choice = scales[best] * known[best], (best, float(scales[best]))
        else:
            choice = len(known), 1.0
            self._covariates.append(np.zeros(len(self._covariates[0])))
            self._covariates[-1][self._subjects] = slopes
        return choice, y - np.repeat(slopes, self._counts) * x
