"""Saving a tree so that the path holds either the earlier file or the whole new one."""

import glob
import math
import os
import platform
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import dask
import psutil
import xarray as xr

from fdmix.archive.format import FORMAT_ATTRIBUTE, FORMAT_VERSION

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "formulaic", "statsmodels", "netCDF4")
_CHUNK_VALUES = 2**17
_NAME_KEPT = 40  # characters of the file's name in the temporary one, whose length is limited too


def write(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a fit's tree as a compressed NetCDF-4 file, replacing `path` in one step."""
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
        for variable in node.variables.values():
            variable.encoding = _encoding(variable)
    # HDF5 is not thread-safe, and a cluster's workers may not see the folder.
    with _replacing(target) as temporary, dask.config.set(scheduler="synchronous"):
        try:
            tree.to_netcdf(temporary, engine="netcdf4")
        except (RuntimeError, PermissionError) as error:  # HDF5's words for any failed write
            raise OSError(
                f"Could not save {path} ({error}). The disk or your quota may be full: the fit "
                f"needs up to {math.ceil(tree.nbytes / 1e6):,} MB. An earlier file of that name "
                "is unchanged."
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
    """Return compression and checksums, in chunks that serve reading along any dimension."""
    if variable.dtype.kind not in "biuf" or not variable.ndim or not variable.size:
        return {}
    shape = [sizes[0] for sizes in variable.chunks] if variable.chunks else list(variable.shape)
    while math.prod(shape) > _CHUNK_VALUES:
        longest = shape.index(max(shape))
        shape[longest] = -(-shape[longest] // 2)
    # Draws are mostly random bits: a higher level takes longer and saves next to nothing.
    compression = {"zlib": True, "complevel": 1, "shuffle": True}
    return compression | {"fletcher32": True, "chunksizes": tuple(shape)}


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    """Yield a new file beside `target`, which takes its place once it is safely on disk."""
    prefix = f".{target.name[:_NAME_KEPT]}.{socket.gethostname()}."
    _remove_leftovers(target.parent, prefix)
    temporary = target.with_name(f"{prefix}{os.getpid()}.{uuid.uuid4().hex[:8]}.partial")
    temporary.touch()
    try:
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except BaseException:
        with suppress(OSError):
            os.truncate(temporary, 0)  # frees the space even if HDF5 could not close the file
        temporary.unlink(missing_ok=True)
        raise


def _remove_leftovers(folder: Path, prefix: str) -> None:
    """Delete the temporary files of saves that were killed on this machine."""
    for leftover in folder.glob(f"{glob.escape(prefix)}*.partial"):
        process = leftover.name.removeprefix(prefix).partition(".")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            with suppress(OSError):
                leftover.unlink()
