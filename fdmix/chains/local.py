"""Pools on this machine, under Dask's local scheduler."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from threading import Event, Lock, Thread
from typing import Any

import cloudpickle
from dask.callbacks import local_callbacks
from dask.local import get_async, synchronous_executor

from fdmix.chains.blas import one_blas_thread
from fdmix.chains.task import Receiver, Task, attempt, stop_if_abandoned

# In a worker process: what its pool shares, and a lock that is held except while a task runs.
_shared: Any = None
_between_tasks = Lock()


@dataclass
class LocalPool:
    """Dask's local scheduler on an executor's `submit`, running each task through `run`."""

    submit: Callable[..., Future]
    n_workers: int
    run: Callable[[Task], Any]
    step_seconds: float = 0.25

    def map(self, tasks: Sequence[Task], receive: Receiver) -> None:
        """Run the tasks as one graph, handing each outcome to `receive` as it arrives."""
        stop_if_abandoned()
        graph = {("fdmix", i): (partial(self.run, task),) for i, task in enumerate(tasks)}

        def finished(key: tuple[str, int], outcome: Any, *_: Any) -> None:
            receive(key[1], outcome)

        with local_callbacks() as users_own:  # such as a profiler
            hooks = [*users_own, (None, None, None, finished, None)]
            get_async(self.submit, self.n_workers, graph, list(graph), callbacks=hooks, chunksize=1)


@contextmanager
def synchronous(shared: Any) -> Iterator[LocalPool]:
    """Run tasks one after another in the calling thread."""
    with one_blas_thread():
        yield LocalPool(synchronous_executor.submit, 1, partial(attempt, shared=shared))


@contextmanager
def threads(shared: Any, n_workers: int) -> Iterator[LocalPool]:
    """Run tasks on threads, which all read the one `shared`."""
    closed = Event()
    try:
        with one_blas_thread():
            yield LocalPool(_on_thread, n_workers, partial(attempt, shared=shared, closed=closed))
    finally:
        closed.set()


def _on_thread(function: Callable[..., Any], *args: Any) -> Future:
    """Call on a daemon thread: after Ctrl-C, an executor's would hold up exit until compiled."""
    future: Future = Future()

    def call() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=call, name="fdmix", daemon=True).start()
    return future


@contextmanager
def processes(shared: Any, n_workers: int) -> Iterator[LocalPool]:
    """Run tasks in new processes, which end with the pool or with this process."""
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    # As an argument of the initializer, large data would block on a worker that fails to start.
    inbox = context.Queue()
    inbox.cancel_join_thread()
    executor = ProcessPoolExecutor(n_workers, context, _start_worker, (inbox, lifeline))
    payload = cloudpickle.dumps(shared)
    try:
        for _ in range(n_workers):
            inbox.put(payload)
            executor.submit(int)  # starts a worker
        yield LocalPool(executor.submit, n_workers, _attempt_in_worker, step_seconds=0.5)
        executor.shutdown()
    except BrokenProcessPool as error:
        raise RuntimeError(
            'A worker process ended abruptly. With scheduler="processes", a script must call fdmix '
            'under `if __name__ == "__main__":`. If it does, the worker may have run out of '
            'memory; scheduler="threads" needs less.'
        ) from error
    finally:
        executor.shutdown(wait=False)
        for resource in (held_end, lifeline, inbox):
            resource.close()


def _start_worker(inbox: Any, lifeline: Any) -> None:
    global _shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends Ctrl-C to the whole group
    _between_tasks.acquire()
    Thread(target=_exit_when_cut, args=(lifeline,), daemon=True).start()
    _shared = cloudpickle.loads(inbox.get())


def _exit_when_cut(lifeline: Any) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv()
    _between_tasks.acquire(timeout=2)  # the executor would wait for ever on half a result
    os._exit(0)


def _attempt_in_worker(task: Task) -> Any:
    _between_tasks.release()
    try:
        return attempt(task, _shared)
    finally:
        _between_tasks.acquire()
