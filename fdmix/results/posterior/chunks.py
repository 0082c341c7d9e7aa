"""Working on large results a piece at a time."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fdmix.chains.blas import one_blas_thread
from fdmix.chains.local import map_here
from fdmix.chains.pool import local_threads

T = TypeVar("T")

# Numbers of values: in a piece that stays in the processor's cache, and in a Dask chunk.
BLOCK = 2**18
CHUNK = 2**22
LAZY_ABOVE = 2**25  # values, or 256 MiB
_MAX_CHUNKS = 10**6


def split(length: int, size: float) -> list[slice]:
    """Return consecutive slices of `size` items, and at least one, that cover `length`."""
    step = max(int(size), 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def runs(labels: np.ndarray) -> list[slice]:
    """Return the stretch of each value among sorted `labels`."""
    starts = np.unique(labels, return_index=True)[1].tolist()
    return [slice(*ends) for ends in itertools.pairwise([*starts, len(labels)])]


def map_threads(function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
    """Return `function` of each part, computed on Dask's local threads."""
    return map_here(function, parts, max(min(local_threads(), len(parts)), 1))


def computed(lazy: Any) -> Any:
    """Return a Dask-backed array or Dataset computed in this process, as Dask's settings allow."""
    n_threads = local_threads()
    if n_threads == 1:
        return lazy.compute(scheduler="synchronous")
    with one_blas_thread():
        return lazy.compute(scheduler="threads", num_workers=n_threads)


def lazy_array(function: Callable[..., Any], *axes: Sequence[slice] | int) -> Any:
    """Return a Dask array whose chunks are `function(*slices)`.

    Each axis is a list of slices, one of which goes to `function`, or the length of an axis that
    stays whole. `function` is one node of the graph, so a cluster receives its data once.
    """
    name = f"fdmix-{uuid.uuid4().hex}"
    layout = [[slice(0, axis)] if isinstance(axis, int) else axis for axis in axes]
    chunked = [not isinstance(axis, int) for axis in axes]
    graph: dict[Any, Any] = {f"source-{name}": function}
    for pieces in itertools.product(*map(enumerate, layout)):
        index, parts = zip(*pieces, strict=True)
        task = partial(_call, tuple(itertools.compress(parts, chunked)))
        graph[name, *index] = (task, f"source-{name}")
    chunks = tuple(tuple(part.stop - part.start for part in axis) for axis in layout)
    import dask.array  # which a fit does not need

    return dask.array.Array(graph, name, chunks, dtype=float)


def _call(parts: tuple[slice, ...], function: Callable[..., Any]) -> Any:
    return function(*parts)


def check_chunks(n_chunks: int, what: str) -> None:
    """Refuse a lazy result whose graph alone would be too large."""
    if n_chunks > _MAX_CHUNKS:
        raise ValueError(
            f"{what} would take {n_chunks:,} chunks of memory, over the limit of {_MAX_CHUNKS:,}. "
            "Ask for fewer locations with t=."
        )
