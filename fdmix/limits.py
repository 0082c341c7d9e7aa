"""The memory and cores that this process may use, and refusing a request that cannot fit."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_GIB = 2**30
_TRIFLE = 2**20  # bytes; a process that has imported NumPy may use far more
_ROOT = Path("/")


def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, or less under a cap."""
    caps = [psutil.virtual_memory().total]
    if sys.platform != "win32":
        import resource

        soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        caps += [cap for cap in soft if cap != resource.RLIM_INFINITY]
    for folder in _cgroups("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        # Version 1 also reports the limit of parents that a container cannot see.
        statistics = _words(folder / "memory.stat")
        if "hierarchical_memory_limit" in statistics:
            words.append(statistics[statistics.index("hierarchical_memory_limit") + 1])
        caps += [int(word) for word in words if word.isdecimal()]
    return min(caps)


def cpu_count() -> int:
    """Return the cores that this process may keep busy: the machine's, or fewer under a quota."""
    counts = [os.cpu_count() or 1, cpu_quota()]
    with suppress(AttributeError):  # macOS has no affinity
        counts.append(len(psutil.Process().cpu_affinity()))
    return min(count for count in counts if count)


def cpu_quota() -> int | None:
    """Return the cores' worth of time that the control groups allow, if they set a limit."""
    counts = []
    for folder in _cgroups("cpu"):
        share = _words(folder / "cpu.max") or [
            word for name in ("quota", "period") for word in _words(folder / f"cpu.cfs_{name}_us")
        ]
        with suppress(ValueError, ZeroDivisionError):  # "max", or no such files
            quota, period = map(int, share)
            counts.append(math.ceil(quota / period))
    return min((count for count in counts if count > 0), default=None)  # -1 is no quota


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of all its parents, in both versions.

    Linux applies the tightest limit among them, and batch systems set theirs on a parent.
    """
    own = {"": "/", controller: "/"}  # version 2 names no controller
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        own |= {name: path for name in controllers.split(",") if name in own}
    mounts = {("", "/", "/sys/fs/cgroup"), (controller, "/", f"/sys/fs/cgroup/{controller}")}
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        if " - cgroup" in line:
            fields = line.split()
            if " - cgroup2 " in line or controller in fields[-1].split(","):
                mounts.add(("" if " - cgroup2 " in line else controller, fields[3], fields[4]))
    for name, top, mount in mounts:
        group = PurePosixPath(own[name])
        inside = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for part in (inside, *inside.parents):
            yield _ROOT / mount.lstrip("/") / part


def _text(path: Path) -> str:
    try:
        with open(path, errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise ValueError if `what` needs more than half of the memory; the rest is working space."""
    if n_bytes < _TRIFLE:
        return
    limit = memory_limit() / 2
    if n_bytes > limit:
        raise ValueError(
            f"{what} would need {n_bytes / _GIB:,.1f} GiB, over the limit of {limit / _GIB:,.1f} "
            f"GiB (half of the memory that this process may use). {advice}"
        )
