"""The one way to Dask, for chains, searches and folds alike."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, Protocol

import dask
import dask.multiprocessing
import dask.threaded

from fdmix.chains import local
from fdmix.chains.task import Receiver, Task
from fdmix.errors import warn
from fdmix.limits import cpu_count, cpu_quota
from fdmix.specs import whole

_NAMES = ("threads", "processes", "synchronous")
# What Dask's own setting may hold for each.
_SETTINGS = {
    "threads": ("threads", "threading", dask.threaded.get),
    "processes": ("processes", "multiprocessing", dask.multiprocessing.get),
    "synchronous": ("synchronous", "sync", "single-threaded", dask.get),
}


class Pool(Protocol):
    """Workers that each hold one copy of a shared object."""

    step_seconds: float  # long enough to hide the cost of scheduling a task

    def map(self, tasks: Sequence[Task], receive: Receiver) -> None:
        """Run the tasks as one graph, handing each outcome to `receive` as it arrives."""


def check_scheduler(scheduler: Any) -> Any:
    """Return a scheduler's name or a Client; for None, the one that Dask itself would use."""
    # Nobody has a Client without having imported distributed, which is slow to import.
    distributed = sys.modules.get("distributed")
    if scheduler is None:
        scheduler = _default_scheduler(distributed)
    if distributed and isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise ValueError(f"scheduler is a Client that is {scheduler.status}. Open a new one.")
        return scheduler
    if isinstance(scheduler, str) and scheduler in _NAMES:
        return scheduler
    raise (ValueError if isinstance(scheduler, str) else TypeError)(
        f"scheduler must be one of {_NAMES} or a distributed.Client, not {scheduler!r}. "
        "For a cluster or its address, pass distributed.Client(cluster)."
    )


def _setting() -> Any:
    """Return Dask's setting `scheduler`, by fdmix's name if it is a local one."""
    setting = dask.config.get("scheduler", None)
    setting = setting.lower() if isinstance(setting, str) else setting
    return next((name for name, forms in _SETTINGS.items() if setting in forms), setting)


def _default_scheduler(distributed: Any) -> Any:
    setting = _setting()
    if setting in _NAMES:
        return setting
    if distributed:
        client = getattr(setting, "__self__", setting)  # of Client.get
        if isinstance(client, distributed.Client):
            return client
        with suppress(ValueError):
            return distributed.Client.current()
    if setting:
        warn(
            f"Dask's setting scheduler={setting!r} is neither one of {_NAMES} nor an open Client, "
            "so fdmix runs on threads. Pass scheduler= to choose."
        )
    return "threads"


def local_threads() -> int:
    """Return the threads for work that stays in this process, as Dask's settings allow."""
    if _setting() == "synchronous":
        return 1
    return dask.config.get("num_workers", None) or cpu_count()


def check_threads(threads: Any) -> int | None:
    """Return the number of threads for each chain, or None."""
    return None if threads is None else whole("threads", threads, 1, 1024)


def check_shards(shards: Any, scheduler: Any) -> int | None:
    """Return the number of shards, or None."""
    if shards is None:
        return None
    if (shards := whole("shards", shards, 1)) > 1 and isinstance(scheduler, str):
        raise ValueError(
            f"shards={shards} spreads a chain over the workers of a cluster, but scheduler is "
            f"{scheduler!r}. Pass a distributed.Client as scheduler, or else use threads=."
        )
    return shards


def idle_cores(scheduler: Any, chains: int) -> int:
    """Return how many cores each chain can have. A cluster's cores are for it to share out."""
    if scheduler not in ("threads", "processes"):
        return 1
    return max(min(dask.config.get("num_workers", None) or cpu_count(), cpu_count()) // chains, 1)


def open_pool(scheduler: Any, shared: Any, *, together: int = 0) -> AbstractContextManager[Pool]:
    """Return a pool whose workers hold `shared` until the `with` statement ends.

    On this machine there is a worker per core, unless Dask's `num_workers` is set. Tasks that
    must finish `together` each get a thread instead: 3 chains then keep 2 cores busy throughout.
    They stay within a quota, beyond which Linux would pause all of the job's processes.
    """
    scheduler = check_scheduler(scheduler)
    n_workers, cores = dask.config.get("num_workers", None), cpu_count()
    if scheduler == "synchronous":
        return local.synchronous(shared)
    if scheduler == "threads":
        return local.threads(shared, n_workers or min(together, cpu_quota() or together) or cores)
    if scheduler == "processes":
        return local.processes(shared, n_workers or min(together or cores, cores))
    from fdmix.chains.cluster import cluster

    return cluster(scheduler, shared)
