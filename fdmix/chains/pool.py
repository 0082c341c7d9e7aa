"""The one way to Dask, for chains, searches and folds alike."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import dask
from dask.system import CPU_COUNT

from fdmix.chains import local
from fdmix.chains.task import Receiver, Task

_NAMES = ("threads", "processes", "synchronous")


class Pool(Protocol):
    """Workers that each hold one copy of a shared object."""

    step_seconds: float  # long enough to hide the cost of scheduling a task

    def map(self, tasks: Sequence[Task], receive: Receiver) -> None:
        """Run the tasks as one graph, handing each outcome to `receive` as it arrives."""


def check_scheduler(scheduler: Any) -> Any:
    """Return a scheduler's name or a Client; for None, the active Client or else "threads"."""
    # Nobody has a Client without having imported distributed, which is slow to import.
    distributed = sys.modules.get("distributed")
    if scheduler is None:
        try:
            return distributed.Client.current() if distributed else "threads"
        except ValueError:
            return "threads"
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


def open_pool(scheduler: Any, shared: Any, *, together: int = 0) -> AbstractContextManager[Pool]:
    """Return a pool whose workers hold `shared` until the `with` statement ends.

    On this machine there is a worker per core, unless Dask's `num_workers` is set. Tasks that
    must finish `together` each get a thread instead: 3 chains then keep 2 cores busy throughout.
    """
    scheduler = check_scheduler(scheduler)
    n_workers = dask.config.get("num_workers", None)
    if scheduler == "synchronous":
        return local.synchronous(shared)
    if scheduler == "threads":
        return local.threads(shared, n_workers or together or CPU_COUNT)
    if scheduler == "processes":
        return local.processes(shared, n_workers or min(together or CPU_COUNT, CPU_COUNT))
    from fdmix.chains.cluster import cluster

    return cluster(scheduler, shared)
