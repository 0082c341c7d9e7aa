"""All that some sweeps of one chain read and write, as one record."""

from collections.abc import Sequence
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
from fdmix.sampler.state.workspace import Scratch, Trajectory, scratch_for, trajectory_for

APART = 16  # words between two that different threads write


class Stratum(NamedTuple):
    """The subjects, or one level. One that is drawn given its Sigma lacks the last three."""

    number: int
    tiles: Tiles
    kernels: Indices  # (response,): the address of each likelihood's, or 0 if it has no rows
    position: Indices  # (subject,): its seat
    routes: tuple[Route, ...]  # to each stratum that its members inherit from
    chain: Chain
    out: Trace  # the subjects' has the `sweeps` that each draw is to take
    projections: Projections
    point: Point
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
    factor: Vector  # by how much; or the multiple of their noise that drawn curves get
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


class Run(NamedTuple):
    """The subjects are the first stratum, so a model without groups has just that one."""

    strata: tuple[Stratum, ...]
    nests: Table  # (nest, stratum): from the subjects out
    depths: Indices  # (nest,): how many strata each has
    orders: Orders
    team: Team


def _addresses(places: Places) -> np.ndarray:
    tiles, result = places.tiles, np.zeros(len(places.tiles.kind), np.int64)
    for p, response in enumerate(places.problem.responses if tiles.rows else ()):
        if tiles.kind[p] != KNOWN or not response.is_dense(places.problem.n_subjects):
            result[p] = kernel_of(response, tiles.kind[p]).address
    return result


def run_for(
    strata: Strata,
    chains: Sequence[Chain],
    draws: Sequence[Trace],
    learned: Sequence[tuple[Structure, Tuning]] = (),
    n_threads: int = 1,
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
            sums=sums_for(tiles, size),
            desks=tuple(desk_for(tiles, size, point, tuning) for _ in range(n_threads)),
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
    team = Team(*(np.zeros(APART * MOST_BLOCKS, np.int64) for _ in Team._fields))
    return Run(tuple(built), nests, np.array(list(map(len, strata.nests))), orders, team)
