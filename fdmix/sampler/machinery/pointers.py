"""Named tuples of arrays, handed from kernel to kernel as one pointer.

numba passes a tuple as all of its arrays' pointers, shapes and strides: hundreds of arguments,
which are slow to pass and much slower to compile.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from fdmix.sampler.machinery.compilation import intrinsic


class _OfTuple(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"{type(self).__name__}({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


class _Pointer(_OfTuple):
    """The numba type of a pointer to a named tuple. A field that is one too gives a pointer."""

    def field(self, name: str) -> Any:
        kind = dict(zip(self.target.fields, self.target.types, strict=True)).get(name)
        return _Pointer(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Pointer)
def _pointer_model(manager: Any, kind: _Pointer) -> Any:
    pointer = manager.lookup(kind.target).get_value_type().as_pointer()
    return models.PrimitiveModel(manager, kind, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:  # type: ignore[override]
        return kind.field(name)


@lower_getattr_generic(_Pointer)
def _load_field(context: Any, builder: Any, kind: _Pointer, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    return address if isinstance(kind.field(name), _Pointer) else builder.load(address)


@intrinsic
def by_pointer(_: Any, fields: Any) -> Any:
    """Return a stand-in for a named tuple, valid until the calling kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Pointer(fields)(fields), generate


class Several(list[Any]):
    """One or more named tuples whose fields have the same types, as one argument of an entry.

    Kernels can take its length, and index it for pointers. One compilation serves every length,
    and is much quicker than for a tuple that is an argument itself.
    """


class _SeveralType(_OfTuple):
    """The numba type of `Several`."""


@typeof_impl.register(Several)
def _type_of_several(values: Several, context: Any) -> _SeveralType:
    return _SeveralType(typeof_impl(values[0], context))


@register_model(_SeveralType)
def _several_model(manager: Any, kind: _SeveralType) -> Any:
    return models.StructModel(manager, kind, [("first", _Pointer(kind.target)), ("n", types.intp)])


@unbox(_SeveralType)
def _unbox_several(kind: _SeveralType, values: Any, c: Any) -> Any:
    """Copy the tuples to the stack of the entry's wrapper."""
    builder, result = c.builder, c.context.make_helper(c.builder, kind)
    failed = cgutils.alloca_once_value(builder, cgutils.false_bit)

    def copy(kind: Any, source: Any, address: Any) -> None:
        if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
            for k, field in enumerate(kind.types):
                inside = cgutils.gep_inbounds(builder, address, 0, k)
                copy(field, c.pyapi.tuple_getitem(source, k), inside)
        else:
            native = c.unbox(kind, source)
            builder.store(native.value, address)
            builder.store(builder.or_(builder.load(failed), native.is_error), failed)

    result.n = c.pyapi.list_size(values)
    result.first = builder.alloca(c.context.get_value_type(kind.target), result.n)
    with cgutils.for_range(builder, result.n) as loop:
        address = builder.gep(result.first, [loop.index])
        copy(kind.target, c.pyapi.list_getitem(values, loop.index), address)
    return NativeValue(result._getvalue(), is_error=builder.load(failed))


@type_callable(len)
def _type_of_length(_: Any) -> Any:
    return lambda values: types.intp if isinstance(values, _SeveralType) else None


@lower_builtin(len, _SeveralType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@type_callable(operator.getitem)
def _type_of_item(_: Any) -> Any:
    return lambda values, k: _Pointer(values.target) if isinstance(values, _SeveralType) else None


@lower_builtin(operator.getitem, _SeveralType, types.Integer)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(builder.extract_value(arguments[0], 0), arguments[1:])
