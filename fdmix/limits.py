"""Refusing a request that cannot fit in memory, before anything is allocated."""

import sys

import psutil

_GIB = 2**30


def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, or less under a cap."""
    limit = psutil.virtual_memory().total
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limit = min(limit, cap)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limit = min(limit, int(file.read()))
        except (OSError, ValueError):  # no container, or one without a cap
            continue
    return limit


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise ValueError if `what` needs more than half of the memory; the rest is working space."""
    limit = memory_limit() / 2
    if n_bytes > limit:
        raise ValueError(
            f"{what} would need {n_bytes / _GIB:,.1f} GiB, over the limit of {limit / _GIB:,.1f} "
            f"GiB (half of the memory that this process may use). {advice}"
        )
