"""How kernels are compiled, cached and called: once per installation, and without the GIL."""

import functools
import gc
import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

import llvmlite.binding
import numba.extending
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.serialize import dumps
from numba.core.typed_passes import NativeLowering


class _Checked(CompileResultCacheImpl):
    """Stores machine code with a checksum: damaged, it would load, and crash or miscalculate."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        """Return the checksum and the code."""
        code = dumps(super().reduce(cres))
        return hashlib.sha256(code).digest(), code

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        """Load the code if it is whole."""
        checksum, code = payload
        if hashlib.sha256(code).digest() != checksum:
            raise ValueError("wrong checksum")
        return super().rebuild(target_context, pickle.loads(code))


class _ForgivingCache(FunctionCache):
    """A cache whose every failure costs only a compilation."""

    _impl_class = _Checked

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Leave out the closure, which differs in every process. A part's name stands for it."""
        return sig, codegen.magic_tuple()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None if it has to be compiled."""
        try:
            compiled = super().load_overload(sig, target_context)
            # After a failed save, the index may point to the file of other arguments.
            if compiled is None or compiled.signature.args == tuple(sig):
                return compiled
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
        _say(f"fdmix found a damaged file in {self.cache_path}, and is compiling again.")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the compiled function if that is possible."""
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _say(
                f"fdmix could not save its compiled sampler in {self.cache_path} "
                f"({getattr(error, 'strerror', None) or error}), so each new process will compile "
                "it again. Free some space there, or set NUMBA_CACHE_DIR to another folder."
            )


@functools.cache
def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


# numba's cache notices edits to a part's own file only, so its name carries the rest.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()[:12]


_SETTINGS: Any = numba.config


def _features() -> str:
    """Return those of the processor that code is compiled for."""
    return get_host_cpu_features() if _SETTINGS.CPU_FEATURES is None else _SETTINGS.CPU_FEATURES


# Without AVX-512 the registers hold half as many running sums, and the rest would go to memory.
LARGE_REGISTERS = "+avx512f" in _features()


@functools.cache
def _processor() -> str:
    """Return a name for the kind of processor that code is compiled for.

    numba numbers its files without a lock, so two kinds that share a folder could swap them.
    """
    name = _SETTINGS.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{name} {_features()}".encode()).hexdigest()[:6]
    return f"{''.join(filter(str.isalnum, name))}_{digest}"


class _CompactLower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        for name in ("memset", "memcpy", "memmove"):  # a call costs more than most of these loops
            set.add(self.function.attributes, f'"no-builtin-{name}"')  # which llvmlite lacks
        if not self.flags.forceinline:
            self.function.attributes.add("noinline")


class _KernelCode(JITCodeLibrary):
    """A kernel as LLVM's raw code. numba would optimise and assemble it again in every caller."""

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to set up

    def _optimize_functions(self, module: Any) -> None:
        pass

    def finalize(self) -> None:
        """Leave all the work to `_PartCode`."""
        self._finalized = True

    def _get_module_for_linking(self) -> NoReturn:
        raise TypeError(f"Only a kernel or a part can call {self.name}; plain numba cannot.")


class _PartCode(JITCodeLibrary):
    """A part, with one private copy of each kernel that it reaches."""

    def _optimize_final_module(self) -> None:
        """Skip the round that numba runs first to prune references, which kernels do not count."""
        passes = self._codegen._module_pass_manager()  # since numba 0.62, with their builder
        manager, *builder = passes if isinstance(passes, tuple) else [passes]
        manager.run(self._final_module, *builder)

    def finalize(self) -> None:
        """Link the kernels, then optimise and assemble the whole."""
        reached: list[Any] = list(dict.fromkeys(self._linking_libraries))
        kernels = []
        for code in reached:
            if isinstance(code, _KernelCode):
                reached += dict.fromkeys(c for c in code._linking_libraries if c not in reached)
                kernels += [function.name for function in code.get_defined_functions()]
                self._final_module.link_in(code._final_module, preserve=True)
        for name in kernels:
            self._final_module.get_function(name).linkage = "internal"
        self._linking_libraries = [code for code in reached if not isinstance(code, _KernelCode)]
        super().finalize()


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "fdmix_compact_lowering"
    lowering_class = _CompactLower

    def run_pass(self, state: Any) -> Any:
        """Turn a typed function into code."""
        kind = _KernelCode if state.flags.no_cpython_wrapper else _PartCode
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


# They serve closures, array expressions and other features that no kernel has.
_IDLE_PASSES = (
    *("InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites", "InlineOverloads"),
    *("InlineInlinables", "WithLifting", "FindLiterallyCalls", "LiteralUnroll"),
    *("LiteralPropagationSubPipelinePass", "RewriteSemanticConstants", "RewriteDynamicRaises"),
)


class _CompactCompiler(Compiler):
    """Keeps LLVM from unrolling short loops and copying kernels, which costs more than it gains."""

    def compile_extra(self, func: Any) -> Any:
        """Compile without the garbage collector, which would search numba's objects in vain."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_CompactLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.__name__ not in _IDLE_PASSES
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


def kernel(function: Callable[..., Any], *, forceinline: bool = False) -> Any:
    """Compile a function that only compiled code calls, into every part that reaches it."""
    compiled = _njit(function, no_cpython_wrapper=True, forceinline=forceinline, **_OPTIONS)
    if compiled is not function:  # numba would compile it again for each constant argument
        for_types = compiled.get_call_template
        compiled.get_call_template = lambda kinds, named: for_types(
            tuple(map(numba.types.unliteral, kinds)), named
        )
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a kernel into its callers, so that its lanes stay in registers."""
    return kernel(function, forceinline=True)


def apart(function: Callable[..., Any]) -> Any:
    """Return numba's dispatcher for a unit of its own, cached if any cache folder is writable."""
    function.__qualname__ += f"_{_SOURCES}_{_processor()}"
    compiled = _njit(function, nogil=True, **_OPTIONS)
    if compiled is function:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but fdmix's sampler runs only when it is compiled. Unset "
            "that environment variable, or set it to 0, and start Python again."
        )
    with suppress(RuntimeError):  # no such folder
        compiled._cache = _ForgivingCache(function)  # where cache=True would put numba's own
    return compiled


def is_compiled(dispatcher: Any) -> bool:
    """Return whether a unit is in memory or in the cache."""
    folder = dispatcher.stats.cache_path
    name = f"*{dispatcher.py_func.__qualname__}*.nbc"
    return bool(dispatcher.signatures) or (folder is not None and any(Path(folder).glob(name)))
