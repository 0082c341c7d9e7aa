"""How the kernels are compiled: without the GIL, without allocation, and once per installation."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Without numba's runtime a kernel cannot allocate, and counts no references.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

# numba's cache notices edits to the entry point's own file only, so its name carries the rest.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a kernel into its callers, so that its lanes stay in registers."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls, cached on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)


def is_compiled(function: Any) -> bool:
    """Return whether an entry point is in memory or in the cache."""
    folder = function.stats.cache_path
    name = f"*{function.py_func.__qualname__}*.nbc"
    return bool(function.signatures) or (folder is not None and any(Path(folder).glob(name)))
