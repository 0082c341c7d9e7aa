"""Going through a large study a *slab* of consecutive subjects at a time.

The slabs depend on the shape of the data alone, so Dask's chunks change no result. A *window* is
as many slabs as are read together. A small study is one slab.
"""

import math
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from fdmix.errors import collect_warnings, warn

T = TypeVar("T")

# In cells: subjects times responses times locations.
LARGE = 2**20
SLAB = 2**17, 2**19  # the least and the most
WINDOW = 2**21, 2**23
_SLABS, _TOGETHER = 128, 16  # a slab has a multiple of as many subjects as are packed together


class Reader(NamedTuple):
    """Where lazy data are read, and who hears of it.

    Attributes
    ----------
    client : distributed.Client or None
    progress : callable
        Takes a number of slabs that are done, and a number more that are to do.
    """

    client: Any = None
    progress: Callable[[int, int], object] = lambda done, more: None


_reader: ContextVar[Reader | None] = ContextVar("reader", default=None)


@contextmanager
def reading(reader: Reader) -> Iterator[None]:
    """Use a reader in this thread."""
    token = _reader.set(reader)
    try:
        yield
    finally:
        _reader.reset(token)


def is_large(data: xr.Dataset) -> bool:
    """Return whether a study has several slabs."""
    return data.variables["y"].size > LARGE


def is_lazy(data: xr.Dataset) -> bool:
    """Return whether Dask holds any variable."""
    return any(own.chunks is not None for own in data.variables.values())


def is_by_cell(variable: xr.Variable) -> bool:
    """Return whether a variable has a value for each subject and location."""
    return "subject" in variable.dims and bool({"t", "obs"} & {*variable.dims})


def slab_size(data: xr.Dataset, *, least: bool = False) -> int:
    """Return how many subjects make a slab; or the `least` that do in any large study."""
    size, n_subjects = data.variables["y"].size, data.sizes["subject"]
    if not is_large(data):
        return n_subjects
    cells = SLAB[0] if least else np.clip(size / _SLABS, *SLAB)
    return max(int(cells * n_subjects / size) // _TOGETHER, 1) * _TOGETHER


def loaded(data: xr.Dataset) -> xr.Dataset:
    """Return a small part of any data in memory."""
    if not is_lazy(data):
        return data
    return data.compute(scheduler=_client_for(data) or "synchronous")


def _client_for(data: xr.Dataset) -> Any:
    """Return the reader's client, or that of a cluster that holds the data."""
    if (reader := _reader.get()) and reader.client:
        return reader.client
    distributed = sys.modules.get("distributed")
    futures = distributed.futures_of(data) if distributed else []
    return (futures[0].client or distributed.get_client()) if distributed and futures else None


def only(data: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Return the data without the covariates by cell that are not named, and would be read."""
    kept = {*names, "y", "t"}
    return data.drop_vars(
        [
            key
            for key, own in data.data_vars.items()
            if is_by_cell(own.variable) and not {key, own.attrs.get("column")} & kept
        ]
    )


def windows(data: xr.Dataset, size: int, start: int, stop: int) -> list[slice]:
    """Split some subjects into whole slabs of a size, about as many as a chunk of Dask's has."""
    y = data.variables["y"]
    each = y.size / data.sizes["subject"]
    wanted = np.clip(max(y.chunksizes.get("subject", [0])) * each, *WINDOW)
    step = math.ceil(wanted / each / size) * size
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def _slabs_of(window: xr.Dataset, first: int, size: int) -> Iterator[tuple[xr.Dataset, int]]:
    for start in range(0, window.sizes["subject"], size):
        yield window.isel(subject=slice(start, start + size)), first + start


def slabs_in(data: xr.Dataset, size: int | None = None) -> Iterator[tuple[xr.Dataset, int]]:
    """Yield each slab in this process's memory, with the position of its first subject."""
    if not (size or is_large(data)):
        yield loaded(data), 0
        return
    size, count, progress = size or slab_size(data), data.sizes["subject"], _progress()
    progress(0, -(-count // size))
    for own in windows(data, size, 0, count):
        for slab in _slabs_of(loaded(data.isel(subject=own)), own.start, size):
            yield slab
            progress(1, 0)


def _progress() -> Callable[[int, int], object]:
    return (_reader.get() or Reader()).progress


def _of_window(
    function: Callable[[xr.Dataset, int], T], window: xr.Dataset, first: int, size: int
) -> tuple[list[T], list[Warning]]:
    with collect_warnings() as found:
        return [function(*slab) for slab in _slabs_of(window, first, size)], found


def delayed_window(
    data: xr.Dataset, function: Callable[[xr.Dataset, int], Any], window: slice, size: int
) -> Any:
    """Return as a Dask task a function's results for the slabs of a window, and its warnings."""
    import dask

    own = dask.delayed(function, traverse=False), data.isel(subject=window), window.start, size
    return dask.delayed(_of_window, pure=False)(*own)


def each_slab(data: xr.Dataset, function: Callable[[xr.Dataset, int], T]) -> list[T]:
    """Return a function of each slab and its first position. A cluster reads lazy data itself."""
    client = _client_for(data) if is_lazy(data) and is_large(data) else None
    if client is None:
        return [function(*slab) for slab in slabs_in(data)]
    size, count, progress, results = slab_size(data), data.sizes["subject"], _progress(), []
    progress(0, -(-count // size))
    left = windows(data, size, 0, count)
    while left:
        width = max(2 * sum(client.nthreads().values()), 1)
        tasks, left = [delayed_window(data, function, x, size) for x in left[:width]], left[width:]
        for found, warnings in client.compute(tasks, sync=True):
            results += found
            progress(len(found), 0)
            for own in warnings:
                warn(str(own), type(own))
    return results


def by_subject(data: xr.Dataset, function: Callable[[xr.Dataset], np.ndarray]) -> np.ndarray:
    """Return a function's values (subject, ...) for all slabs."""
    return np.concatenate(each_slab(data, lambda slab, _: function(slab)))


def counts_of(data: xr.Dataset) -> np.ndarray:
    """Return the numbers of observations (subject, response)."""
    return by_subject(only(data, ()), lambda slab: np.sum(~np.isnan(slab["y"].values), axis=2))


def some_subjects(data: xr.Dataset, subjects: np.ndarray) -> xr.Dataset:
    """Return in memory the subjects at some increasing positions."""
    if not is_lazy(data):
        return data.isel(subject=subjects)
    edges = [own.stop for own in windows(data, 1, 0, data.sizes["subject"])]
    each = [own for own in np.split(subjects, np.searchsorted(subjects, edges)) if len(own)]
    return joined([loaded(data.isel(subject=own)) for own in each])


def joined(slabs: list[xr.Dataset]) -> xr.Dataset:
    """Return the subjects of some slabs as one Dataset."""
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    return xr.concat(slabs, "subject", join="override", **options)
