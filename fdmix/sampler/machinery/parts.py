"""Kernels that are compiled and cached on their own, when they are first called.

So a model compiles only the parts that it reaches, and shares them with every other model. Python
and kernels call a part alike. Its annotations are its one signature.
"""

import ctypes
import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import NoneType
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.extending import lower_builtin, models, register_model, typeof_impl

from fdmix.sampler.machinery import compilation
from fdmix.sampler.machinery.records import Packed, type_of
from fdmix.sampler.machinery.views import WORD

_PARTS: dict[str, "CompiledPart"] = {}
_thread = threading.local()  # its `listener`, and the `error` that stopped its kernels
_CREATING = threading.Lock()


class UnwindError(Exception):
    """Unwinds the kernels that were waiting for Python, which has failed."""


class CompiledPart:
    """A function that is compiled apart.

    Parameters
    ----------
    function : callable
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name, self._function = f"{function.__module__}.{function.__name__}", function
        self.__doc__, signature = function.__doc__, inspect.signature(function)
        self._annotations = [own.annotation for own in signature.parameters.values()]
        self._result: Any = signature.return_annotation or NoneType
        self._dispatcher: Any = None
        _PARTS[self.name] = self

    @property
    def dispatcher(self) -> Any:
        """The object of numba's that holds the cache."""
        with _CREATING:
            self._dispatcher = self._dispatcher or compilation.apart(self._function)
        return self._dispatcher

    @functools.cached_property
    def signature(self) -> Any:
        """In numba's types."""
        return type_of(self._result)(*map(type_of, self._annotations))

    def compiled(self) -> Any:
        """Return numba's result, from memory, from the cache or from the compiler."""
        dispatcher, kinds = self.dispatcher, self.signature.args
        if kinds not in dispatcher.overloads:
            dispatcher.compile(kinds)
        result = dispatcher.overloads[kinds]
        if types.unliteral(result.signature.return_type) != self.signature.return_type:
            raise TypeError(f"{self.name} returns {result.signature.return_type}.")
        return result

    @functools.cached_property
    def address(self) -> int:
        """Of its machine code in this process, for `part_at`."""
        result = self.compiled()
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def is_compiled(self) -> bool:
        """Return whether it can run without compiling."""
        return compilation.is_compiled(self.dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        """Run it without the GIL. An argument may be `Packed` already."""
        given = [
            x
            if annotation in (int, float, bool) or isinstance(x, Packed)
            else Packed(x, annotation)
            for x, annotation in zip(arguments, self._annotations, strict=True)
        ]
        try:
            return self.compiled().entry_point(*(getattr(x, "address", x) for x in given))
        except UnwindError:
            # Without an error, Ctrl-C struck as Python took over.
            raise vars(_thread).pop("error", KeyboardInterrupt()) from None


def part(function: Callable[..., Any]) -> Any:
    """Make a function a `CompiledPart`."""
    return CompiledPart(function)


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
def _find(name: bytes) -> int:
    """Return the address of a part's machine code for a running kernel, or 0."""
    try:
        return _PARTS[name.decode()].address
    except BaseException as error:  # Ctrl-C too, which ctypes would swallow
        _thread.error = error
        return 0


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _tell(address: int) -> None:
    try:
        _thread.listener(next(x for x in [*_PARTS.values()] if vars(x).get("address") == address))
    except BaseException as error:
        _thread.error = error


@contextmanager
def listening(listener: Callable[["CompiledPart"], None]) -> Iterator[None]:
    """Have this thread's kernels call a function, with the part that they give to `tell`."""
    _thread.listener = listener
    try:
        yield
    finally:
        del _thread.listener


def part_named(name: str) -> "CompiledPart":
    """Return the part that another process has named."""
    return _PARTS[name]


def _link(name: str, function: Any) -> str:
    llvmlite.binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return name


_FIND = _link("fdmix_find_part", _find)
if sys.platform == "win32":
    _system_call = ctypes.windll.kernel32.SwitchToThread
else:
    _system_call = ctypes.CDLL(None).sched_yield
# Offers this thread's core to any other that is waiting for one.
give_way: Any = types.ExternalFunction(_link("fdmix_give_way", _system_call), types.int32())
tell: Any = types.ExternalFunction(_link("fdmix_tell", _tell), types.void(types.int64))


class _PartType(types.Callable):
    """The numba type of the address of any part with one signature."""

    def __init__(self, signature: Any) -> None:
        self.signature = signature
        super().__init__(f"CompiledPart{signature}")

    def get_call_type(self, context: Any, kinds: Any, named: Any) -> Any:
        wanted = self.signature.args
        fits = len(kinds) == len(wanted) and all(map(context.can_convert, kinds, wanted))
        return self.signature.replace(recvr=self) if fits else None

    def get_call_signatures(self) -> Any:
        return [self.signature], False

    def get_impl_key(self, signature: Any) -> Any:
        return _PartType


typeof_impl.register(CompiledPart)(lambda value, _: _PartType(value.signature))
register_model(_PartType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORD))


@lower_constant(_PartType)
def _address_of(context: Any, builder: Any, kind: _PartType, value: CompiledPart) -> Any:
    """Emit the code that asks for a part's address the first time, and then remembers it."""
    module = builder.module
    known = ir.GlobalVariable(module, WORD, module.get_unique_name("part"))
    known.linkage, known.initializer = "internal", WORD(0)
    with builder.if_then(cgutils.is_null(builder, builder.load(known)), likely=False):
        name = context.insert_const_string(module, value.name)
        find = cgutils.get_or_insert_function(module, ir.FunctionType(WORD, [name.type]), _FIND)
        found = builder.call(find, [name])
        with builder.if_then(cgutils.is_null(builder, found), likely=False):
            context.call_conv.return_user_exc(builder, UnwindError, ())
        builder.store(found, known)
    return builder.load(known)


@lower_builtin(_PartType, _PartType, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    result, kinds, convention = signature.return_type, signature.args[1:], context.call_conv
    code = builder.inttoptr(arguments[0], convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, code, result, kinds, arguments[1:])
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


@compilation.intrinsic
def address_of(_: Any, task: Any) -> Any:
    """Return a part as a whole number, for another thread."""
    return types.int64(task), lambda context, builder, signature, arguments: arguments[0]


@compilation.intrinsic
def part_at(_: Any, address: Any, like: Any) -> Any:
    """Undo `address_of`, for a part that returns nothing and takes a tuple `like` this one."""
    kind = _PartType(types.none(*map(types.unliteral, like.types)))
    return kind(address, like), lambda context, builder, signature, arguments: arguments[0]
