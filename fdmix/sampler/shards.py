"""One chain's passes over slabs that other processes hold.

The *leader* runs the sweep, and has the levels. For each pass over the subjects it sends every
`Shard` those of the shared arrays that have changed, and gets back the sums and the groups' boxes.
The subjects' own arrays come back only at the end of a run. A `Fleet` carries all this.
"""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from fdmix.sampler.conditional.steering import at_rest
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.parts import part, part_named
from fdmix.sampler.machinery.records import ABSENT, Packed
from fdmix.sampler.packing.groups import Slab, Strata
from fdmix.sampler.packing.profiles import offsets_of
from fdmix.sampler.packing.slabs import study_of
from fdmix.sampler.predictor import write_offsets
from fdmix.sampler.state.blocks import map_blocks, staffed
from fdmix.sampler.state.chain import Chain, Trace, Tuning, empty_draws
from fdmix.sampler.state.run import Run, run_for

_UNWRITTEN = -1.2345e300  # marks the first number of each output, to show which ones a pass wrote
# A message is copied several times on its way, so large ones go in pieces.
_SLABS_AT_ONCE, _BYTES_AT_ONCE = 8, 2**22


class Fleet(Protocol):
    """Shards, each with the next of a study's slabs."""

    edges: Sequence[int]  # (shard + 1,): in the slabs

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every shard at once, each with its own arguments."""


class Opening(NamedTuple):
    """What a shard needs to take part in a run."""

    chains: list[Chain]  # for their shapes
    tuning: Tuning
    given: np.ndarray
    nests: list[list[int]]
    first_tile: int
    blocks: tuple[int, int]  # its first, and the study's number of them
    kept: tuple[int, bool]  # the number of draws, and whether they have alpha


@part
def _serve(run: Run, task: int) -> None:
    write_offsets(run)
    map_blocks(run, run.strata[0], task)


def _inputs(run: Run) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return all that a pass may read of what the leader writes; then each level's curves."""
    own = run.strata[0]
    roots = own.path.root, own.path.rough_root, own.path.rough_transpose, own.path.whitener
    gamma = [x for y in run.strata[1:] for x in (y.chain.alpha, y.path.alpha, y.path.rough_alpha)]
    return [*run.orders, own.point.beta, own.point.family, own.scratch.sigma_inverse, *roots], gamma


def _boxes(run: Run) -> list[np.ndarray]:
    """Return the parts of each level's messages and pulls that a pass may write."""
    with_beta = run.orders.with_beta[0]
    return [
        own
        for level in run.strata[1:]
        for own in (level.messages[:, : None if with_beta else level.tiles.width + 1], level.pulls)
    ]


def _branches(first: int, stop: int, count: int) -> Iterator[slice]:
    """Split some of `count` blocks into the fewest runs that `add_blocks` adds up on their own."""
    while first < stop:
        size = 1
        while first % (2 * size) == 0 and min(first + 2 * size, count) <= stop and size < count:
            size *= 2
        yield slice(first, first := min(first + size, count))


def _added(rows: np.ndarray) -> np.ndarray:
    while len(rows) > 1:
        rows[: len(rows) // 2 * 2 : 2] += rows[1::2]
        rows = rows[::2]
    return rows[0].copy()


def _tiles_of_groups(slabs: Sequence[Slab]) -> list[np.ndarray]:
    """Return for each level the tiles that hold the groups of some slabs."""
    each = zip(*(slab.box_groups for slab in slabs), strict=True)
    return [np.unique(np.concatenate(groups) // WIDTH) for groups in each]


def _renumbered(slab: Slab, tiles: list[np.ndarray]) -> Slab:
    """Return a slab whose groups are counted through some tiles of each level alone."""

    def local(group: np.ndarray, k: int) -> np.ndarray:
        seat = np.searchsorted(tiles[k], group // WIDTH) * WIDTH + group % WIDTH
        return np.where(group < 0, -1, seat)

    problem = slab.places.problem
    levels = [
        replace(own, group=local(own.group, k), n_groups=WIDTH * len(tiles[k]))
        for k, own in enumerate(problem.levels)
    ]
    return replace(
        slab,
        places=replace(slab.places, problem=replace(problem, levels=tuple(levels))),
        routes=[own._replace(group=local(own.group, k)) for k, own in enumerate(slab.routes)],
        box_groups=[local(own, k) for k, own in enumerate(slab.box_groups)],
    )


class Shard:
    """Consecutive slabs, which take part in the runs of any number of chains.

    Parameters
    ----------
    slabs : list of Slab
    threads : int
    """

    def __init__(self, slabs: Sequence[Slab], threads: int) -> None:
        self._slabs, self._threads, tiles = slabs, threads, _tiles_of_groups(slabs)
        self._strata = study_of([_renumbered(slab, tiles) for slab in slabs])
        self._runs: dict[str, tuple[Packed, Opening]] = {}
        self._kept: dict[str, dict[str, np.ndarray]] = {}

    def each(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], first: int
    ) -> list[Any]:
        """Return a function of the places and arguments of each slab from the `first` on."""
        pairs = zip(self._slabs[first:], arguments, strict=False)
        return [function(x.places, *own) for x, own in pairs]

    def forget(self) -> None:
        """Drop all that it has of any chain."""
        self._runs, self._kept = {}, {}

    def keep(self, key: str, name: str, length: int, first: int, piece: np.ndarray) -> None:
        """Take a piece of one of a chain's arrays."""
        own = self._kept.setdefault(key, {})
        if not first:
            own[name] = aligned_zeros(length, *piece.shape[1:-1], dtype=piece.dtype)
        own[name][first : first + len(piece)] = piece

    def open(self, key: str, opening: Opening) -> None:
        """Begin a run of one chain, from the arrays that it keeps."""
        own = self._kept[key]
        strata = replace(self._strata, nests=opening.nests, first_tile=opening.first_tile)
        chains = [
            chain._replace(alpha=aligned_zeros(len(x.seats), len(chain.root)))
            for chain, x in zip(opening.chains, strata.places, strict=True)
        ]
        chains[0], (n_draws, keep) = chains[0]._replace(alpha=own["alpha"]), opening.kept
        outs = [empty_draws(chain, 0, 0) for chain in chains]
        outs[0] = empty_draws(chains[0], n_draws * keep, len(strata.places[0].position))
        metric = at_rest(strata.places[0])._replace(subjects=own["metric"], given=opening.given)
        tuning = opening.tuning._replace(information=own["information"], metric=metric)
        run = run_for(strata, chains, outs, [(ABSENT, tuning)] * len(chains), self._threads)
        self._runs[key] = Packed(run), opening

    def serve(self, key: str, task: str, changes: dict[int, bytes]) -> tuple[dict[int, Any], ...]:
        """Do one pass; return the sums and the boxes that it wrote."""
        packed, opening = self._runs[key]
        run, (first, count) = packed.value, opening.blocks
        inputs = [*itertools.chain(*_inputs(run))]
        for k, content in changes.items():
            inputs[k].reshape(-1)[:] = np.frombuffer(content, inputs[k].dtype)
        sums, boxes = run.strata[0].sums, _boxes(run)
        for values in (*sums, *boxes):
            values.flat[:1] = _UNWRITTEN
        with staffed(packed):
            _serve(packed, part_named(task).address)
        runs = [
            slice(x.start - first, x.stop - first)
            for x in _branches(first, first + len(sums[0]), count)
        ]
        counts = np.repeat(
            [len(self._strata.routes[0, k].by_group) for k in range(1, len(run.strata))], 2
        )
        with np.errstate(all="ignore"):  # a trajectory may have diverged
            added = {k: [_added(x[own]) for own in runs] for k, x in enumerate(sums) if _wrote(x)}
        return added, {k: x[: counts[k]].copy() for k, x in enumerate(boxes) if _wrote(x)}

    def close(self, key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """End a run; return the subjects' alpha, its draws, and the information."""
        own = self._runs.pop(key)[0].value.strata[0]
        return own.chain.alpha, own.out.alpha, own.tuning.information


def _wrote(values: np.ndarray) -> bool:
    return bool(values.size) and values.flat[0] != _UNWRITTEN


class Leader:
    """The side of the process that runs the sweeps.

    Parameters
    ----------
    fleet : Fleet
    slabs : list of Slab
        The outlines of all.
    strata : Strata
    """

    def __init__(self, fleet: Fleet, slabs: Sequence[Slab], strata: Strata) -> None:
        self.fleet, self.nests = fleet, strata.nests

        def starts(counts: list[int]) -> np.ndarray:
            return offsets_of(counts)[list(fleet.edges)]

        self.tiles = starts([len(x.places.seats) for x in slabs])
        self.pools = starts([x.places.tiles.n_pools for x in slabs])
        self.subjects = starts([len(x.places.position) for x in slabs])
        self.blocks = starts([len(x.places.tiles.layouts.first_tile) - 1 for x in slabs])
        each = zip(*(x.box_groups for x in slabs), strict=True)
        self.boxes = [starts([*map(len, own)]) for own in each]
        self.ranges = [slice(*own) for own in itertools.pairwise(fleet.edges)]
        self.groups = [_tiles_of_groups(slabs[own]) for own in self.ranges]
        # What each chain left on the shards, by the id of its alpha: a key, and arrays by name.
        self._left: dict[int, tuple[str, dict[str, np.ndarray]]] = {}

    def each(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Do as `tuning.information.Each`."""
        shares = [arguments[own] for own in self.ranges]
        results: list[Any] = [None] * len(arguments)
        for first in range(0, max(map(len, shares)), _SLABS_AT_ONCE):
            some = [(function, own[first : first + _SLABS_AT_ONCE], first) for own in shares]
            for own, found in zip(self.ranges, self.fleet.call("each", some), strict=True):
                results[own.start + first : own.start + first + len(found)] = found
        return results

    def forget(self) -> None:
        """Let the next runs send everything, as they must once a shard is new."""
        self._left.clear()
        self.fleet.call("forget", [()] * len(self.ranges))

    def open(self, run: Run, resting: Chain, tuning: Tuning, out: Trace) -> "Relay":
        """Begin a run on every shard, from a chain's state. `out` may have room for alpha."""
        key, there = self._left.pop(id(resting.alpha), (uuid.uuid4().hex, {}))
        arrays = {"alpha": resting.alpha, "metric": tuning.metric.subjects}
        arrays["information"] = tuning.information
        for name, values in arrays.items():
            if there.get(name) is not values:
                self._send(key, name, values, self.pools if name == "information" else self.tiles)
        none = tuning._replace(information=aligned_zeros(0), metric=ABSENT, joint=ABSENT)
        chains = [own.chain._replace(alpha=aligned_zeros(0, 0)) for own in run.strata]
        kept, arguments = (len(out.alpha), bool(out.alpha.size)), []
        for k in range(len(self.ranges)):
            blocks, first = (int(self.blocks[k]), int(self.blocks[-1])), int(self.tiles[k])
            opening = Opening(chains, none, tuning.metric.given, self.nests, first, blocks, kept)
            arguments.append((key, opening))
        self.fleet.call("open", arguments)
        return Relay(self, key, run)

    def _send(self, key: str, name: str, values: np.ndarray, edges: np.ndarray) -> None:
        shares = [values[start:stop] for start, stop in itertools.pairwise(edges)]
        step = max(_BYTES_AT_ONCE // max(values[:1].nbytes, 1), 1)
        for first in range(0, max(*map(len, shares), 1), step):
            pieces = [(key, name, len(own), first, own[first : first + step]) for own in shares]
            self.fleet.call("keep", pieces)

    def close(self, key: str, chain: Chain, tuning: Tuning, out: Trace) -> None:
        """End a run, and write the subjects' arrays of a working chain, tuning and trace."""
        found = self.fleet.call("close", [(key,)] * len(self.ranges))
        for k, (alpha, draws, information) in enumerate(found):
            chain.alpha[slice(*self.tiles[k : k + 2])] = alpha
            tuning.information[slice(*self.pools[k : k + 2])] = information
            if out.alpha.size:
                out.alpha[:, slice(*self.subjects[k : k + 2])] = draws
        arrays = {"alpha": chain.alpha, "metric": tuning.metric.subjects}
        self._left[id(chain.alpha)] = key, arrays | {"information": tuning.information}


class Relay:
    """Hands the passes of one run to the shards."""

    def __init__(self, leader: Leader, key: str, run: Run) -> None:
        self._leader, self.key, self._run, self._sent = leader, key, run, dict[int, bytes]()

    def __call__(self, task: str) -> None:
        """Do one pass."""
        leader, run = self._leader, self._run
        shared, gamma = _inputs(run)
        changes: list[dict[int, bytes]] = [{} for _ in leader.ranges]
        for k, values in enumerate([*shared, *gamma]):
            if (content := values.tobytes()) != self._sent.get(k):
                self._sent[k], level = content, (k - len(shared)) // 3
                for own, tiles in zip(changes, leader.groups, strict=True):
                    own[k] = content if level < 0 else values[tiles[level]].tobytes()
        found = leader.fleet.call("serve", [(self.key, task, own) for own in changes])
        sums, boxes, edges = run.strata[0].sums, _boxes(run), leader.blocks.tolist()
        for k in found[0][0]:
            sums[k][:] = 0
        for shard, (added, filled) in enumerate(found):
            starts = [own.start for own in _branches(edges[shard], edges[shard + 1], edges[-1])]
            for k, rows in added.items():
                sums[k][starts] = rows
            for k, own in filled.items():
                boxes[k][slice(*leader.boxes[k // 2][shard : shard + 2])] = own
