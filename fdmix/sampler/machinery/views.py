"""Arrays as kernels see them: an address and a shape, in C order.

numba's own arrays carry strides, an owner and indices that count from the end, which make a kernel
slower and take most of the time to compile it. A view has `len`, `size` and `shape`. It takes one
whole number for each axis, or for the first axis alone one number or a slice. Nothing is checked.

An annotation such as `Matrix` tells which view an array becomes. Where its name has `Lane`, the
array's last axis is its lanes. `Rough` means single precision.
"""

import operator
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from fdmix.sampler.machinery.compilation import intrinsic
from fdmix.sampler.machinery.lanes import WIDTH, LaneArrayType, LanesType, convert

WORD = ir.IntType(64)

# Each has its dtype, its number of axes, and whether lanes follow those.
Vector: TypeAlias = Annotated[np.ndarray, "f8", 1, False]
Matrix: TypeAlias = Annotated[np.ndarray, "f8", 2, False]
Matrices: TypeAlias = Annotated[np.ndarray, "f8", 3, False]
RoughVector: TypeAlias = Annotated[np.ndarray, "f4", 1, False]
RoughMatrix: TypeAlias = Annotated[np.ndarray, "f4", 2, False]
Indices: TypeAlias = Annotated[np.ndarray, "i8", 1, False]
Table: TypeAlias = Annotated[np.ndarray, "i8", 2, False]
ShortTable: TypeAlias = Annotated[np.ndarray, "i4", 2, False]
ByteTable: TypeAlias = Annotated[np.ndarray, "u1", 2, False]
Flags: TypeAlias = Annotated[np.ndarray, "?", 1, False]
FlagTable: TypeAlias = Annotated[np.ndarray, "?", 2, False]
Counter: TypeAlias = Annotated[np.ndarray, "u8", 1, False]
LaneVector: TypeAlias = Annotated[np.ndarray, "f8", 1, True]  # a `LaneArray`, which has no `len`
LaneMatrix: TypeAlias = Annotated[np.ndarray, "f8", 2, True]
RoughLaneVector: TypeAlias = Annotated[np.ndarray, "f4", 1, True]
RoughLaneMatrix: TypeAlias = Annotated[np.ndarray, "f4", 2, True]


class ViewType(types.Type):
    """The numba type of a view, whose items are numbers or lanes."""

    def __init__(self, item: Any, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"View{ndim}({item})")


def _view_of(item: Any, ndim: int) -> Any:
    if ndim == 1 and isinstance(item, LanesType):
        return LaneArrayType(item.bits)
    return ViewType(item, ndim) if ndim else item


def view_type(dtype: str, ndim: int, has_lanes: bool) -> Any:
    """Return the numba type for what an annotation holds."""
    number = numba.from_dtype(np.dtype(dtype))
    return _view_of(LanesType(number.bitwidth) if has_lanes else number, ndim)


@register_model(ViewType)
def _model(manager: Any, kind: ViewType) -> Any:
    address = manager.lookup(kind.item).get_data_type().as_pointer()
    return models.PrimitiveModel(
        manager, kind, ir.LiteralStructType([address, *[WORD] * kind.ndim])
    )


def _shape(builder: Any, view: Any, start: int = 0) -> list[Any]:
    return [builder.extract_value(view, 1 + k) for k in range(start, len(view.type) - 1)]


def _is_view(kind: Any) -> bool:
    return isinstance(kind, ViewType)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, kind: ViewType, name: str) -> Any:  # type: ignore[override]
        return {"size": types.int64, "shape": types.UniTuple(types.int64, kind.ndim)}.get(name)


@lower_getattr_generic(ViewType)
def _attribute(context: Any, builder: Any, kind: ViewType, view: Any, name: str) -> Any:
    size, *others = shape = _shape(builder, view)
    if name == "shape":
        return cgutils.pack_array(builder, shape)
    for length in others:
        size = builder.mul(size, length)
    return size


def _type_of_item(view: Any, index: Any) -> Any:
    if not _is_view(view):
        return None
    if isinstance(index, types.SliceType):
        return view
    return _view_of(view.item, view.ndim - (len(index) if hasattr(index, "types") else 1))


type_callable(len)(lambda _: lambda view: types.int64 if _is_view(view) else None)
type_callable(operator.getitem)(lambda _: _type_of_item)
type_callable(operator.setitem)(lambda _: lambda a, i, x: types.none if _is_view(a) else None)
lower_builtin(len, ViewType)(lambda _, builder, __, given: builder.extract_value(given[0], 1))


def _address(builder: Any, view: Any, indices: list[Any]) -> Any:
    """Emit the address of the first item that has these leading indices."""
    position = indices[0]
    for axis, length in enumerate(_shape(builder, view, 1), 1):
        position = builder.mul(position, length)
        if axis < len(indices):
            position = builder.add(position, indices[axis])
    return builder.gep(builder.extract_value(view, 0), [position], inbounds=True)


def _indices(context: Any, builder: Any, index: Any, kind: Any) -> list[Any]:
    pairs: Any = [(index, kind)]
    if hasattr(kind, "types"):
        pairs = zip(cgutils.unpack_tuple(builder, index), kind.types, strict=True)
    return [context.cast(builder, value, own, types.int64) for value, own in pairs]


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (view, index), (kind, index_kind) = arguments, signature.args
    if isinstance(index_kind, types.SliceType):
        bounds, (length, *rest) = (
            context.make_helper(builder, index_kind, index),
            _shape(builder, view),
        )
        stop = builder.select(builder.icmp_signed("<", bounds.stop, length), bounds.stop, length)
        fields = [_address(builder, view, [bounds.start]), builder.sub(stop, bounds.start), *rest]
        return cgutils.make_anonymous_struct(builder, fields)
    indices = _indices(context, builder, index, index_kind)
    address = _address(builder, view, indices)
    if len(indices) == kind.ndim:
        return context.data_model_manager[kind.item].from_data(
            builder, builder.load(address, align=_alignment(kind))
        )
    if _is_view(signature.return_type):
        fields = [address, *_shape(builder, view, len(indices))]
        return cgutils.make_anonymous_struct(builder, fields)
    return address


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    (view, index, value), (kind, index_kind, given) = arguments, signature.args
    if isinstance(kind.item, LanesType):
        value = convert(context, builder, value, given, kind.item)
    else:
        value = context.cast(builder, value, given, kind.item)
    builder.store(
        context.data_model_manager[kind.item].as_data(builder, value),
        _address(builder, view, _indices(context, builder, index, index_kind)),
        align=_alignment(kind),
    )


def _alignment(kind: ViewType) -> int | None:
    return 4 if isinstance(kind.item, LanesType) else None


def _reinterpreted(result: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.extract_value(arguments[0], 0) if _is_view(given) else arguments[0]
        return builder.bitcast(address, context.get_value_type(result))

    return result(given), generate


def _bits(kind: Any) -> int:
    item = kind.item if _is_view(kind) else kind
    return getattr(item, "bits", None) or item.bitwidth


@intrinsic
def lanes(_: Any, view: Any) -> Any:
    """Return all of a view as one `LaneArray`."""
    return _reinterpreted(LaneArrayType(_bits(view)), view)


@intrinsic
def flat(_: Any, values: Any) -> Any:
    """Return a view of floats, or a `LaneArray`, as one run of numbers."""
    return _reinterpreted(types.CPointer(types.Float(f"float{_bits(values)}")), values)


def _places(builder: Any, row: Any) -> list[Any]:
    """Emit the loads of `WIDTH` short whole numbers, none of which is negative."""
    return [
        builder.zext(builder.load(_address(builder, row, [WORD(k)])), WORD) for k in range(WIDTH)
    ]


@intrinsic
def gather(_: Any, values: Any, places: Any) -> Any:
    """Return values[places] as lanes."""
    kind = LanesType(values.item.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = kind.vector(None)
        for lane, at in enumerate(_places(builder, arguments[1])):
            value = builder.load(_address(builder, arguments[0], [at]))
            result = builder.insert_element(result, value, ir.IntType(32)(lane))
        return result

    return kind(values, places), generate


@intrinsic
def widen(_: Any, row: Any, example: Any) -> Any:
    """Return `WIDTH` bytes as lanes, in the precision of others."""
    kind = LanesType(example.bits)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.extract_value(arguments[0], 0)
        address = builder.bitcast(address, ir.VectorType(ir.IntType(8), WIDTH).as_pointer())
        return builder.uitofp(builder.load(address, align=1), kind.vector)

    return kind(row, example), generate


@intrinsic
def scatter(_: Any, sums: Any, places: Any, x: Any) -> Any:
    """Add each lane of x to its own lane of sums[places], which is a `LaneArray`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = x.vector.element.as_pointer()
        for lane, at in enumerate(_places(builder, arguments[1])):
            first = builder.bitcast(builder.gep(arguments[0], [at]), number)
            address = builder.gep(first, [WORD(lane)])
            value = builder.extract_element(arguments[2], ir.IntType(32)(lane))
            builder.store(builder.fadd(builder.load(address), value), address)
        return context.get_dummy_value()

    return (types.none(sums, places, x), generate) if sums.bits == x.bits else None


def _atomic(emit: Any, doc: str) -> Any:
    def typed(_: Any, words: Any, k: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            return emit(builder, _address(builder, given[0], [given[1]]), given[2])

        return types.int64(words, types.int64, types.int64), generate

    typed.__doc__ = doc
    return intrinsic(typed)


atomic_add = _atomic(
    lambda builder, address, value: builder.atomic_rmw("add", address, value, "seq_cst"),
    "Add to words[k] in one step that other threads see whole; return what it held.",
)
atomic_raise = _atomic(
    lambda builder, address, value: builder.atomic_rmw("max", address, value, "seq_cst"),
    "Raise words[k] to at least a value, in the same way; return what it held.",
)
atomic_equals = _atomic(
    lambda builder, address, value: builder.zext(
        builder.icmp_signed("==", builder.load_atomic(address, "seq_cst", 8), value), WORD
    ),
    "Return whether words[k], which other threads change, holds a value.",
)
