"""Who belongs to which group, and moving values between groups and their members.

A level's groups are packed in tiles like subjects, in their own order. A *nest* is a row of levels
of which each lies within the next. Levels that no nest holds together are crossed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros, flat, lanes
from fdmix.sampler.machinery.linalg import clear
from fdmix.sampler.machinery.matrices import square
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Chain, Draws
from fdmix.sampler.packing.tiles import Tiles, unobserved
from fdmix.sampler.packing.workspace import Scratch, scratch_for
from fdmix.sampler.problem import Level

_AT_ONCE = 16  # rows of a tile, which stay in the nearest cache while each lane takes its turn


class Groups(NamedTuple):
    """One level during a run. A *seat* is a subject's position among the lanes of its tiles."""

    group: np.ndarray  # (seat,): -1 for none
    example: np.ndarray  # (tile, lane): the seat of one of the group's subjects; -1 for padding
    position: np.ndarray  # (group,): among this level's lanes
    first_column: int
    tiles: Tiles
    chain: Chain
    scratch: Scratch
    received: np.ndarray  # (tile, coefficient + inherited + 1, inherited, lane): a message
    out: Draws
    # What only a level whose covariance is sampled has:
    structure: Any = None  # Structure
    panels: Any = None  # Panels
    tuning: Any = None  # Tuning
    joint: Any = None  # Tuning
    path: Any = None  # Trajectory


class Messages(NamedTuple):
    """Working memory for `gibbs.groups`, which explains a message."""

    seats: np.ndarray  # (tile, lane): each subject's own
    nests: np.ndarray  # (nest, level): its levels from the innermost out, and then all others
    depths: np.ndarray  # (nest,): how many are its own
    precision: np.ndarray  # (layout, coefficient + inherited, inherited, lane): `write_messages`
    beta_likelihood: np.ndarray  # (coefficient + 1, coefficient + 1): `write_messages`
    sent: np.ndarray  # (coefficient + inherited + 1, inherited, lane): one tile's message
    whitened: np.ndarray  # (coefficient + inherited + 1, up to inherited, lane)


def lies_within(inner: Level, outer: Level) -> bool:
    """Return whether each of `outer`'s subjects has an inner group that no other one shares."""
    parent = np.full(inner.n_groups + 1, -1)
    parent[inner.group] = outer.group
    parent[-1] = -1
    return bool((parent[inner.group] == outer.group).all())


def nests_of(levels: Sequence[Level]) -> list[list[int]]:
    """Return nests, each from its innermost level out, that hold every level at least once."""
    order = sorted(range(len(levels)), key=lambda k: levels[k].n_groups)
    nests: list[list[int]] = []
    for place, outermost in enumerate(order):
        if not any(outermost in nest for nest in nests):
            nests.append([outermost])
            for k in order[place + 1 :]:
                if lies_within(levels[k], levels[nests[-1][0]]):
                    nests[-1].insert(0, k)
    return nests


def places_of(level: Level, subjects: Places) -> Places:
    """Return where a level's groups are packed."""
    tiles = unobserved(level.n_groups, subjects.tiles.n_inherited)
    return Places(subjects.problem.alone(level), tiles, np.arange(level.n_groups))


def groups_for(level: Level, subjects: Places, own: Places, chain: Chain, out: Draws) -> Groups:
    """Allocate a level's working memory for the Gibbs step of gamma."""
    group, example = (np.full(places.tiles.present.size, -1) for places in (subjects, own))
    group[subjects.position] = level.group
    example[level.group[level.group >= 0]] = subjects.position[level.group >= 0]
    tiles, size = own.tiles, own.tiles.n_inherited
    received = aligned_zeros(len(tiles.present), len(subjects.tiles.owner) + size + 1, size)
    return Groups(
        group=group,
        example=example.reshape(-1, WIDTH),
        position=own.position,
        first_column=int(level.first_column),
        tiles=tiles,
        chain=chain,
        scratch=scratch_for(tiles, chain),
        received=received,
        out=out,
    )


def messages_for(tiles: Tiles, nests: list[list[int]], n_levels: int) -> Messages:
    """Allocate the working memory that all levels share."""
    n_beta, size = len(tiles.owner), tiles.n_inherited
    return Messages(
        seats=np.arange(tiles.present.size).reshape(-1, WIDTH),
        nests=np.array([[*dict.fromkeys([*nest, *range(n_levels)])] for nest in nests]),
        depths=np.array([len(nest) for nest in nests]),
        precision=aligned_zeros(len(tiles.first_tile) - 1, n_beta + size, size),
        beta_likelihood=square(n_beta + 1),
        sent=aligned_zeros(n_beta + size + 1, size),
        whitened=aligned_zeros(n_beta + size + 1, size),
    )


@inline
def _start(level: Groups, seat: int, stride: int) -> int:
    """Return where the values of a seat's group start among those of its level, or -1."""
    group = flat(level.group)[seat] if seat >= 0 else -1
    return group // WIDTH * stride + group % WIDTH if group >= 0 else -1


@kernel
def hand_down(level: Groups, values: np.ndarray, seats: np.ndarray, out: np.ndarray) -> None:
    """Add each group's `values` to its level's columns of `out`, which belongs to `seats`."""
    source, target, size = flat(values), flat(out), len(level.chain.root)
    for tile in range(len(out)):
        first = (tile * out.shape[1] + level.first_column) * WIDTH
        for lane in range(WIDTH):
            start = _start(level, flat(seats)[tile * WIDTH + lane], values.shape[1] * WIDTH)
            for k in range(size if start >= 0 else 0):
                target[first + lane + k * WIDTH] += source[start + k * WIDTH]


@kernel
def add_up(
    level: Groups, values: np.ndarray, first: int, count: int, seats: np.ndarray, out: np.ndarray
) -> None:
    """Add `count` rows of `values` from `first`, for one tile's `seats`, to their groups' `out`."""
    source, target, stride = flat(values), flat(out), out.size // len(out)
    for done in range(0, count, _AT_ONCE):
        for lane in range(WIDTH):
            start = _start(level, flat(seats)[lane], stride)
            for k in range(done, min(done + _AT_ONCE, count) if start >= 0 else 0):
                target[start + k * WIDTH] += source[(first + k) * WIDTH + lane]


@kernel
def inherit(levels: Several, chosen: np.ndarray, seats: np.ndarray, out: np.ndarray) -> None:
    """Write the sum of the chosen levels' gamma for some seats."""
    clear(lanes(out), out.size // WIDTH)
    for k in range(len(chosen)):
        hand_down(levels[chosen[k]], levels[chosen[k]].chain.alpha, seats, out)
