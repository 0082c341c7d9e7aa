"""Pools on this machine, under Dask's local scheduler."""

import multiprocessing
import os
import signal
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from threading import Event, Lock, Thread
from typing import Any, TypeVar

import cloudpickle
import dask
import dask.threaded

from fdmix.chains.blas import one_blas_thread
from fdmix.chains.task import Receiver, Task, attempt, stop_if_abandoned

T = TypeVar("T")

# In a worker process: what its pool shares, and a lock that is held except while a task runs.
_shared: Any = None
_between_tasks = Lock()


@dataclass
class LocalPool:
    """One of Dask's local schedulers, `get`, running each task through `run`."""

    get: Callable[..., Any]
    run: Callable[[Task], Any]
    step_seconds: float = 0.25

    def map(self, tasks: Sequence[Task], receive: Receiver) -> None:
        """Run the tasks as one graph, handing each outcome to `receive` as it arrives."""
        stop_if_abandoned()
        turn, over = Lock(), Event()

        def hand_over(position: int) -> Any:
            outcome = self.run(tasks[position])
            with turn:
                if not over.is_set():
                    receive(position, outcome)
            return outcome

        try:
            _run_all(self.get, hand_over, range(len(tasks)))
        finally:
            with turn:
                over.set()


def _run_all(
    get: Callable[..., Any], function: Callable[[Any], T], items: Iterable[Any]
) -> list[T]:
    name = f"fdmix-{uuid.uuid4().hex}"  # or a user's Dask cache would answer with an earlier result
    graph = {(name, k): (partial(function, item),) for k, item in enumerate(items)}
    return list(get(graph, list(graph), chunksize=1))


def map_here(function: Callable[[Any], T], items: Iterable[Any], n_threads: int) -> list[T]:
    """Return `function` of each item, computed on `n_threads`; if 1, on the caller's."""
    if n_threads == 1:
        return _run_all(dask.get, function, items)
    with one_blas_thread(), ThreadPoolExecutor(n_threads) as pool:
        context = copy_context()  # so that warnings are collected as in the caller's thread
        get = partial(dask.threaded.get, pool=pool)
        return _run_all(get, lambda item: context.copy().run(function, item), items)


@contextmanager
def synchronous(shared: Any) -> Iterator[LocalPool]:
    """Run tasks one after another in the calling thread."""
    with one_blas_thread():
        yield LocalPool(dask.get, partial(attempt, shared=shared))


@contextmanager
def threads(shared: Any, n_workers: int) -> Iterator[LocalPool]:
    """Run tasks on threads, which all read the one `shared`."""
    closed = Event()
    try:
        with one_blas_thread():
            yield LocalPool(_on_daemons(n_workers), partial(attempt, shared=shared, closed=closed))
    finally:
        closed.set()


class _Daemons(ThreadPoolExecutor):
    """A daemon thread per call: after Ctrl-C, any other would hold up exit until compiled."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future:
        """Start the call."""
        future: Future = Future()

        def call() -> None:
            try:
                future.set_result(function(*args, **options))
            except BaseException as error:
                future.set_exception(error)

        Thread(target=call, name="fdmix", daemon=True).start()
        return future


def _on_daemons(n_workers: int) -> Callable[..., Any]:
    return partial(dask.threaded.get, pool=_Daemons(n_workers))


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
        yield LocalPool(
            _on_daemons(n_workers),  # each waits for one process
            lambda task: executor.submit(_attempt_in_worker, task).result(),
            step_seconds=0.5,
        )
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
