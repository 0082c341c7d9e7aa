"""Telling an archive that this release can read from any other file."""

import os
import threading
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from fdmix._version import __version__

FORMAT_VERSION = 3
FORMAT_ATTRIBUTE = "fdmix_format"
# HDF5 is not thread-safe, even for different files. A save of lazy draws reads while it writes.
HDF5_LOCK = threading.RLock()

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Where HDF5's superblock records the length of the file, by the superblock's version.
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}
_HEADER_BYTES = 52
_COPY_AGAIN = "Copy it again from its source, or save the fit again."


def check_header(path: Path) -> None:
    """Refuse a file that is not NetCDF-4, or is shorter than its own header says."""
    with path.open("rb") as file:
        header, size = file.read(_HEADER_BYTES), os.fstat(file.fileno()).st_size
    if header.startswith(b"CDF"):
        raise _foreign(path)
    if header.startswith(b"SQLite"):
        raise ValueError(
            f"{path} is not an fdmix archive. If it is a checkpoint, repeat the call of "
            "fdmix.fit that made it, and save the result with fit.to_netcdf."
        )
    if not _HDF5.startswith(header[: len(_HDF5)]):
        raise ValueError(f"{path} is not a NetCDF file, so it is not an fdmix archive.")
    if size < _HEADER_BYTES:
        raise ValueError(f"{path} is truncated: it has only {size} bytes. {_COPY_AGAIN}")
    if at := _LENGTH_AT.get(header[len(_HDF5)]):
        length = int.from_bytes(header[at : at + 8], "little")
        if size < length:
            raise ValueError(
                f"{path} is truncated: it has {size:,} of its {length:,} bytes. {_COPY_AGAIN}"
            )


def check_version(path: Path, attrs: Mapping[Any, Any]) -> None:
    """Refuse another program's file, or a format from a later release."""
    if FORMAT_ATTRIBUTE not in attrs:
        raise _foreign(path)
    version = attrs[FORMAT_ATTRIBUTE]
    if not isinstance(version, Integral) or int(version) < 1:
        raise damaged(path, f"its format version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that fdmix {__version__} reads. Upgrade fdmix to open it."
        )


def damaged(path: Path, reason: object) -> ValueError:
    """Return the error for an archive that cannot be read as it stands."""
    return ValueError(
        f"{path} is damaged or was edited, and was not opened: {str(reason).rstrip('.')}. "
        f"{_COPY_AGAIN}"
    )


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not an fdmix archive: it is a NetCDF file that fit.to_netcdf did not write. "
        "Open it with xarray.open_dataset or xarray.open_datatree."
    )
