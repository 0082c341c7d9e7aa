"""A task as every scheduler runs it."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from threading import Event
from typing import Any

from fdmix.chains.blas import one_blas_thread

Task = Callable[[Any], Any]  # takes what the pool shares
Receiver = Callable[[int, Any], object]  # takes a task's position and its result or exception

_pool_closed: ContextVar[Event | None] = ContextVar("pool_closed", default=None)


def attempt(task: Task, shared: Any, closed: Event | None = None) -> Any:
    """Return the task's result, or its exception, so that one failure spares the other tasks."""
    token = _pool_closed.set(closed)
    try:
        with one_blas_thread():
            return task(shared)
    except Exception as error:
        # Ctrl-C that strikes as a numba kernel returns arrives wrapped in SystemErrors.
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        return error
    finally:
        _pool_closed.reset(token)


def stop_if_abandoned() -> None:
    """End a long task, such as a whole fit in a search, once nobody is waiting for it."""
    closed = _pool_closed.get()
    if closed is not None and closed.is_set():
        raise CancelledError
