"""Opening an archive, at once or lazily, without holding the file open."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array
import netCDF4
import numpy as np
import xarray as xr

from fdmix.archive.attributes import restored
from fdmix.archive.format import HDF5_LOCK, check_header, check_version, damaged
from fdmix.data.slabs import is_by_cell
from fdmix.limits import check_memory
from fdmix.results import Fit

_LAZY = "alpha"  # the only draws that grow with the number of subjects
_OF_DATA = ("observed_data", "constant_data")
_ON_REQUEST = ("log_likelihood", "posterior_predictive")  # a Fit computes these when asked
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("decode_times", "decode_timedelta", "mask_and_scale"), False
)


def open_fit(path: str | os.PathLike[str], *, chunks: Any = None) -> Fit:
    """Open an archive that `Fit.to_netcdf` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
    chunks : dict, int or "auto", optional
        Leave the draws of `alpha (chain, draw, subject, basis)` on disk, as a Dask array with
        these chunks, such as ``{"subject": 500}``; ``{}`` takes the file's own. The file must
        then stay in place. A large study's data stay on disk too. By default everything is read
        into memory.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        If the file is truncated, damaged, from another program, or of a newer format.
    """
    path = Path(path).expanduser().absolute()
    check_header(path)
    with _reading(path), xr.open_datatree(path, engine="netcdf4", **_UNDECODED) as stored:
        check_version(path, stored.attrs)
        with _checking(path):
            model = json.loads(stored.attrs["model"])
            groups = {
                name: restored(group.to_dataset(), model)
                for name, group in stored.children.items()
                if name not in _ON_REQUEST
            }
        if "posterior" not in groups:
            raise damaged(path, "it has no posterior")
        if chunks is not None and _LAZY in groups["posterior"]:
            groups["posterior"][_LAZY] = _lazy(path, groups["posterior"], chunks)
        for name in _OF_DATA if chunks is not None and model.get("slab_size") else ():
            for key, own in list(groups.get(name, {}).items()):
                if is_by_cell(own.variable) and own.dtype.kind == "f":
                    source = _Stored(path, groups["posterior"], name, own)
                    sizes = dict.fromkeys(own.dims, -1) | {"subject": model["slab_size"]}
                    groups[name][key] = source.variable(tuple(sizes.values()), own.variable)
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=stored.attrs)} | groups)
        _load(path, tree)
    with _checking(path):
        return Fit.from_datatree(tree)


@contextmanager
def _checking(path: Path) -> Iterator[None]:
    """Report contents that are not what fdmix wrote as damage."""
    try:
        yield
    except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise damaged(path, reason) from error


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Take this thread's turn, and report what HDF5 cannot read as damage."""
    try:
        with HDF5_LOCK:
            yield
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise damaged(path, error) from error


def _load(path: Path, tree: xr.DataTree) -> None:
    variables = [item for node in tree.subtree for item in node.variables.values()]
    eager = [variable for variable in variables if variable.chunks is None]
    check_memory(
        sum(variable.nbytes for variable in eager),
        f"Reading {path}",
        "Open it lazily, with fdmix.open_fit(path, chunks={}).",
    )
    for variable in eager:
        variable.load()


def _lazy(path: Path, posterior: xr.Dataset, chunks: Any) -> xr.Variable:
    variable = posterior[_LAZY].variable
    if isinstance(chunks, dict):
        if unknown := [dim for dim in chunks if dim not in posterior.dims]:
            raise ValueError(f"chunks names {unknown}, but the dimensions are {variable.dims}.")
        own = variable.encoding.get("preferred_chunks", {})
        chunks = tuple(chunks.get(dim, own.get(dim, -1)) for dim in variable.dims)
    return _Stored(path, posterior, "posterior", posterior[_LAZY]).variable(chunks, variable)


def _skips(index: Any) -> bool:
    return isinstance(index, slice) and (index.step or 1) > 1


class _Stored:
    """An array that opens its file for each read, so that the file is never left locked."""

    def __init__(
        self, path: Path, posterior: xr.Dataset, group: str, variable: xr.DataArray
    ) -> None:
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim
        self._path, self._group, self._name = path, group, variable.name
        self._n_draws = posterior.sizes["draw"]
        self._witness = self._last_sigma(posterior)

    def variable(self, chunks: Any, like: xr.Variable) -> xr.Variable:
        """Return it as a Dask array with some chunks."""
        values = dask.array.from_array(self, chunks, name=False, fancy=False, meta=np.ndarray)
        return xr.Variable(like.dims, values, like.attrs)

    def __getitem__(self, key: Any) -> np.ndarray:
        # xarray would read every label again, for each chunk.
        with _reading(self._path), netCDF4.Dataset(self._path) as file:
            file.set_auto_maskandscale(False)
            posterior = file.groups["posterior"].variables if "posterior" in file.groups else {}
            own = file.groups[self._group].variables if self._group in file.groups else {}
            if (
                self._name not in own
                or not posterior
                or self._last_sigma(posterior) != self._witness
            ):
                raise ValueError(
                    f"{self._path} now holds another fit than the one that was opened lazily. "
                    "Open it again."
                )
            # NetCDF reads with a step one value at a time.
            whole = tuple(slice(x.start, x.stop) if _skips(x) else x for x in key)
            steps = [x.step if _skips(x) else 1 for x in key if isinstance(x, slice)]
            return np.asarray(own[self._name][whole])[tuple(slice(None, None, x) for x in steps)]

    def _last_sigma(self, posterior: Any) -> bytes:
        """Return a draw that the same fit shares, saved again or extended, and no other does."""
        return np.asarray(posterior["sigma"][0, self._n_draws - 1 : self._n_draws, 0, 0]).tobytes()
