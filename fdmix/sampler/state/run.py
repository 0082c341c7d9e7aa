"""All that some sweeps of one chain read and write, as one record."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import KNOWN
from fdmix.sampler.likelihoods.seam import kernel_of
from fdmix.sampler.machinery.lanes import aligned_copy
from fdmix.sampler.machinery.matrices import padded, padded_zeros
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.machinery.views import Counter, Flags, Indices, Matrices, Matrix, Table, Vector
from fdmix.sampler.packing.grams import Projections, blank_grams
from fdmix.sampler.packing.groups import Route, Strata
from fdmix.sampler.packing.layouts import MOST_BLOCKS
from fdmix.sampler.packing.structure import Structure, working_structure
from fdmix.sampler.packing.tiles import Places, Tiles
from fdmix.sampler.state.chain import Chain, Trace, Tuning
from fdmix.sampler.state.desk import Desk, Point, Sums, desk_for, point_for, sums_for
from fdmix.sampler.state.workspace import (
    BY_TILE,
    Scratch,
    Trajectory,
    factors_for,
    scratch_for,
    trajectory_for,
)

APART = 16  # words between two that different threads write


class Stratum(NamedTuple):
    """The subjects, or one level. One that is drawn given its Sigma lacks the last three.

    A slab is one too. It has a view of the subjects' arrays for its own tiles and blocks.
    """

    number: int
    first_tile: int  # in the whole study, which keys its random numbers
    first_subject: int  # in `out`
    tiles: Tiles
    kernels: Indices  # (response,): the address of each likelihood's, or 0 if it has no rows
    position: Indices  # (subject,): its seat
    routes: tuple[Route, ...]  # to each stratum that its members inherit from
    chain: Chain
    out: Trace  # the subjects' has the `sweeps` that each draw is to take
    projections: Projections
    point: Point
    owns_point: bool  # or a slab has that of the one before, whose offsets are the same
    sums: Sums
    desks: tuple[Desk, ...]  # one for each thread
    scratch: Scratch
    messages: Matrices  # (box, curve + 1 + coefficient, curve): see `gibbs.messages`
    pulls: Matrix  # (box, basis): the subjects' derivatives by gamma
    structure: Structure
    tuning: Tuning
    path: Trajectory


class Orders(NamedTuple):
    """What a pass is told, beside its stratum's `Point`. Each array has one number."""

    key: Counter  # of its random numbers
    inherits: Flags  # but this has one for each stratum: whether its curves are added
    # For the Gibbs steps:
    sender: Indices  # the stratum whose messages this one receives
    receiver: Indices  # the one that it sends its own to, or 0
    with_beta: Flags  # whether beta is to be drawn
    response: Indices  # the one that is stretched
    draw: Indices  # the one that is stored
    factor: Vector  # of a stretch; or the multiple of their noise that drawn curves get
    # For a trajectory:
    leader: Indices  # the stratum whose likelihood it follows
    together: Flags  # whether the levels move with it
    held: Flags  # whether all but the curves stay as they are
    at_end: Flags
    kick: Vector
    drift: Vector


class Team(NamedTuple):
    """How threads share out the blocks; see `blocks`."""

    order: Indices  # (1,): a count of the passes, and the present one's number of blocks
    task: Indices  # (2,): its address and its stratum
    claims: Indices  # (block * APART,): the last order for which a thread took each block
    done: Indices  # (1,): blocks of this pass
    failed: Indices  # (1,)
    heard: Indices  # (1,): whether the listener has done its part of this pass


class Run(NamedTuple):
    """The subjects are the first stratum, so a model without groups has just that one."""

    strata: tuple[Stratum, ...]
    slabs: tuple[Stratum, ...]  # those in this process; of a small study, the subjects themselves
    blocks: Table  # (block, 2): its slab, and its number there
    tells: bool  # whether Python listens for each pass over the subjects
    nests: Table  # (nest, stratum): from the subjects out
    depths: Indices  # (nest,): how many strata each has
    orders: Orders
    team: Team


def _addresses(places: Places) -> np.ndarray:
    tiles, result = places.tiles, np.zeros(len(places.tiles.kind), np.int64)
    for p, response in enumerate(places.problem.responses if tiles.rows else ()):
        is_slab = bool(places.measured.pool)  # whose own observations may be denser than the rest
        if tiles.kind[p] != KNOWN or is_slab or not response.is_dense(places.problem.n_subjects):
            result[p] = kernel_of(response, tiles.kind[p]).address
    return result


def run_for(
    strata: Strata,
    chains: Sequence[Chain],
    draws: Sequence[Trace],
    learned: Sequence[tuple[Structure, Tuning]] = (),
    n_threads: int = 1,
    *,
    tells: bool = False,
) -> Run:
    """Allocate a run, which changes the working chains and tunings that it is given."""
    count, built = len(chains), []
    for number, (places, chain, out) in enumerate(zip(strata.places, chains, draws, strict=True)):
        tiles, size, known = places.tiles, len(chain.root), places.tiles.known
        structure, tuning = learned[number] if learned else (ABSENT, ABSENT)
        incoming = [route for (_, to), route in strata.routes.items() if to == number]
        n_boxes = max((len(route.by_group) for route in incoming), default=0)
        if number:
            tiles = tiles._replace(
                grams=blank_grams(len(chain.alpha), tiles.n_beta, tiles.width, size)
            )
        point = point_for(tiles)
        stratum = Stratum(
            number=number,
            first_tile=0,
            first_subject=0,
            tiles=tiles,
            kernels=_addresses(places),
            position=places.position,
            routes=tuple(strata.routes.get((number, to), ABSENT) for to in range(count)),
            chain=chain._replace(rng=chains[0].rng),
            out=out,
            projections=Projections(
                aligned_copy(known.by_line), padded(known.by_beta), known.squares.copy()
            ),
            point=point,
            owns_point=True,
            sums=sums_for(tiles, size),
            desks=tuple(desk_for(tiles, size, point, tuning, {}) for _ in range(n_threads)),
            scratch=scratch_for(tiles, chain),
            messages=padded_zeros(n_boxes, tiles.width + 1 + tiles.n_beta, tiles.width),
            pulls=padded_zeros(n_boxes, size),
            structure=structure and working_structure(structure),
            tuning=tuning,
            path=tuning and trajectory_for(tiles, chain),
        )
        built.append(stratum)
    nests = np.array([nest + [0] * (count - len(nest)) for nest in strata.nests])
    kinds = (own.__metadata__[0] for own in Orders.__annotations__.values())
    orders = Orders(*(np.zeros(count, kind) for kind in kinds))
    slabs = built[:1] if built[0].tiles.rows else [*_slabs_of(strata, built[0])]
    blocks = [(k, own) for k, slab in enumerate(slabs) for own in range(len(slab.sums.density))]
    team = Team(*(np.zeros(APART * max(len(blocks), MOST_BLOCKS), np.int64) for _ in Team._fields))
    where, depths = np.array(blocks, np.int64).reshape(-1, 2), np.array([*map(len, strata.nests)])
    return Run(tuple(built), tuple(slabs), where, tells, nests, depths, orders, team)


def _slabs_of(strata: Strata, head: Stratum) -> Iterator[Stratum]:
    """Yield the strata of the slabs, which share all else with their head."""
    size, drawers = len(head.chain.root), [dict[str, np.ndarray]() for _ in head.desks]
    tile = block = pool = subject = 0
    point, tables = ABSENT, ABSENT
    boxes = np.zeros(len(strata.places) - 1, np.int64)
    for slab in strata.slabs:
        places, tiles, tuning = slab.places, slab.places.tiles, head.tuning
        own, rows = slice(tile, tile + len(places.seats)), len(tiles.layouts.first_tile) - 1
        offsets = tiles.rows.offsets._replace(lookup=ABSENT)
        is_new = not tables or not all(
            x is y or np.array_equal(x, y) for x, y in zip(offsets, tables, strict=True)
        )
        if is_new:
            point = point_for(tiles)._replace(beta=head.point.beta, family=head.point.family)
            tables = offsets
        routes = [
            x._replace(
                box=np.where(x.box < 0, -1, x.box + first),
                first_box=x.first_box + first,
                parcel_box=x.parcel_box + first,
            )
            for x, first in zip(slab.routes, boxes, strict=True)
        ]
        yield head._replace(
            first_tile=strata.first_tile + tile,
            first_subject=subject,
            tiles=tiles,
            kernels=_addresses(places),
            position=places.position,
            routes=(ABSENT, *routes),
            chain=head.chain._replace(alpha=head.chain.alpha[own]),
            projections=head.projections._replace(by_line=aligned_copy(tiles.known.by_line)),
            point=point,
            owns_point=is_new,
            sums=Sums(*(values[block : block + rows] for values in head.sums)),
            desks=tuple(desk_for(tiles, size, point, tuning, x) for x in drawers),
            scratch=head.scratch._replace(factors=factors_for(tiles, size)),
            structure=ABSENT,
            tuning=tuning._replace(
                information=tuning.information[pool:],
                metric=tuning.metric._replace(subjects=tuning.metric.subjects[own]),
            ),
            path=head.path._replace(**{name: getattr(head.path, name)[own] for name in BY_TILE}),
        )
        tile, block, pool = own.stop, block + rows, pool + tiles.n_pools
        subject += len(places.position)
        boxes += np.array([*map(len, slab.box_groups)], np.int64)
