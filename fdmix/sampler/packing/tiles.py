"""The data of one *stratum*: the subjects, or the groups of one level.

To the kernels a level is like subjects who have one response of known values. Its sums of squares
and products are what its members send, so each chain has its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import KNOWN, kind_of
from fdmix.sampler.likelihoods.parameters import Parameters, parameters_of
from fdmix.sampler.machinery.lanes import WIDTH, aligned_copy, aligned_zeros
from fdmix.sampler.machinery.matrices import padded_zeros
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.machinery.views import Indices, LaneMatrix, RoughLaneMatrix
from fdmix.sampler.packing.grams import Grams, Projections, blank_grams, grams_of, projections_of
from fdmix.sampler.packing.layouts import Layouts, layouts_of, seating, to_lanes
from fdmix.sampler.packing.profiles import Products, designs_of
from fdmix.sampler.packing.rows import Rows, plan_of, rows_of
from fdmix.sampler.problem import Level, Problem


class Tiles(NamedTuple):
    """A subject's *x* is its multiple of each profile, and then its curve."""

    n_beta: int
    n_profiles: int
    width: int  # of a curve
    first_own: int  # where alpha starts in it
    first_hazard: int  # among the responses
    holds: bool  # whether any is direct
    layouts: Layouts
    covariates: LaneMatrix  # (tile, covariate): the first is 1, and all are 0 in an empty seat
    rough_covariates: RoughLaneMatrix
    products: Products
    first_product: Indices  # (profile + 1,)
    owner: Indices  # (coefficient,): the response
    source: Indices  # (column of x,): the same, or `first_hazard` for none
    kind: Indices  # (response,)
    counts: Indices  # (response,): of observations
    parameters: Parameters
    grams: Grams
    known: Projections
    rows: Rows  # absent for a level


@dataclass(frozen=True)
class Places:
    """A stratum's tiles, and the way between them and the problem's order.

    Attributes
    ----------
    problem : Problem
    tiles : Tiles
    seats : int array (tile, lane)
        The subject in each, or -1.
    position : int array (subject,)
        Its seat, counted through all tiles.
    slots : int array (observation,)
        Its place among the lanes of all slots, for the responses that are not all known values. If
        any is direct, the entries of the families' vector follow, as if they were observations.
    """

    problem: Problem
    tiles: Tiles
    seats: np.ndarray
    position: np.ndarray
    slots: np.ndarray

    @property
    def n_slots(self) -> int:
        """How many slots the tiles have in all."""
        if not self.tiles.rows:
            return 0
        return max(len(self.tiles.rows.observed.lower), self.slots.max(initial=-1) // WIDTH + 1)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Turn (tile, basis, lane) into (subject, basis)."""
        return values[self.position // WIDTH, :, self.position % WIDTH]

    def by_tile(self, values: np.ndarray) -> np.ndarray:
        """Turn (subject, basis) into (tile, basis, lane)."""
        return to_lanes(values, self.seats)

    def by_observation(self, values: np.ndarray) -> np.ndarray:
        """Turn (slot, lane) into (observation,)."""
        return values.reshape(-1)[self.slots]

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """Turn (observation,) into (slot, lane)."""
        result = aligned_zeros(self.n_slots)
        result.reshape(-1)[self.slots] = values
        return result


def pack(problem: Problem) -> Places:
    """Return the subjects' tiles."""
    responses, designs = problem.responses, designs_of(problem)
    plans = [
        plan_of(*own, problem.n_subjects) for own in zip(responses, designs.values, strict=True)
    ]
    seats, shared = seating(problem, designs, [plan.counts for plan in plans])
    position = np.argsort(seats, axis=None)[seats.size - problem.n_subjects :]
    n_rows = np.array([(plan.counts[seats] * (seats >= 0)).max(axis=1) for plan in plans]).T.copy()
    layouts = layouts_of(shared, n_rows.sum(axis=1), problem.n_basis)
    first = layouts.edges[:-1]
    examples = np.where(shared[first, None] < 0, seats[first], shared[first, None])
    rows, slots = rows_of(problem, designs, plans, n_rows, position, examples, layouts.of_tile)
    owner = np.repeat(np.arange(len(responses)), [x.design.shape[1] for x in responses])
    width, covariates = (
        max(problem.n_basis, problem.n_inherited),
        to_lanes(designs.covariates, seats),
    )
    source = np.full(width, problem.n_measured)
    for p, response in enumerate(responses[: problem.n_measured]):
        source[response.basis_columns] = p
    tiles = Tiles(
        n_beta=len(owner),
        n_profiles=len(designs.owner),
        width=width,
        first_own=0,
        first_hazard=problem.n_measured,
        holds=problem.has_direct,
        layouts=layouts,
        covariates=covariates,
        rough_covariates=aligned_copy(covariates, np.float32),
        products=designs.products,
        first_product=np.searchsorted(designs.products.profile, np.arange(len(designs.owner) + 1)),
        owner=owner,
        source=np.r_[designs.owner, source],
        kind=np.array([kind_of(response) for response in responses]),
        counts=np.array([len(response.subject) for response in responses]),
        parameters=parameters_of(problem),
        grams=grams_of(problem, designs, examples, len(owner)),
        known=projections_of(problem, designs, seats, len(owner)),
        rows=rows,
    )
    entries = np.arange(len(tiles.parameters.link) * tiles.holds)
    return Places(problem, tiles, seats, position, np.r_[slots, WIDTH * n_rows.sum() + entries])


def pack_level(level: Level, subjects: Places, *, with_beta: bool = True) -> Places:
    """Return a level's tiles, which hold its groups in their own order."""
    problem, n_beta = subjects.problem.alone(level), subjects.tiles.n_beta * with_beta
    seats = np.r_[: level.n_groups, np.full(-level.n_groups % WIDTH, -1)].reshape(-1, WIDTH)
    present, width = to_lanes(np.ones((level.n_groups, 1)), seats), subjects.tiles.width
    columns, zeros = np.arange(n_beta), np.zeros(n_beta + width, np.int64)
    # A group's Gibbs step costs about as much as this many rows do in a whole trajectory.
    n_rows = np.full(len(seats), (n_beta + width) ** 2 * problem.n_basis // 1000)
    tiles = Tiles(
        n_beta=n_beta,
        n_profiles=n_beta,
        width=width,
        first_own=level.first_column,
        first_hazard=1,
        holds=problem.has_direct,
        layouts=layouts_of(np.full(len(seats), -1), n_rows, problem.n_basis),
        covariates=present,
        rough_covariates=aligned_copy(present, np.float32),
        products=Products(columns, columns, 0 * columns, np.ones(n_beta)),
        first_product=np.arange(n_beta + 1),
        owner=zeros[:n_beta],
        source=zeros,
        kind=np.array([KNOWN]),
        counts=np.array([0]),
        parameters=parameters_of(None),
        grams=blank_grams(0, n_beta, width, problem.n_basis),
        known=Projections(aligned_zeros(len(seats), width), padded_zeros(1, n_beta), np.zeros(1)),
        rows=ABSENT,
    )
    return Places(problem, tiles, seats, np.arange(level.n_groups), zeros[:0])
