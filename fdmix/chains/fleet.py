"""A large study's shards, as actors on the workers of a `distributed` cluster.

Each worker reads its own slabs and keeps them. The chains' states stay with the client, so a shard
that is lost costs only the round that was running. It is read again wherever there is room.
"""

import gc
import pickle
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import dask
import numpy as np
from distributed import Actor, Client, KilledWorker, get_worker

from fdmix._version import __version__
from fdmix.chains import local
from fdmix.chains.blas import one_blas_thread
from fdmix.chains.cluster import LOST, thread_given_up, version_check
from fdmix.chains.pool import Pool
from fdmix.chains.task import Receiver, Task, stop_if_abandoned
from fdmix.errors import ClusterLostError
from fdmix.sampler import Sampler, Shard, Slab, outline

_GLANCE = 0.05  # seconds between looks at whether a worker is still there
_PATIENCE = 120  # seconds for which it waits for workers to replace lost ones
_MOST_LOSSES = 4  # in a row
_MOST_GARBAGE = 2**26  # bytes of old messages, which Dask's actors leave in cycles of references
USABLE = 0.75  # of a worker's memory limit, at 0.8 of which Dask pauses it


class Source(Protocol):
    """A study that is yet to be read."""

    @property
    def n_slabs(self) -> int:
        """How many it has."""

    def tasks(self, first: int, stop: int) -> list[Any]:
        """Return Dask tasks for some slabs. The result of each starts with a list of them."""


class _LostShardError(Exception):
    """A worker that had a shard is gone."""


def workers_of(client: Client) -> dict[str, tuple[int, float]]:
    """Return each worker's threads, and its memory limit in bytes."""

    def look(dask_scheduler: Any) -> dict[str, Any]:
        each = dask_scheduler.workers.items()
        staying = {key: own for key, own in each if own.status.name in ("running", "paused")}
        return {key: (x.nthreads, x.memory_limit or float("inf")) for key, x in staying.items()}

    return dict(sorted(client.run_on_scheduler(look).items()))


def room(limit: float, n_bytes: float, n_shards: int) -> float:
    """Return how many shards of a study of `n_bytes` a worker with this memory limit can hold."""
    return min(USABLE * limit * n_shards / n_bytes, n_shards) // 1


class Berth:
    """The actor: the slabs that have been read so far, and then their `Shard`."""

    def __init__(self, threads: int) -> None:
        self.threads, self.slabs = threads, dict[int, list[Slab]]()
        self._shard: Shard | None = None

    def call(self, message: bytes) -> bytes:
        """Call a method of the shard. Dask would take the tuples of any other message apart."""
        method, arguments = pickle.loads(message)
        with one_blas_thread():
            if self._shard is None:
                slabs = [own for k in sorted(self.slabs) for own in self.slabs[k]]
                self._shard = Shard(slabs, self.threads)
            return pickle.dumps(getattr(self._shard, method)(*arguments), pickle.HIGHEST_PROTOCOL)


def _stow(key: str, number: int, found: tuple[list[Slab], Any]) -> bytes:
    """Give some slabs to an actor on this worker, and return their outlines."""
    berth: Any = get_worker().state.actors[key]
    berth.slabs[number] = found[0]
    return pickle.dumps([outline(slab) for slab in found[0]], pickle.HIGHEST_PROTOCOL)


@dataclass
class _Post:
    """Where a shard is."""

    address: str
    future: Any
    actor: Any


class ActorFleet:
    """The `Fleet` of a sampler, and the pool for its chains.

    Parameters
    ----------
    client : Client
    n_shards : int
    threads : int or None
        For each shard; by default all of its worker's.
    n_bytes : float
        What all shards need together.
    progress : callable
        Takes a number of slabs that are read, and a number more that are to be.

    Attributes
    ----------
    n_sent : int
        The bytes of all calls and of their results.
    """

    def __init__(
        self,
        client: Client,
        n_shards: int,
        threads: int | None,
        n_bytes: float,
        progress: Callable[[int, int], object],
    ) -> None:
        self._client, self._threads, self._progress = client, threads, progress
        self._n_shards, self._n_bytes = n_shards, n_bytes
        self._posts: dict[int, _Post] = {}
        self._outlines: dict[int, list[Slab]] = {}
        self._source: Any = None
        self.edges: Sequence[int] = ()
        self.n_sent = 0

    def load(self, source: Source) -> list[Slab]:
        """Have the workers read a study, and return the outlines of its slabs."""
        self.close()
        self._source = source
        self.edges = (np.arange(self._n_shards + 1) * source.n_slabs // self._n_shards).tolist()
        self._retried(self._settle)
        return [own for k in range(self._n_shards) for own in self._outlines[k]]

    def close(self) -> None:
        """Leave nothing on the cluster."""
        for k in list(self._posts):
            self._dismiss(k)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every shard at once, each with its own arguments."""
        messages = [pickle.dumps((method, own), pickle.HIGHEST_PROTOCOL) for own in arguments]
        with self._noticing():
            posts = [self._posts[k] for k in range(self._n_shards)]
            self._require(posts)
            calls = [x.actor.call(message) for x, message in zip(posts, messages, strict=True)]
            results = [self._result(own, posts) for own in calls]
        before, self.n_sent = self.n_sent, self.n_sent + sum(map(len, [*messages, *results]))
        if before // _MOST_GARBAGE < self.n_sent // _MOST_GARBAGE:
            gc.collect()
        return [*map(pickle.loads, results)]

    @contextmanager
    def pool(self, sampler: Sampler, n_chains: int) -> Iterator[Pool]:
        """Yield a thread for each chain, whose tasks are run again if they lose a shard."""
        with local.threads(sampler, n_chains) as threads:

            def mended(tasks: Sequence[Task], receive: Receiver) -> None:
                outcomes: list[Any] = [_LostShardError()] * len(tasks)

                def attempt() -> None:
                    left = [k for k, own in enumerate(outcomes) if isinstance(own, _LostShardError)]
                    if (self._settle() or len(tried) > 0) and sampler.leader:
                        sampler.leader.forget()
                    tried.append(True)
                    threads.map(
                        [tasks[k] for k in left], lambda k, x: outcomes.__setitem__(left[k], x)
                    )
                    for own in outcomes:
                        if isinstance(own, _LostShardError | ClusterLostError):
                            raise own

                tried: list[bool] = []
                self._retried(attempt)
                for position, outcome in enumerate(outcomes):
                    receive(position, outcome)

            yield _Mended(mended)

    def _retried(self, function: Callable[[], object]) -> None:
        for _ in range(_MOST_LOSSES):
            with suppress(_LostShardError):
                function()
                return
            time.sleep(20 * _GLANCE)  # for the scheduler to notice
        raise ClusterLostError(
            f"Workers were lost {_MOST_LOSSES} times in a row, most likely for lack of memory. Use "
            "more workers and shards, or give each worker more memory."
        )

    @contextmanager
    def _noticing(self) -> Iterator[None]:
        """Tell a lost worker from a lost scheduler, and both from a fault of the work."""
        try:
            yield
        except Exception as error:
            stop_if_abandoned()
            if self._client.status != "running":
                raise ClusterLostError(LOST) from error
            is_lost = any(own.future.status != "finished" for own in self._posts.values())
            if (
                is_lost
                or isinstance(error, CancelledError | ConnectionError | KilledWorker)
                or _is_of_comm(error)
            ):
                raise _LostShardError from error
            raise

    def _require(self, posts: Sequence[_Post]) -> None:
        stop_if_abandoned()
        if self._client.status != "running" or any(x.future.status != "finished" for x in posts):
            raise _LostShardError

    def _result(self, call: Any, posts: Sequence[_Post]) -> Any:
        while True:
            try:
                return call.result(20 * _GLANCE)
            except TimeoutError:
                self._require(posts)

    def _dismiss(self, k: int) -> None:
        post = self._posts.pop(k)
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel([post.future], force=True)

    def _settle(self) -> bool:
        """Spread the shards over today's workers, and return whether any was read."""
        with self._noticing():
            workers = self._workers()
            for k, post in list(self._posts.items()):
                if post.address not in workers or post.future.status != "finished":
                    self._dismiss(k)
            load = Counter(dict.fromkeys(workers, 0))
            load.update(post.address for post in self._posts.values())
            places = {}
            for k in [*(k for k in range(self._n_shards) if k not in self._posts), *self._posts]:
                least = min(load, key=lambda x: (load[x] + 1 > self._room(workers[x]), load[x]))
                if (held := self._posts.get(k)) is None or (
                    load[held.address] > load[least] + 1
                    and load[least] + 1 <= self._room(workers[least])
                ):
                    if held:
                        load[held.address] -= 1
                        self._dismiss(k)
                    places[k], load[least] = least, load[least] + 1
            try:
                self._read(places, workers)
            except BaseException:
                for k in places.keys() & self._posts.keys():
                    self._dismiss(k)
                raise
        return bool(places)

    def _room(self, worker: tuple[int, float]) -> float:
        return room(worker[1], self._n_bytes, self._n_shards)

    def _workers(self) -> dict[str, tuple[int, float]]:
        """Return the workers, once they have room for all shards."""
        deadline = time.monotonic() + _PATIENCE
        while sum(map(self._room, (found := workers_of(self._client)).values())) < self._n_shards:
            if time.monotonic() > deadline:
                raise ClusterLostError(
                    f"The {len(found)} worker(s) that are left cannot hold the data, and no other "
                    f"has joined in {_PATIENCE} seconds."
                )
            time.sleep(10 * _GLANCE)
        return found

    def _read(self, places: dict[int, str], workers: dict[str, tuple[int, float]]) -> None:
        """Start some shards, with as many windows at a time on a worker as it has threads."""
        client, waiting = self._client, []
        if places:
            client.run(version_check(__version__), workers=list({*places.values()}))
        for k, address in places.items():
            key, threads = f"fdmix-shard-{uuid.uuid4().hex}", self._threads or workers[address][0]
            future = client.submit(Berth, threads, key=key, actor=True, workers=[address])
            with client.as_current():
                self._posts[k] = _Post(address, future, Actor(Berth, address, key))
            while not future.done():
                self._glance(places)
            future.result()
            tasks = enumerate(self._source.tasks(*self.edges[k : k + 2]))
            waiting += [(k, n, dask.delayed(_stow, pure=False)(key, n, own)) for n, own in tasks]
            self._progress(0, self.edges[k + 1] - self.edges[k])
        running: dict[tuple[int, int], Any] = {}
        found: dict[tuple[int, int], list[Slab]] = {}
        try:
            while waiting or running:
                for k, n, task in list(waiting):
                    if sum(places[j] == places[k] for j, _ in running) < workers[places[k]][0]:
                        waiting = [own for own in waiting if own[:2] != (k, n)]
                        with warnings.catch_warnings():  # data in memory have no other way there
                            warnings.filterwarnings("ignore", message="Sending large graph")
                            running[k, n] = client.compute(task, workers=[places[k]])
                self._require([self._posts[k] for k in places])
                time.sleep(_GLANCE / 5)
                for own in [own for own, future in running.items() if future.done()]:
                    found[own] = pickle.loads(running.pop(own).result())
                    self._progress(len(found[own]), 0)
        finally:
            if running and client.status == "running":
                client.cancel(list(running.values()), force=True)
        for k in places:
            self._outlines[k] = [x for key in sorted(found) if key[0] == k for x in found[key]]

    def _glance(self, places: dict[int, str]) -> None:
        time.sleep(_GLANCE / 5)
        if not {*places.values()} <= workers_of(self._client).keys():
            raise _LostShardError


def _is_of_comm(error: Exception) -> bool:
    """Return whether an error is Dask's for a worker that it cannot reach, and not a file's."""
    return type(error).__name__ == "CommClosedError" or (type(error) is OSError and not error.errno)


@dataclass
class _Mended:
    map: Callable[[Sequence[Task], Receiver], None]
    step_seconds: float = 2.0


@contextmanager
def fleet(client: Client, *arguments: Any) -> Iterator[ActorFleet]:
    """Yield an `ActorFleet`, and close it afterwards."""
    own = ActorFleet(client, *arguments)
    try:
        with thread_given_up():
            yield own
    finally:
        own.close()
