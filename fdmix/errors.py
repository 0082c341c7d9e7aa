"""The warnings and errors that are fdmix's own. Bad input raises ValueError or TypeError."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from sys import _getframe

_OURS = (str(Path(__file__).parent), contextlib.__file__)  # a decorator's frame is not the user's
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class FdmixWarning(UserWarning):
    """A result was computed, but something about it deserves a look."""


class ConvergenceWarning(FdmixWarning):
    """The chains are too short, or disagree too much, to be trusted."""


class SamplingError(RuntimeError):
    """A chain could not go on."""


class ClusterLostError(SamplingError):
    """The scheduler went away, or the client was closed."""


def warn(message: str, category: type[Warning] = FdmixWarning) -> None:
    """Warn at the user's own line, however deep inside fdmix the cause was found."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather this thread's warnings in a list; `warnings.catch_warnings` is not thread-safe."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
