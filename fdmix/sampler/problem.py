"""What the sampler is asked to do, as plain arrays on the scaled latent scale.

For observation j of subject i,

    W_j = design[design_row[j]] @ beta_p + basis[basis_row[j]] @ c_i[basis_columns] + noise,

and all that is known of W_j is that it lies from lower[j] to upper[j]. The subject's *curve* c_i
is its own alpha_i, in the first columns, plus what it inherits: the gamma of each of its groups, in
the columns of that group's level.

A *hazard* is a binary response for one cause of an event. Its W also holds the current latent curve
of every other response, each times an *association*.

A *direct* response has no W. Its likelihood is any function of the latent mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from fdmix.priors import Priors


def enough_of(n_locations: int, n_functions: int) -> float:
    """Return how many observations a subject of a dense response has, on average."""
    return min(0.95 * n_locations, 2.5 * n_functions)


@dataclass(frozen=True)
class Tie:
    """Curves of one smooth in a mean, whose prior has the shapes in which subjects differ.

    Attributes
    ----------
    columns : int array (curve, shape)
        The penalised columns of the design that can draw the response's functions.
    loadings : array (shape, function)
        Those functions' coefficients on any one curve's columns.
    """

    columns: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True)
class Direct:
    """A likelihood that is no interval of W with one noise variance.

    Attributes
    ----------
    kernel : str
        One of `likelihoods.densities`, which says what `lower` and `upper` hold.
    offset, unit : float
        The kernel's eta is the offset plus the unit times the latent mean.
    priors : tuple of (float, float)
        The mean and sd of the log scale, and then of the kernel's other parameters. One whose sd
        is 0 is fixed.
    sides : (int, int)
        How many of the design's last columns are for the log scale, and for the log odds of an
        extra zero. See `Response.with_sides`.
    features : int
        For a hazard that follows more than the current values, how many rows come after each of
        its own. Each holds one feature of a curve, and the other parameters multiply those.
    """

    kernel: str
    offset: float = 0.0
    unit: float = 1.0
    priors: tuple[tuple[float, float], ...] = ((0.0, 0.0),)
    sides: tuple[int, int] = (0, 0)
    features: int = 0


@dataclass(frozen=True)
class Multiple:
    """A part of a design that is a subject's covariate times some rows.

    Attributes
    ----------
    values : array (subject,)
    columns : int array (column,)
    table : array (design row, column)
    """

    values: np.ndarray
    columns: np.ndarray
    table: np.ndarray


@dataclass(frozen=True)
class Totals:
    """All that the priors and a chain's start need of a response's observations.

    Attributes
    ----------
    n_subjects, count : int
    enough : float
        As in `Response`.
    design, basis : array (column, column)
        The sums of their rows' products.
    ends : array (2,)
        The sum and the sum of squares of each interval's upper end, or else of its lower one.
    outcomes : array (outcome,)
        How often each category occurs; for a hazard, its events and then all its trials.
    constant : bool array (term,)
    known, one_sided, at_zero : bool
        Whether every interval is a point; has an open side; has no finite end but 0.
    """

    n_subjects: int
    count: int
    enough: float
    design: np.ndarray
    basis: np.ndarray
    ends: np.ndarray
    outcomes: np.ndarray
    constant: np.ndarray
    known: bool
    one_sided: bool
    at_zero: bool

    @property
    def is_dense(self) -> bool:
        """As for `Response`."""
        return self.count >= self.enough * self.n_subjects


@dataclass(frozen=True)
class Response:
    """One response's observations, sorted by subject and then by location.

    Attributes
    ----------
    subject : int array (obs,)
    lower, upper : array (obs,)
        Equal for a value that is known, and infinite on an open side.
    design : array (row, term)
    design_row : int array (obs,)
    penalty : int array (term,)
        -1 for a plain coefficient, else the number from 0 of its smooth term in this response.
    basis : array (location, function)
    basis_row : int array (obs,)
        Subjects with the same rows share one factorisation.
    basis_columns : int array (function,)
        Increasing positions in the curve.
    free_noise : bool
        Whether the noise variance is learned; otherwise it is 1.
    n_cutpoints : int
        Above 1, all cutpoints but the first are learned, and `category` takes the place of
        `lower` and `upper`.
    category : int array (obs,), optional
    repeats : int array (obs,), optional
        For a hazard, how many independent values W each observation stands for.
    borrowed : array (row, coefficient), optional
        For a hazard, the measured responses' designs. Its `basis` has all their functions.
    noise_scale : float, optional
        Of the noise variance's prior, in place of that in `Priors`.
    ties : tuple of Tie, optional
    direct : Direct, optional
    enough : float, optional
        The observations of a subject from which it `is_dense`, in place of `enough_of` its rows.
    multiples : tuple of Multiple, optional
        They are added to `design`, whose rows then need not differ between subjects.
    totals : Totals, optional
        Of the whole study, of which these observations may be a part.
    """

    subject: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    design: np.ndarray
    design_row: np.ndarray
    penalty: np.ndarray
    basis: np.ndarray
    basis_row: np.ndarray
    basis_columns: np.ndarray
    free_noise: bool
    n_cutpoints: int = 0
    category: np.ndarray | None = None
    repeats: np.ndarray | None = None
    borrowed: np.ndarray | None = None
    noise_scale: float | None = None
    ties: tuple[Tie, ...] | None = None
    direct: Direct | None = None
    enough: float | None = None
    multiples: tuple[Multiple, ...] | None = None
    totals: Totals = field(default=None, compare=False)  # type: ignore[assignment]

    def is_dense(self, n_subjects: int) -> bool:
        """Return whether its mean is known apart from Sigma, so that a trajectory can hold it.

        Otherwise the mean where few are seen depends on how their curves go on from where all are.
        """
        if self.totals:
            return self.totals.is_dense
        return len(self.subject) >= self.least_dense * n_subjects

    @property
    def least_dense(self) -> float:
        """`enough`, or its default."""
        n_locations = np.count_nonzero(np.bincount(self.basis_row))
        return self.enough or enough_of(int(n_locations), len(self.basis_columns))

    def design_at(self, index: np.ndarray) -> np.ndarray:
        """Return the whole design (observation, term) of some observations."""
        rows = self.design_row[index]
        design = self.design[rows]
        for own in self.multiples or ():
            design[:, own.columns] += own.values[self.subject[index], None] * own.table[rows]
        return design

    @property
    def stride(self) -> int:
        """How many rows an observation takes."""
        return 1 + (sum(map(bool, own.sides)) + own.features if (own := self.direct) else 0)

    def with_sides(
        self, designs: Sequence[np.ndarray], penalties: Sequence[np.ndarray], is_zero: np.ndarray
    ) -> "Response":
        """Return a direct response with formulas for its log scale and for extra zeros.

        Each that has columns in `designs` (row, term) adds a row after every observation. That row
        has no curve, and its `lower` says whether the value is 0.
        """
        assert self.direct is not None
        parts = [self.design, *(own for own in designs if own.shape[1])]
        count, penalty = len(parts), self.penalty
        for own in penalties:
            penalty = np.r_[penalty, np.where(own < 0, -1, own + penalty.max(initial=-1) + 1)]
        if count == 1:
            return self
        turns = np.arange(count)

        def interleaved(values: np.ndarray) -> np.ndarray:
            return np.column_stack([values, *[is_zero] * (count - 1)]).ravel()

        return replace(
            self,
            subject=self.subject.repeat(count),
            lower=interleaved(self.lower),
            upper=interleaved(self.upper),
            design=block_diag(*parts),
            design_row=(self.design_row[:, None] + len(self.design) * turns).ravel(),
            penalty=penalty,
            basis=_in_turn([self.basis, *[0 * self.basis] * (count - 1)]),
            basis_row=(count * self.basis_row[:, None] + turns).ravel(),
            direct=replace(self.direct, sides=(designs[0].shape[1], designs[1].shape[1])),
        )

    def with_features(
        self, borrowed: Sequence[np.ndarray], basis: Sequence[np.ndarray], sd: float
    ) -> "Response":
        """Return a hazard as a direct response, given each feature's `borrowed` and `basis`."""
        assert self.repeats is not None
        count, turns = len(basis), np.arange(len(basis) + 1)

        return replace(
            self,
            subject=self.subject.repeat(count + 1),
            lower=np.outer(self.repeats * (self.lower == 0), turns == 0).ravel() * 1.0,
            upper=np.outer(self.repeats, turns == 0).ravel() * 1.0,
            design=_in_turn([self.design, *[0 * self.design] * count]),
            design_row=((count + 1) * self.design_row[:, None] + turns).ravel(),
            basis=_in_turn([0 * self.basis, *basis]),
            basis_row=((count + 1) * self.basis_row[:, None] + turns).ravel(),
            repeats=np.ones(len(self.subject) * (count + 1), np.int64),
            borrowed=_in_turn([0 * borrowed[0], *borrowed]),
            direct=Direct("", priors=((0.0, 0.0), *[(0.0, sd)] * count), features=count),
        )


@dataclass(frozen=True)
class Regression:
    """A part of one entry as a regression on the earlier entries x of its block.

    In Sigma0 it is b' features x + unit sd e, where sd has the prior of every part's, and e is
    standard normal. The slopes b are multivariate t, so their common scale is learned without
    being drawn, which would make a funnel for the trajectory.

    Attributes
    ----------
    features : array (slope, earlier entry)
    df : float
        Of the t, whose squared scale is 1 plus the number of slopes over `df`.
    unit : float
    """

    features: np.ndarray
    df: float
    unit: float


@dataclass(frozen=True)
class Part:
    """Consecutive entries of alpha that have one scale under the hierarchical prior.

    Attributes
    ----------
    size : int
    kind : int
        Sigma0 correlates the parts of a block that have the same kind.
    factors : array ([guides' share,] range, level, size, size), optional
        From `priors.matern_factors`. Without it the entries are independent in Sigma0.
    links : tuple of (array (..., range, level, size, earlier size) or None), optional
        From `priors.link`, for each earlier part of its kind. None pairs entries one to one.
    regression : Regression, optional
        It takes the place of `kind` and `links`.
    name : str
    shape_names : (str, str)
        For labels alone, the latter of the two grids of `factors`.
    """

    size: int
    kind: int = 0
    factors: np.ndarray | None = None
    links: tuple[np.ndarray | None, ...] | None = None
    name: str = field(default="", compare=False)
    regression: Regression | None = None
    shape_names: tuple[str, str] = field(default=("range", "level"), compare=False)


@dataclass(frozen=True)
class Level:
    """One way in which the subjects fall into groups, each with a random curve gamma.

    Attributes
    ----------
    group : int array (subject,)
        -1 for a subject who has none.
    n_groups : int
    blocks, shown
        As in `Problem`, for the covariance of gamma.
    first_column : int
        Where gamma starts in a curve: 0 if it has the subjects' functions.
    name : str
        It ends the names of this level's draws.
    """

    group: np.ndarray
    n_groups: int
    blocks: tuple[tuple[Part, ...], ...]
    first_column: int = 0
    shown: np.ndarray | None = None
    name: str = "group"

    @property
    def columns(self) -> slice:
        """Those of a curve that gamma is added to."""
        return slice(self.first_column, self.first_column + _size(self.blocks))


@dataclass(frozen=True)
class Problem:
    """A posterior to sample.

    Attributes
    ----------
    n_subjects : int
    responses : tuple of Response
        beta is their coefficients, one response after another. Hazards come last.
    blocks : tuple of tuple of Part
        The diagonal blocks of Sigma, in the order of alpha. Sigma is zero outside them.
    priors : Priors
    shown : int array (basis,), optional
        The positions in alpha of the entries of a draw, if those are in another order.
    levels : tuple of Level
    association_sd : float, optional
        Of their normal prior.
    """

    n_subjects: int
    responses: tuple[Response, ...]
    blocks: tuple[tuple[Part, ...], ...]
    priors: Priors
    shown: np.ndarray | None = None
    levels: tuple[Level, ...] = ()
    association_sd: float | None = None

    @property
    def n_causes(self) -> int:
        """The number of hazards."""
        return sum(response.repeats is not None for response in self.responses)

    @property
    def has_direct(self) -> bool:
        """Whether any response is direct."""
        return any(response.direct for response in self.responses)

    @property
    def n_measured(self) -> int:
        """The number of other responses."""
        return len(self.responses) - self.n_causes

    @property
    def n_basis(self) -> int:
        """The length of alpha, the paper's M."""
        return _size(self.blocks)

    @property
    def n_inherited(self) -> int:
        """The length of a curve if there are groups, and otherwise 0."""
        return max((max(level.columns.stop, self.n_basis) for level in self.levels), default=0)

    @property
    def order_shown(self) -> np.ndarray:
        """`shown`, also where it changes nothing."""
        return np.arange(self.n_basis) if self.shown is None else self.shown

    def alone(self, level: Level | None = None) -> "Problem":
        """Return the priors and functions of the subjects alone, or of one level in their place.

        The observations remain the subjects'.
        """
        if not self.levels:
            return self
        level = level or Level(np.zeros(0), self.n_subjects, self.blocks, 0, self.shown)
        first, stop, responses = level.columns.start, level.columns.stop, []
        for whole in self.responses:
            own = (first <= whole.basis_columns) & (whole.basis_columns < stop)
            basis, columns = whole.basis[:, own], whole.basis_columns[own] - first
            ties = whole.ties and tuple(replace(x, loadings=x.loadings[:, own]) for x in whole.ties)
            totals = whole.totals and replace(whole.totals, basis=whole.totals.basis[own][:, own])
            responses.append(
                replace(whole, basis=basis, basis_columns=columns, ties=ties, totals=totals)
            )
        return Problem(level.n_groups, tuple(responses), level.blocks, self.priors, level.shown)


def _in_turn(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return the first row of each table, then the second of each, and so on."""
    return np.stack(tables, axis=1).reshape(-1, tables[0].shape[1])


def _size(blocks: tuple[tuple[Part, ...], ...]) -> int:
    return sum(part.size for block in blocks for part in block)
