"""Eight floats at once, one per subject, as a numba type that compiles to vector instructions.

Subjects' matrices are too small for BLAS and their loops too short for a compiler to vectorise,
but every subject needs the same arithmetic. Arrays whose last axis has length `WIDTH` are read
through `lanes(array)`, and the values take +, -, * and / like floats.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)  # fused multiply-add, but no reordering


class _LanesType(types.Type):
    """The numba type of one value per lane."""


class _LaneArrayType(types.Type):
    """The numba type of a pointer to consecutive lanes."""


_lanes, _lane_array = _LanesType("lanes"), _LaneArrayType("lane_array")
register_model(_LanesType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _FLOATS))
register_model(_LaneArrayType)(
    lambda dmm, kind: models.PrimitiveModel(dmm, kind, _FLOATS.as_pointer())
)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros (*shape, WIDTH) whose lanes each fill one cache line."""
    size = int(np.prod(shape)) * WIDTH
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[skip : skip + size].reshape(*shape, WIDTH)


def _splat(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _on_lanes(build: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator that calls `build` with every argument spread over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def widen(value: Any, kind: Any) -> Any:
            if kind == _lanes:
                return value
            return _splat(builder, context.cast(builder, value, kind, types.float64), _FLOATS)

        return build(builder, *map(widen, arguments, signature.args))

    return generate


def _constant(value: float) -> Any:
    return (_WORDS if isinstance(value, int) else _FLOATS)([value] * WIDTH)


def _call(name: str) -> Callable[..., Any]:
    def build(builder: Any, value: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f64")
        return builder.call(function, [value])

    return build


def _define(function: Any, n_arguments: int, build: Callable[..., Any]) -> None:
    """Make an operator or built-in function work on lanes, and on lanes with numbers."""

    def result(*kinds: Any) -> Any:
        numeric = all(isinstance(kind, _LanesType | types.Number) for kind in kinds)
        return _lanes if numeric and _lanes in kinds else None

    if n_arguments == 1:
        type_callable(function)(lambda _: lambda x: result(x))
        lower_builtin(function, _LanesType)(_on_lanes(build))
        return
    type_callable(function)(lambda _: lambda x, y: result(x, y))
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(_on_lanes(build))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=_FUSE)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(abs, 1, _call("llvm.fabs"))

type_callable(operator.getitem)(lambda _: lambda a, i: _lanes if a == _lane_array else None)
type_callable(operator.setitem)(lambda _: lambda a, i, x: types.none if a == _lane_array else None)
type_callable(operator.add)(lambda _: lambda a, i: a if a == _lane_array else None)


@lower_builtin(operator.getitem, _LaneArrayType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(builder.gep(arguments[0], arguments[1:]), align=8)


@lower_builtin(operator.setitem, _LaneArrayType, types.Integer, _LanesType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[2], builder.gep(arguments[0], arguments[1:2]), align=8)


@lower_builtin(operator.add, _LaneArrayType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], arguments[1:])


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """View a C-contiguous array (..., WIDTH) as a flat run of lanes; `+ n` skips n of them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(data, _FLOATS.as_pointer())

    return (_lane_array(array), generate) if array.layout == "C" else None


@intrinsic
def spread(_: Any, x: Any) -> Any:
    """Return a number in every lane."""
    return _lanes(x), _on_lanes(lambda builder, x: x)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Return the square root."""
    return _lanes(x), _on_lanes(_call("llvm.sqrt"))


@intrinsic
def if_less(_: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where x < y, and `otherwise` in the rest."""

    def build(builder: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), then, otherwise)

    return _lanes(x, y, then, otherwise), _on_lanes(build)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum over the lanes."""

    def build(builder: Any, x: Any) -> Any:
        terms = [builder.extract_element(x, ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float64(x), _on_lanes(build)


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Return the polynomial with a tuple of `coefficients`, constant first (Estrin's scheme)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power = arguments[0]
        terms = [_splat(builder, c, _FLOATS) for c in cgutils.unpack_tuple(builder, arguments[1])]
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=_FUSE), flags=_FUSE)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return _lanes(x, coefficients), generate


@intrinsic
def split_power(_: Any, x: Any) -> Any:
    """Return (2^n, x - n) for the whole number n nearest to x, which is within +-1000."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = _constant(
            1.5 * 2.0**52 + 1023
        )  # adding it rounds, leaving n + 1023 in the low bits
        shifted = builder.fadd(arguments[0], shift)
        power = builder.shl(builder.bitcast(shifted, _WORDS), _constant(52))
        rest = builder.fsub(arguments[0], builder.fsub(shifted, shift))
        return cgutils.pack_array(builder, [builder.bitcast(power, _FLOATS), rest])

    return types.UniTuple(_lanes, 2)(x), generate


@intrinsic
def split_float(_: Any, x: Any) -> Any:
    """Return (n, m) with x = m 2^n and 1 <= m < 2, for a positive x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _WORDS)
        exponent = builder.or_(builder.lshr(bits, _constant(52)), _constant(1075 << 52))
        exponent = builder.fsub(builder.bitcast(exponent, _FLOATS), _constant(2.0**52 + 1023))
        return cgutils.pack_array(builder, [exponent, _from_one_to_two(builder, bits)])

    return types.UniTuple(_lanes, 2)(x), generate


def _from_one_to_two(builder: Any, bits: Any) -> Any:
    mantissa = builder.and_(bits, _constant(2**52 - 1))
    return builder.bitcast(builder.or_(mantissa, _constant(1023 << 52)), _FLOATS)


@intrinsic
def splitmix(_: Any, counter: Any) -> Any:
    """Return SplitMix64's outputs number counter, counter + 1, ... as uniforms inside (0, 1)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.add(_splat(builder, arguments[0], _WORDS), _WORDS(list(range(WIDTH))))
        steps = ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31))
        for multiplier, shift in steps:
            bits = builder.mul(bits, _constant(multiplier))
            bits = builder.xor(bits, builder.lshr(bits, _constant(shift)))
        value = _from_one_to_two(builder, builder.lshr(bits, _constant(12)))
        return builder.fsub(value, _constant(1 - 2.0**-53))

    return _lanes(types.uint64), generate
