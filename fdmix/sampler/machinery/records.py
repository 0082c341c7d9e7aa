"""Named tuples of arrays, handed from kernel to kernel as one pointer.

A tuple's annotations fix its type, so every model runs the same compiled code. A field is a view,
a number, another such *record*, or a tuple of any number of records of one kind. A record that a
model does not use is `ABSENT`.
"""

import functools
import operator
import struct
import typing
from types import NoneType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from fdmix.sampler.machinery.lanes import WIDTH, LaneArrayType
from fdmix.sampler.machinery.views import WORD, ViewType, view_type

ABSENT: Any = None
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean, NoneType: types.none}


class _OfClass(types.Type):
    def __init__(self, of: Any) -> None:
        self.of = of
        super().__init__(f"{type(self).__name__}({of.__name__})")

    @property
    def key(self) -> Any:
        return self.of


class _Record(_OfClass):
    """The numba type of a pointer to a record's words."""


class _Records(_OfClass):
    """The numba type of a pointer to a count, which as many pointers to records follow."""


for _kind in (_Record, _Records):
    register_model(_kind)(lambda of, kind: models.PrimitiveModel(of, kind, WORD.as_pointer()))


@functools.cache
def type_of(annotation: Any) -> Any:
    """Return the numba type of a field or an argument."""
    if annotation in _NUMBERS:
        return _NUMBERS[annotation]
    if hasattr(annotation, "__metadata__"):
        return view_type(*annotation.__metadata__)
    if typing.get_origin(annotation) is tuple:
        return _Records(type_of(typing.get_args(annotation)[0]).of)
    return _Record(annotation)


@functools.cache
def _fields(of: Any) -> dict[str, tuple[Any, Any, int]]:
    """Return each field's annotation, type and first word."""
    fields, start = {}, 0
    for name, annotation in of.__annotations__.items():
        kind = type_of(annotation)
        fields[name] = annotation, kind, start
        start += 1 + (kind.ndim if isinstance(kind, ViewType) else 0)
    return fields


class Packed:
    """A value as words, which keep its arrays alive. Kernels change those arrays in place.

    Parameters
    ----------
    value : object
    annotation : optional
        By default the value's class.
    """

    def __init__(self, value: Any, annotation: Any = None) -> None:
        self.value, self._blocks = value, list[np.ndarray]()
        self.address = self._stored(self._words(value, annotation or type(value), "a value"))

    def _stored(self, words: list[int]) -> int:
        self._blocks.append(np.array(words, np.int64))
        return _address(self._blocks[-1])

    def _words(self, value: Any, annotation: Any, name: str) -> list[int]:
        kind = type_of(annotation)
        if isinstance(kind, ViewType | LaneArrayType):
            dtype, ndim, has_lanes = annotation.__metadata__
            fits = value.dtype == dtype and value.shape[ndim:] == (WIDTH,) * has_lanes
            if not (fits and value.ndim >= ndim and value.flags.c_contiguous):
                raise TypeError(f"{name} is {value.dtype}{value.shape}, and must be {kind}.")
            return [_address(value), *value.shape[: ndim * isinstance(kind, ViewType)]]
        if isinstance(kind, _Records):
            each = [self._words(item, kind.of, name)[0] for item in value]
            return [self._stored([len(each), *each])]
        if not isinstance(kind, _Record):
            return (
                [*struct.unpack("q", struct.pack("d", value))] if kind == types.float64 else [value]
            )
        if value is None:
            return [0]
        words = []
        for item, (field, (own, _, _)) in zip(value, _fields(kind.of).items(), strict=True):
            words += self._words(item, own, field)
        return [self._stored(words)]


def _address(values: np.ndarray) -> int:
    return values.__array_interface__["data"][0]


def _load(context: Any, builder: Any, kind: Any, words: Any, at: Any) -> Any:
    """Emit the load of a value from words, which no kernel changes."""
    stored = WORD if kind == types.boolean else context.get_value_type(kind)
    value = builder.load(builder.bitcast(builder.gep(words, [at]), stored.as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.trunc(value, ir.IntType(1)) if kind == types.boolean else value


def _unbox(kind: Any, address: Any, c: Any) -> Any:
    """Take an argument from Python, as the address of a `Packed`."""
    words = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
    return NativeValue(_load(c.context, c.builder, kind, words, WORD(0)))


for _argument in (_Record, _Records, ViewType, LaneArrayType):
    unbox(_argument)(_unbox)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, kind: _Record, name: str) -> Any:  # type: ignore[override]
        return _fields(kind.of).get(name, (None, None))[1]


@lower_getattr_generic(_Record)
def _field(context: Any, builder: Any, kind: _Record, words: Any, name: str) -> Any:
    _, own, start = _fields(kind.of)[name]
    return _load(context, builder, own, words, WORD(start))


type_callable(len)(lambda _: lambda x: types.int64 if isinstance(x, _Records) else None)
type_callable(operator.getitem)(
    lambda _: lambda x, k: _Record(x.of) if isinstance(x, _Records) else None
)


@lower_builtin(len, _Records)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _load(context, builder, types.int64, arguments[0], WORD(0))


@lower_builtin(operator.getitem, _Records, types.Integer)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    at = builder.add(arguments[1], WORD(1))
    return _load(context, builder, signature.return_type, arguments[0], at)
