"""Who belongs to which group, and the routes by which members send their sums to it.

A *nest* is a row of strata of which each lies within the next. It starts with the subjects, who are
stratum 0. Levels that no nest holds together are crossed.

Each block adds what its members send to a *box* of its own for each group. The group then adds
up its boxes in the order of the blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.views import Indices, Matrix, Table
from fdmix.sampler.packing.tiles import Places, pack_level
from fdmix.sampler.problem import Level


class Route(NamedTuple):
    """From the members in one stratum to the groups of a level.

    Members that share a layout and a box send their precision as one *parcel*.
    """

    group: Table  # (tile, lane): -1 for none
    box: Table  # (tile, lane): the same
    first_box: Indices  # (block + 1,)
    first_of_group: Indices  # (seat of the level + 1,): in `by_group`
    by_group: Indices  # (box,)
    first_parcel: Indices  # (layout + 1,)
    parcel_box: Indices  # (parcel,)
    parcel_lane: Indices  # (parcel,)
    parcel_covariates: Matrix  # (parcel, covariate): the sums of its members'


_NO_ROUTE = Route(
    *(np.zeros((0,) * x.__metadata__[1], x.__metadata__[0]) for x in Route.__annotations__.values())
)


@dataclass(frozen=True)
class Slab:
    """Consecutive subjects of a large study, packed on their own.

    Attributes
    ----------
    places : Places
        Its levels number the groups as the whole study does.
    routes : list of Route
        To each level. They number its own boxes, and lack the groups' side.
    box_groups : list of int array (box,)
    digest : bytes
        Of its problem.
    """

    places: Places
    routes: list[Route]
    box_groups: list[np.ndarray]
    digest: bytes


@dataclass(frozen=True)
class Strata:
    """The subjects and all levels, packed.

    Attributes
    ----------
    places : list of Places
    nests : list of list of int
    routes : dict of Route
        By the members' stratum and the groups'.
    slabs : list of Slab
        Those that hold a large study's tiles, if this process has them.
    first_tile : int
        Among the whole study's, if these are a shard of it.
    """

    places: list[Places]
    nests: list[list[int]]
    routes: dict[tuple[int, int], Route]
    slabs: Sequence[Slab] = ()
    first_tile: int = 0


def lies_within(inner: Level, outer: Level) -> bool:
    """Return whether each of `outer`'s subjects has an inner group that no other one shares."""
    return bool((parents_of(inner, outer)[inner.group] == outer.group).all())


def parents_of(inner: Level, outer: Level) -> np.ndarray:
    """Return the outer group of each inner one, and then -1."""
    parent = np.full(inner.n_groups + 1, -1)
    parent[inner.group] = outer.group
    parent[-1] = -1
    return parent


def nests_of(levels: Sequence[Level]) -> list[list[int]]:
    """Return rows of levels, each from the innermost out, that hold every level at least once."""
    order = sorted(range(len(levels)), key=lambda k: levels[k].n_groups)
    nests: list[list[int]] = []
    for place, outermost in enumerate(order):
        if not any(outermost in nest for nest in nests):
            nests.append([outermost])
            for k in order[place + 1 :]:
                if lies_within(levels[k], levels[nests[-1][0]]):
                    nests[-1].insert(0, k)
    return nests


def strata_of(
    subjects: Places,
    drawn: Sequence[Level],
    held: Sequence[Level] = (),
    *,
    with_beta: bool = True,
    box_groups: Sequence[np.ndarray] = (),
) -> Strata:
    """Pack some levels. Those that are `held` come last, and are in no nest.

    If slabs have the subjects' routes, `box_groups` are those of all slabs.
    """
    levels = [*drawn, *held]
    places = [subjects, *(pack_level(level, subjects, with_beta=with_beta) for level in levels)]
    nests = [[0, *(1 + k for k in nest)] for nest in nests_of(drawn)] or [[0]]
    groups = {(0, 1 + k): np.append(x.group, -1) for k, x in enumerate(levels) if not box_groups}
    for nest in nests:
        for inner, outer in combinations(nest[1:], 2):
            groups[inner, outer] = parents_of(levels[inner - 1], levels[outer - 1])
    sent = {(s, to): outward(places[s], x) for (s, to), x in groups.items()}
    sent |= {(0, 1 + k): (_NO_ROUTE, own) for k, own in enumerate(box_groups)}
    routes = {key: _received(*own, places[key[1]].seats.size) for key, own in sent.items()}
    return Strata(places, nests, routes)


def _received(route: Route, box_group: np.ndarray, n_seats: int) -> Route:
    by_group = np.argsort(box_group, kind="stable")
    first = np.searchsorted(box_group[by_group], np.arange(n_seats + 1))
    return route._replace(first_of_group=first, by_group=by_group)


def outward(members: Places, groups: np.ndarray) -> tuple[Route, np.ndarray]:
    """Return the members' side of a route and each box's group, given their groups and then -1."""
    n_seats = max(groups.max() + 1, 1)
    layouts, group = members.tiles.layouts, groups[members.seats]
    tile, lane = np.nonzero(group >= 0)
    block = np.searchsorted(layouts.first_tile, tile, side="right") - 1
    keys, own_box = np.unique(block * n_seats + group[tile, lane], return_inverse=True)
    box = np.full(group.shape, -1)
    box[tile, lane] = own_box
    layout, is_shared = layouts.of_tile[tile], np.diff(layouts.edges) > 1
    parcels, parcel = np.unique(
        (layout * WIDTH + lane * ~is_shared[layout]) * len(keys) + own_box, return_inverse=True
    )
    seat, parcel_box = np.divmod(parcels, max(len(keys), 1))
    sums = np.zeros((len(parcels), members.tiles.covariates.shape[1]))
    np.add.at(sums, parcel, members.tiles.covariates[tile, :, lane])
    route = _NO_ROUTE._replace(
        group=group,
        box=box,
        first_box=np.searchsorted(keys // n_seats, np.arange(len(layouts.first_tile))),
        first_parcel=np.searchsorted(seat // WIDTH, np.arange(len(layouts.edges))),
        parcel_box=parcel_box,
        parcel_lane=seat % WIDTH,
        parcel_covariates=sums,
    )
    return route, keys % n_seats
