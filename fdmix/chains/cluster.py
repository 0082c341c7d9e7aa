"""A pool on a `distributed` cluster.

The shared data travel in a worker plugin. The scheduler keeps it and hands it once to each worker,
present or future, so no task depends on anything that a lost worker could take with it.
"""

import pickle
import queue
import threading
import uuid
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, WorkerPlugin, get_worker, rejoin, secede

from fdmix._version import __version__
from fdmix.chains.task import Receiver, Task
from fdmix.errors import ClusterLostError, SamplingError

LOST = "The connection to the Dask scheduler was lost, or it cancelled the work."


@contextmanager
def cluster(client: Client, shared: Any) -> Iterator["ClusterPool"]:
    """Run tasks on the client's workers, and leave nothing on them afterwards."""
    name = f"fdmix-{uuid.uuid4().hex}"
    plugin, run = _worker_side(name, __version__, cloudpickle.dumps(shared))
    try:
        try:
            client.register_plugin(plugin, name=name)
        except OSError:  # a worker was lost on the way
            client.register_plugin(plugin, name=name)
        del plugin
        with thread_given_up():
            yield ClusterPool(client, run)
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # a lost worker, or Ctrl-C before it registered
                client.unregister_worker_plugin(name)


@contextmanager
def thread_given_up() -> Iterator[None]:
    """Free the worker's thread if this is itself a task, whose tasks may be waiting for it."""
    try:
        secede()
    except (ValueError, KeyError, AttributeError):  # it is no task, or has left already
        yield
        return
    try:
        yield
    finally:
        rejoin()


class ClusterPool:
    """The workers of a Client."""

    step_seconds = 1.0

    def __init__(self, client: Client, run: Any) -> None:
        self._client = client
        self._run = run
        self._last_workers: set[str] = set()

    def map(self, tasks: Sequence[Task], receive: Receiver) -> None:
        """Run the tasks as one graph, handing each outcome to `receive` as it arrives."""
        futures = []
        try:
            futures = self._submit(tasks)
            position = {future.key: i for i, future in enumerate(futures)}
            self._last_workers = set()
            for future in self._as_completed(futures):
                receive(position[future.key], self._outcome(future))
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise ClusterLostError(LOST) from error
        finally:
            for future in futures:
                future.release()

    def _as_completed(self, futures: list[Any]) -> Iterator[Any]:
        # Dask's own would wait for ever on a future that was made while its client was closing.
        arrived, left = queue.SimpleQueue[Any](), len(futures)
        for future in futures:
            future.add_done_callback(arrived.put)
        while left:
            try:
                yield arrived.get(timeout=0.5)
                left -= 1
            except queue.Empty:
                if self._client.status != "running":
                    raise CancelledError from None

    def _submit(self, tasks: Sequence[Task]) -> list[Any]:
        # Once each task has a worker to itself, stay there: any other must first load the kernels.
        placed = len(self._last_workers) == len(tasks)
        with warnings.catch_warnings():
            # A chain's state is sent on purpose, so that it outlives its worker.
            warnings.filterwarnings("ignore", message="Sending large graph")
            return self._client.map(
                self._run,
                [cloudpickle.dumps(task) for task in tasks],
                key="fdmix",
                pure=False,
                workers=list(self._last_workers) if placed else None,
                allow_other_workers=placed,
            )

    def _outcome(self, future: Any) -> Any:
        try:
            worker, outcome = future.result()
        except KilledWorker as error:
            return SamplingError(
                f"{error.allowed_failures + 1} workers died while running the same task, most "
                "likely for lack of memory. Give each worker more memory, or fewer threads."
            )
        self._last_workers.add(worker)
        return outcome


def _worker_side(name: str, version: str, payload: bytes) -> tuple[WorkerPlugin, Any]:
    """Return the plugin that holds the data, and the function that runs a task on them.

    Both are local, so they are pickled by value, and everything else reaches them as bytes. They
    therefore load on a scheduler or a worker without fdmix, and can say what is wrong.
    """

    class Holder(WorkerPlugin):
        def __init__(self, payload: bytes) -> None:
            self.payload: bytes | None = payload

        def setup(self, worker: Any) -> None:
            self.lock, self.closed = threading.Lock(), threading.Event()

        def teardown(self, worker: Any) -> None:
            self.closed.set()

        def load(self) -> Any:
            with self.lock:
                if self.payload is not None:
                    self.shared, self.payload = pickle.loads(self.payload), None
            return self.shared

    require_version = version_check(version)

    def run(task: bytes) -> tuple[str, Any]:
        require_version(worker := get_worker())
        from fdmix.chains.task import attempt

        holder: Any = worker.plugins[name]
        return worker.address, attempt(pickle.loads(task), holder.load(), holder.closed)

    return Holder(payload), run


def version_check(version: str) -> Any:
    """Return a local function, which refuses a worker that lacks this version of fdmix."""

    def require_version(dask_worker: Any) -> None:
        try:
            from fdmix import __version__ as found

            problem = f"has fdmix {found}" if found != version else None
        except ImportError as error:
            problem = f"cannot import fdmix ({error})"
        if problem:
            raise RuntimeError(
                f"The Dask worker at {dask_worker.address} {problem}. Install fdmix {version}, "
                "the version in use here, on every worker, and restart them."
            )

    return require_version
