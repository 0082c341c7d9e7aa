"""Saving a tree so that the path holds either the earlier file or the whole new one."""

import math
import os
import platform
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from fdmix.archive.attributes import protected, storable, with_ticks
from fdmix.archive.format import FORMAT_ATTRIBUTE, FORMAT_VERSION, HDF5_LOCK
from fdmix.archive.reading import open_fit
from fdmix.errors import collect_warnings
from fdmix.replacing import replacing

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "formulaic", "statsmodels", "netCDF4")
_CHUNK_VALUES, _CHUNK_DRAWS = 2**16, 250


def write(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a fit's tree as compressed NetCDF-4, which replaces `path` once it reads back."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file's name, such as 'fit.nc'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"Cannot save {path}: it or its folder is read-only.")
    tree = tree.copy()
    tree.attrs = _header() | tree.attrs
    for node in tree.subtree:
        node.attrs = storable(node.attrs)
        for variable in node.variables.values():
            variable.attrs, variable.encoding = protected(variable), _encoding(variable)
    tree = tree.map_over_datasets(with_ticks)
    # Lazy values are computed in this thread, which holds the lock and can see the folder.
    lazy = any(item.chunks for node in tree.subtree for item in node.variables.values())
    with (
        HDF5_LOCK,
        replacing(target) as temporary,
        dask.config.set(scheduler="synchronous") if lazy else nullcontext(),
    ):
        try:
            tree.to_netcdf(temporary, engine="netcdf4")
        except (RuntimeError, PermissionError) as error:  # HDF5's words for any failed write
            raise OSError(
                f"Could not save {path} ({error}). The disk or your quota may be full: the fit "
                f"needs up to {math.ceil(tree.nbytes / 1e6):,} MB. An earlier file of that name "
                "is unchanged."
            ) from error
        try:
            with collect_warnings():
                open_fit(temporary, chunks={})
        except ValueError as error:
            raise OSError(
                f"Could not save {path}: what was written does not read back. Try a path of plain "
                "letters, in another folder. An earlier file of that name is unchanged, and the "
                f"fit is still in memory. The reader said: {error}"
            ) from error


def _header() -> dict[Any, Any]:
    versions = [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    return {
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
        "Conventions": "CF-1.11",
        "title": "Posterior of a joint model for functional data, fitted by fdmix",
        "library_versions": ", ".join([f"python {platform.python_version()}", *versions]),
    }


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    """Return compression and checksums for an array of numbers."""
    if variable.dtype.kind not in "biuf" or not variable.ndim or not variable.size:
        return {}
    # Draws are mostly random bits: a higher level takes longer and saves next to nothing.
    compression = {"zlib": True, "complevel": 1, "shuffle": True}
    return compression | {"fletcher32": True, "chunksizes": _chunk_shape(variable)}


def _chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    """Return chunks of few subjects each, since results read all draws of a few at a time."""
    sizes = dict(variable.sizes) | {dim: own[0] for dim, own in variable.chunksizes.items()}
    if "draw" in sizes:
        sizes["draw"] = min(sizes["draw"], _CHUNK_DRAWS)
    while math.prod(sizes.values()) > _CHUNK_VALUES:
        dim = "subject" if sizes.get("subject", 1) > 1 else max(sizes, key=sizes.__getitem__)
        sizes[dim] = -(-sizes[dim] // 2)
    return tuple(sizes.values())
