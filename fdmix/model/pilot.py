"""A look at one response before the fit, by least squares on rough latent values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.families.normal import rough_values
from fdmix.formula import MeanFormula
from fdmix.geometry import domains
from fdmix.geometry.spacing import evenly
from fdmix.model.cells import Cells, multipliers
from fdmix.model.identification import Visits

CLEAR = 2.0  # standard errors. A false alarm costs little but time
_MOST_CELLS, _FEWEST_SUBJECTS, _MOST_CURVES = 30_000, 30, 6
_MOST_OF_DENSE = _FEWEST_SUBJECTS * 4096  # cells, since each becomes a row of hundreds of splines


def n_wanted(counts: np.ndarray) -> int:
    """Return how many subjects a pilot looks at, given the observations of each who has any."""
    return max(int(_MOST_CELLS / counts.mean()), _FEWEST_SUBJECTS)


@dataclass(frozen=True)
class Pilot:
    """One response's data, or a sample of them.

    Attributes
    ----------
    visits : Visits
    formula : MeanFormula
        With the sizes that the locations alone suggest.
    names : str or (str, str)
        The user's columns of t.
    share : float
        Of the study's observations, that the visits hold.
    """

    visits: Visits
    formula: MeanFormula
    names: str | Sequence[str]
    share: float = 1.0
    _missed: dict[int, float] = field(default_factory=dict)

    @cached_property
    def cells(self) -> Cells:
        """All observations, or of subjects who are chosen by their data and not by their place.

        Very dense subjects are seen at a random part of the locations: an even stride would leave
        whole columns of an image out.
        """
        cells, counts = self.visits.cells, self.visits.counts
        if len(counts) > (wanted := n_wanted(counts)):
            subjects, own = np.unique(cells.subject, return_inverse=True)
            late = domains.parts(domains.to_unit(cells.t, self.visits.domain))[0].round(6)
            ranked = np.lexsort([np.bincount(own, cells.y * (1 + late)), counts])
            cells = cells[np.isin(cells.subject, subjects[ranked[evenly(len(ranked), wanted)]])]
        if len(cells) > _MOST_OF_DENSE:
            locations, position = np.unique(cells.t, return_inverse=True)
            lots = np.random.default_rng(0).random(len(locations))[position]
            cells = cells[lots <= np.partition(lots, _MOST_OF_DENSE)[_MOST_OF_DENSE]]
        return cells.compact()

    @cached_property
    def values(self) -> np.ndarray:
        """The `cells`' rough latent values, standardised."""
        values, side = rough_values(*self.cells.bounds(self.visits.family))
        values = values + (0 if self.visits.is_graded else side / 2)
        return (values - values.mean()) / (values.std() or 1)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each subject's `cells` start."""
        return np.unique(self.cells.subject, return_index=True)[1]

    @cached_property
    def n_locations(self) -> int:
        """How many distinct ones the response has."""
        return len(np.unique(self.visits.cells.t))

    @property
    def n_smooth(self) -> int:
        """How many splines draw a mean that has no peak."""
        return 16 if domains.is_plane(self.visits.domain) else 5

    @property
    def names_of_t(self) -> set[str]:
        """Those that a formula may use."""
        return set(domains.named(self.visits.cells.t[:1], self.names))

    def splines(self, size: int) -> FixedBasis:
        """Return at most so many."""
        return self.visits.at_most(min(size, self.n_locations))

    def evaluate(self, basis: FixedBasis) -> np.ndarray:
        """Return its functions (cell, function)."""
        t, position = np.unique(self.cells.t, return_inverse=True)
        return basis.evaluate(t, self.visits.domain)[position]

    def by_subject(self, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's normal equations for some columns: both of their sides."""
        grams = np.array([own.T @ own for own in np.split(columns, self.starts[1:])])
        return grams, np.add.reduceat(columns * values[:, None], self.starts)

    def within(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (cell, column) less each subject's average, which blurs a shape."""
        counts = np.diff(self.starts, append=len(values))
        averages = np.add.reduceat(values, self.starts) / counts[:, None]
        return values - np.repeat(averages * (counts / (counts + 0.5))[:, None], counts, axis=0)

    def design(self, basis: FixedBasis) -> np.ndarray:
        """Return a basis, its products with the mean's multipliers, and the other covariates."""
        functions, formula = self.evaluate(basis), self.formula
        each = zip(formula.column_variables, formula.penalty, strict=True)
        is_plain = [penalty < 0 and not {*used} <= self.names_of_t for used, penalty in each]
        plain = _standardised(self.cells.design[:, is_plain][self.cells.design_row])
        return np.hstack([functions, *(functions * x[:, None] for x in self._multipliers.T), plain])

    def residuals(self, size: int) -> np.ndarray:
        """Return the `values` less a mean of so many splines."""
        span = _span(self.design(self.splines(size)))
        return self.values - span @ (self.values @ span)

    def missed_of_mean(self, size: int) -> float:
        """Return what twice the splines clearly add to the mean, over the variance around it."""
        if size not in self._missed:
            few = _span(self.within(self.design(self.splines(size))))
            many, values = self.evaluate(self.splines(2 * size)), self.within(self.values[:, None])
            residuals, missed = values - few @ (few.T @ values), 0.0
            for multiplier in (np.ones(len(many)), *self._multipliers.T):
                own = self.within(many * multiplier[:, None])
                further = _span(own - few @ (few.T @ own), least=1e-6)
                missed += _clear_square(np.add.reduceat(further * residuals, self.starts))
            left = np.square(self.residuals(size)).sum() - missed if missed else 1.0
            self._missed[size] = missed / max(left, 1e-12)
        return self._missed[size]

    @cached_property
    def _multipliers(self) -> np.ndarray:
        """The first of those of the mean's curves (cell, curve), but for a constant."""
        each = multipliers(self.formula, self.cells, self.names).values()
        whole = np.hstack([np.zeros((len(self.cells.design), 0)), *each])[self.cells.design_row]
        return _standardised(whole)[:, : _MOST_CURVES - 1]


def _clear_square(scores: np.ndarray) -> float:
    """Return the squared length that the sum of scores (subject, score) has beyond chance, or 0.

    Subjects are independent, so the products of two subjects' scores have no chance part.
    """
    own = np.square(scores).sum(axis=1)
    square = np.square(scores.sum(axis=0)).sum() - own.sum()
    variance = 2 * (np.square(scores.T @ scores).sum() - own @ own)
    return float(square) if square > CLEAR * np.sqrt(abs(variance)) + 1e-9 else 0.0


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Return those columns that vary, centred and scaled."""
    columns = columns[:, np.ptp(columns, axis=0) > 1e-9 * abs(columns).max(axis=0)]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _span(columns: np.ndarray, least: float = 1e-8) -> np.ndarray:
    """Return orthonormal columns for the combinations whose sum of squares is over `least`."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > least] / np.sqrt(values[values > least]))
