"""The data of one *stratum*: the subjects, or the groups of one level.

To the kernels a level is like subjects who have one response of known values. Its sums of squares
and products are what its members send, so each chain has its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import KNOWN, kind_of
from fdmix.sampler.likelihoods.parameters import FIXED, Parameters, parameters_of
from fdmix.sampler.machinery.lanes import WIDTH, aligned_copy, aligned_zeros
from fdmix.sampler.machinery.matrices import padded_zeros
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.machinery.views import Indices, LaneMatrix, RoughLaneMatrix
from fdmix.sampler.packing.grams import Grams, Projections, blank_grams, grams_of, projections_of
from fdmix.sampler.packing.layouts import MOST_BLOCKS, Layouts, layouts_of, seating, to_lanes
from fdmix.sampler.packing.nodes import Nodes, nodes_of
from fdmix.sampler.packing.profiles import Products, designs_of
from fdmix.sampler.packing.rows import Measured, Rows, plan_of, rows_of
from fdmix.sampler.problem import Level, Problem

_BLOCK_WITH_NODES = 16  # tiles at least, since a block still adds up its offsets at every row


class Tiles(NamedTuple):
    """A subject's *x* is its multiple of each profile, and then its curve."""

    n_beta: int
    n_profiles: int
    width: int  # of a curve
    first_own: int  # where alpha starts in it
    first_hazard: int  # among the responses
    holds: bool  # whether any is direct
    n_pools: int  # of information, after which comes that on the families' vector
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
    rows: Rows  # absent for a level, and for a study that has slabs
    nodes: tuple[Nodes, ...]  # (response,): each may be absent; none where the rows are
    n_nodes: Indices  # (response,)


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
    measured : Measured
        If any response is direct, the entries of the families' vector follow the observations'.
    starts : int array (slab + 1,)
        Each slab's first subject. A small study is one slab.
    n_rows, n_layouts : int
        Of all tiles.
    is_level : bool
    """

    problem: Problem
    tiles: Tiles
    seats: np.ndarray
    position: np.ndarray
    measured: Measured
    starts: np.ndarray
    n_rows: int
    n_layouts: int
    is_level: bool = False

    @property
    def has_slabs(self) -> bool:
        """Whether it is the head of a large study."""
        return len(self.starts) > 2

    @property
    def slots(self) -> np.ndarray:
        """The place of each entry of information."""
        return self.measured.slots

    @property
    def n_slots(self) -> int:
        """How many lanes of information tuning needs."""
        return max(self.tiles.n_pools, self.slots.max(initial=-1) // WIDTH + 1)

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


def pack(problem: Problem, n_slabs: int = 0) -> Places:
    """Return the subjects' tiles; or compact ones, if they are one of a study's `n_slabs`."""
    responses, designs = problem.responses, designs_of(problem)
    plans = [
        plan_of(*own, problem.n_subjects) for own in zip(responses, designs.values, strict=True)
    ]
    seats, shared = seating(problem, designs, [plan.counts for plan in plans])
    position = np.argsort(seats, axis=None)[seats.size - problem.n_subjects :]
    n_rows = np.array([(plan.counts[seats] * (seats >= 0)).max(axis=1) for plan in plans]).T.copy()
    parameters = parameters_of(problem)
    is_fixed = np.logical_and.reduceat(parameters.link == FIXED, parameters.first[:-1])
    nodes = tuple(
        nodes_of(problem, designs, plan, p, seats, n_slabs) if is_fixed[p] else ABSENT
        for p, plan in enumerate(plans)
    )
    most = MOST_BLOCKS // max(n_slabs, 1)
    most = max(min(most, len(seats) // _BLOCK_WITH_NODES) if any(nodes) else most, 1)
    layouts = layouts_of(shared, n_rows.sum(axis=1), problem.n_basis, most)
    first = layouts.edges[:-1]
    examples = np.where(shared[first, None] < 0, seats[first], shared[first, None])
    rows, measured, n_pools = rows_of(
        problem, designs, plans, n_rows, position, examples, layouts.of_tile, n_slabs > 0
    )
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
        n_pools=n_pools,
        layouts=layouts,
        covariates=covariates,
        rough_covariates=aligned_copy(covariates, np.float32),
        products=designs.products,
        first_product=np.searchsorted(designs.products.profile, np.arange(len(designs.owner) + 1)),
        owner=owner,
        source=np.r_[designs.owner, source],
        kind=np.array([kind_of(response) for response in responses]),
        counts=np.array([len(response.subject) for response in responses]),
        parameters=parameters,
        grams=grams_of(problem, designs, examples, len(owner), [x.grid for x in plans]),
        known=projections_of(problem, designs, seats, len(owner)),
        rows=rows,
        nodes=nodes,
        n_nodes=np.array([len(own.row) if own else 0 for own in nodes]),
    )
    measured, starts = measured if n_slabs else with_entries(measured, tiles), [0, len(position)]
    sizes = int(n_rows.sum()), len(layouts.edges) - 1
    return Places(problem, tiles, seats, position, measured, np.array(starts), *sizes)


def with_entries(measured: Measured, tiles: Tiles) -> Measured:
    """Add the entries of the families' vector, if any response is direct."""
    entries = WIDTH * tiles.n_pools + np.arange(len(tiles.parameters.link) * tiles.holds)
    return measured._replace(slots=np.append(measured.slots, entries.astype(measured.slots.dtype)))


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
        n_pools=0,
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
        nodes=(),
        n_nodes=np.array([0]),
    )
    measured, starts = Measured(zeros[:0], zeros[:0], zeros[:0]), np.array([0, level.n_groups])
    return Places(
        problem, tiles, seats, np.arange(starts[1]), measured, starts, 0, len(seats), True
    )
