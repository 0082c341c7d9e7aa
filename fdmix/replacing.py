"""Writing a file so that its path holds either the earlier one or the whole new one."""

import glob
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_NAME_KEPT = 40  # characters of the file's name in the temporary one, whose length is limited too


def write_text(path: str, text: str, encoding: str) -> None:
    """Write text as it is. A pipe or a device cannot be replaced, and is written to."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        target.write_text(text, encoding, newline="")
        return
    with replacing(target.resolve()) as temporary:
        temporary.write_text(text, encoding, newline="")


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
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
