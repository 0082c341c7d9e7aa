"""How the kernels are compiled: without the GIL, without allocation, and once per installation."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numba.extending
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from fdmix.sampler.cache import ForgivingCache

# numba's cache notices edits to the entry point's own file only, so its name carries the rest.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:12]


class _CompactLower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:
            self.function.attributes.add("noinline")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "fdmix_compact_lowering"
    lowering_class = _CompactLower


class _CompactCompiler(Compiler):
    """Keeps LLVM from unrolling short loops and copying kernels, which costs more than it gains."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_CompactLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_OPTIONS = {
    "_nrt": False,  # without numba's runtime a kernel cannot allocate, and counts no references
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": _CompactCompiler,
}


# Untyped, because numba's stubs lack some options, and that callers skip an intrinsic's context.
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a kernel into its callers, so that its lanes stay in registers."""
    return _njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def merged(function: Callable[..., Any]) -> Any:
    """Compile a function only as part of its one caller: each level of calls is compiled again."""
    return _njit(function, inline="always", **_OPTIONS)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls, cached on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_SOURCES}"
    compiled = _njit(function, nogil=True, **_OPTIONS)
    if compiled is function:
        return _refuse_uncompiled
    with suppress(RuntimeError):  # no such folder
        compiled._cache = ForgivingCache(function)  # where cache=True would put numba's own
    return compiled


def _refuse_uncompiled(*arguments: Any) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but fdmix's sampler runs only when it is compiled. Unset that "
        "environment variable, or set it to 0, and start Python again."
    )


def is_compiled(function: Any) -> bool:
    """Return whether an entry point is in memory or in the cache."""
    if function is _refuse_uncompiled:
        _refuse_uncompiled()
    folder = function.stats.cache_path
    name = f"*{function.py_func.__qualname__}*.nbc"
    return bool(function.signatures) or (folder is not None and any(Path(folder).glob(name)))
