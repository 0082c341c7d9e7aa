"""Where a study is packed: in this process, or in shards on the workers of a cluster."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import xarray as xr

from fdmix.chains import Sampling, check_scheduler, check_shards, check_threads
from fdmix.chains.blas import one_blas_thread
from fdmix.chains.progress import reading_bar
from fdmix.data import slabs
from fdmix.families import as_family
from fdmix.limits import check_memory
from fdmix.model import Study
from fdmix.sampler import Problem, Sampler, Slab, are_alike, totals_in

# Bytes that a cell takes at the least, once it is packed: of a Gaussian response, of categories,
# and of any other; and what a cell with its own location adds.
_KNOWN, _CODED, _ANY, _RAGGED = 0.1, 1.5, 6, 50
_WHOLE = 0.4  # of a worker's memory limit, up to which each worker may have the whole study
_GIB = 2**30


@dataclass(frozen=True)
class Placing:
    """The arguments of a fit that say where it runs.

    Attributes
    ----------
    scheduler : str or distributed.Client
    threads, shards : int or None
    progress : bool
    """

    scheduler: Any
    threads: int | None
    shards: int | None
    progress: bool

    @classmethod
    def of(cls, scheduler: Any, threads: Any, shards: Any, progress: bool) -> Self:
        """Check the user's arguments."""
        scheduler = check_scheduler(scheduler)
        return cls(scheduler, check_threads(threads), check_shards(shards, scheduler), progress)

    @property
    def running(self) -> dict[str, Any]:
        """The arguments of `run_chains`."""
        return {"scheduler": self.scheduler, "threads": self.threads, "progress": self.progress}

    @property
    def client(self) -> Any:
        """The scheduler, if it is a cluster's."""
        return None if isinstance(self.scheduler, str) else self.scheduler

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Read any large data on the cluster, if there is one, and show the progress."""
        with reading_bar(self.progress) as count, slabs.reading(slabs.Reader(self.client, count)):
            yield

    def n_shards(self, data: xr.Dataset, n_basis: int, n_chains: int) -> int:
        """Return how many shards a study gets, or 0; refuse one that cannot fit, unread."""
        if not slabs.is_large(data):
            return 0
        n_bytes = _bytes_of(data, n_basis, n_chains)
        what = f"{data.sizes['subject']:,} subjects with {data['y'][0].size:,} cells each"
        if self.client is None:
            advice = (
                "Spread them over a cluster, with scheduler=client and shards=. That takes "
                f"{math.ceil(n_bytes / 12 / _GIB):,} or more workers of 16 GiB."
            )
            check_memory(n_bytes, what, advice)
            return 0
        from fdmix.chains.fleet import USABLE, room, workers_of

        self.client.wait_for_workers(1)
        limits = [limit for _, limit in workers_of(self.client).values()] or [math.inf]
        least, n_slabs = min(limits), -(-data.sizes["subject"] // slabs.slab_size(data))
        if self.shards is None and max(n_bytes, data["y"].nbytes) <= _WHOLE * least:
            return 0
        count = min(self.shards or len(limits), n_slabs)
        if sum(room(limit, n_bytes, count) for limit in limits) < count:
            needed = math.ceil(n_bytes / USABLE / least)
            raise ValueError(
                f"{what} need at least {n_bytes / _GIB:,.1f} GiB, which {count:,} shard(s) on "
                f"{len(limits):,} worker(s) of {least / _GIB:,.1f} GiB cannot hold. Use "
                f"{needed:,} or more such workers with shards={needed}, or fewer chains. If they "
                f"are still starting, first call client.wait_for_workers({needed})."
            )
        return count

    @contextmanager
    def sampler(
        self, problem: Problem | Study, sampling: Sampling, *, keep_alpha: bool
    ) -> Iterator[Sampler]:
        """Pack a problem on one BLAS thread, so that the number of cores changes no rounding."""
        make = partial(Sampler, tune=sampling.tune, thin=sampling.thin, keep_alpha=keep_alpha)
        if isinstance(problem, Problem):
            with one_blas_thread():
                sampler = make(problem)
            del problem
            yield sampler
            return
        sizes = problem.data, problem.packer.model.n_basis, sampling.chains
        with ExitStack() as stack:
            load: Callable[[Study], list[Slab]] = Study.packed
            shards = None
            with reading_bar(self.progress, "packing") as count, one_blas_thread():
                if n_shards := self.n_shards(*sizes):
                    from fdmix.chains.fleet import fleet

                    own = fleet(self.client, n_shards, self.threads, _bytes_of(*sizes), count)
                    load = (shards := stack.enter_context(own)).load
                with slabs.reading(slabs.Reader(self.client, count)):
                    packed = load(problem)
                    if not are_alike(packed):
                        problem, packed = problem.knowing(totals_in(packed)), []
                        packed = load(problem)
                sampler = make(packed, fleet=shards)
            yield sampler


def _bytes_of(data: xr.Dataset, n_basis: int, n_chains: int) -> float:
    """Return the least that a study's slabs take while its chains run."""
    n_subjects, _, width = data["y"].shape
    specs = data["family_spec"].values if "family_spec" in data else data["family"].values
    families = [as_family(json.loads(x) if x.startswith("{") else x) for x in map(str, specs) if x]
    each = sum(_KNOWN if x.exact else _ANY if x.numeric else _CODED for x in families)
    each += _RAGGED * len(families) * ("obs" in data.dims)
    return n_subjects * (each * width + n_chains * (n_basis**2 + 60 * max(n_basis, 4)))
