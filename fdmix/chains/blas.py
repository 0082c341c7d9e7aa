"""One BLAS thread per task: more would fight the chains for cores, and could change the draws."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


class _ProcessLimit:
    """The limit of libraries that have one per process, held from the first user to the last.

    Users overlap in any order, but only the thread that set a limit can lift it. So the limit
    has a thread of its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._release = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                owner = self._release.enter_context(ThreadPoolExecutor(1))
                limit = ExitStack()
                owner.submit(lambda: limit.enter_context(_limit())).result()
                self._release.callback(owner.submit, limit.close)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._release.close()


_PROCESS_LIMIT = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, whether its limit belongs to the process or to this thread."""
    with _PROCESS_LIMIT, _limit():
        yield


def _limit() -> Any:
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
