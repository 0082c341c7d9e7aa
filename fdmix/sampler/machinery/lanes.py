"""Sixteen floats at once, one per subject, as a numba type that compiles to vector instructions.

Subjects' matrices are too small for BLAS and their loops too short for a compiler to vectorise,
but every subject needs the same arithmetic. Lanes take +, -, * and / like floats. Those of single
and double precision combine to double, a number takes the lanes' precision, and a store converts.
A `LaneArray` points to consecutive lanes, and `+ n` skips n of them.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fdmix.sampler.machinery.compilation import intrinsic

WIDTH = 16
Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any

_CACHE_LINE, _LONGEST_CHAIN = 64, 8
_FUSE = ("contract",)  # fused multiply-add, but no reordering


class _OfPrecision(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"{type(self).__name__}{bits}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), WIDTH)


class LanesType(_OfPrecision):
    """The numba type of one value per lane."""


class LaneArrayType(_OfPrecision):
    """The numba type of a pointer to consecutive lanes."""


register_model(LanesType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, kind.vector))
register_model(LaneArrayType)(
    lambda dmm, kind: models.PrimitiveModel(dmm, kind, kind.vector.as_pointer())
)


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros (*shape, WIDTH) that start on a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH, dtype)
    skip = -memory.__array_interface__["data"][0] % _CACHE_LINE // memory.itemsize
    return memory[skip : skip + size].reshape(*shape, WIDTH)


def aligned_copy(values: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """Return a copy of lanes that starts on a cache line."""
    result = aligned_zeros(*values.shape[:-1], dtype=dtype)
    result[...] = values
    return result


def _splat(builder: Any, value: Any) -> Any:
    """Emit the code that repeats a scalar in every lane."""
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def convert(context: Any, builder: Any, value: Any, kind: Any, to: _OfPrecision) -> Any:
    """Emit the code that turns a number or lanes into lanes of some precision."""
    if not isinstance(kind, LanesType):
        return _splat(builder, context.cast(builder, value, kind, types.Float(f"float{to.bits}")))
    if kind.bits == to.bits:
        return value
    return (builder.fpext if kind.bits < to.bits else builder.fptrunc)(value, to.vector)


def _common(*kinds: Any) -> LanesType:
    return LanesType(max((k.bits for k in kinds if isinstance(k, LanesType)), default=64))


def _on_lanes(build: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator that calls `build` with all arguments as lanes of one precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs, to = zip(arguments, signature.args, strict=True), _common(*signature.args)
        return build(builder, *(convert(context, builder, x, kind, to) for x, kind in pairs))

    return generate


def _call(name: str) -> Callable[..., Any]:
    def build(builder: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.v{WIDTH}{x.type.element.intrinsic_name}"
        signature = ir.FunctionType(x.type, [x.type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, full_name), [x]
        )

    return build


def _define(function: Any, n_arguments: int, build: Callable[..., Any]) -> None:
    """Make an operator or built-in function work on lanes, and on lanes with numbers."""

    def result(*kinds: Any) -> Any:
        numeric = all(isinstance(kind, LanesType | types.Number) for kind in kinds)
        has_lanes = any(isinstance(kind, LanesType) for kind in kinds)
        return _common(*kinds) if numeric and has_lanes else None

    if n_arguments == 1:
        type_callable(function)(lambda _: lambda x: result(x))
        lower_builtin(function, LanesType)(_on_lanes(build))
        return
    type_callable(function)(lambda _: lambda x, y: result(x, y))
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(_on_lanes(build))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=_FUSE)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(abs, 1, _call("fabs"))


def _is_array(kind: Any) -> bool:
    return isinstance(kind, LaneArrayType)


type_callable(operator.getitem)(lambda _: lambda a, i: LanesType(a.bits) if _is_array(a) else None)
type_callable(operator.setitem)(lambda _: lambda a, i, x: types.none if _is_array(a) else None)
type_callable(operator.add)(lambda _: lambda a, i: a if _is_array(a) else None)


@lower_builtin(operator.getitem, LaneArrayType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(builder.gep(arguments[0], arguments[1:]), align=4)


@lower_builtin(operator.setitem, LaneArrayType, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    value = convert(context, builder, arguments[2], signature.args[2], signature.args[0])
    builder.store(value, builder.gep(arguments[0], arguments[1:2]), align=4)


@lower_builtin(operator.add, LaneArrayType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], arguments[1:])


@intrinsic
def spread(_: Any, x: Any) -> Any:
    """Return a number in every lane, in double precision."""
    return _common(x)(x), _on_lanes(lambda builder, x: x)


@intrinsic
def single(_: Any, x: Any) -> Any:
    """Return lanes in single precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return convert(context, builder, arguments[0], x, signature.return_type)

    return LanesType(32)(x), generate


@intrinsic
def rounded_like(_: Any, x: Any, example: Any) -> Any:
    """Return lanes or a number in the precision of other lanes, or of an array of them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return convert(context, builder, arguments[0], x, signature.return_type)

    return LanesType(example.bits)(x, example), generate


@intrinsic
def is_single(_: Any, x: Any) -> Any:
    """Return whether lanes have single precision, which the compiler knows."""
    return types.boolean(x), lambda *_: ir.IntType(1)(x.bits == 32)


@intrinsic
def zero_like(_: Any, example: Any) -> Any:
    """Return zero in the precision of lanes, or of an array of them."""
    return LanesType(example.bits)(example), lambda *_: example.vector(None)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Return the square root."""
    return x(x), _on_lanes(_call("sqrt"))


@intrinsic
def if_less(_: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where x < y, and `otherwise` in the rest."""

    def build(builder: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), then, otherwise)

    return _common(x, y, then, otherwise)(x, y, then, otherwise), _on_lanes(build)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum over the lanes, adding halves in a fixed order."""

    def build(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            index = ir.VectorType(ir.IntType(32), half)
            masks = (index(list(range(start, start + half))) for start in (0, half))
            x = builder.fadd(*(builder.shuffle_vector(x, x, mask) for mask in masks))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.Float(f"float{x.bits}")(x), _on_lanes(build)


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Return the polynomial with a tuple of `coefficients`, constant first.

    Each step of Horner's rule waits for the last. So a long one first pairs its terms, as Estrin's
    scheme does.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def step(low: Any, high: Any, power: Any) -> Any:
            return builder.fadd(builder.fmul(high, power, flags=_FUSE), low, flags=_FUSE)

        power, given = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        terms = [convert(context, builder, c, types.float64, x) for c in given]
        while len(terms) > _LONGEST_CHAIN:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [step(*pair, power) for pair in pairs] + terms[len(terms) // 2 * 2 :]
            power = builder.fmul(power, power)
        return functools.reduce(lambda high, low: step(low, high, power), reversed(terms))

    return x(x, coefficients), generate


def paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return numbers of single precision that each hold the leading 16 bits of two."""
    high, low = ((x.astype(np.float32).view(np.uint32) + 0x8000) >> 16 for x in (first, second))
    return (high << 16 | low).view(np.float32)


@intrinsic
def unpair(_: Any, x: Any) -> Any:
    """Undo `paired`, to about two digits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _words(0, 32).type)
        halves = builder.and_(words, _words(0xFFFF0000, 32)), builder.shl(words, _words(16, 32))
        return cgutils.pack_array(builder, [builder.bitcast(own, x.vector) for own in halves])

    return types.UniTuple(x, 2)(x), generate


_DOUBLE = LanesType(64)
_FRACTION_BITS, _BIAS = {32: 23, 64: 52}, {32: 127, 64: 1023}


def _words(value: int, bits: int = 64) -> Any:
    return ir.VectorType(ir.IntType(bits), WIDTH)([value] * WIDTH)


def _from_one_to_two(builder: Any, words: Any, to: _OfPrecision = _DOUBLE) -> Any:
    places = _FRACTION_BITS[to.bits]
    fraction = builder.and_(words, _words(2**places - 1, to.bits))
    one = _words(_BIAS[to.bits] << places, to.bits)
    return builder.bitcast(builder.or_(fraction, one), to.vector)


@intrinsic
def split_power(_: Any, x: Any) -> Any:
    """Return (2^n, x - n) for the whole number n nearest to x, where 2^n is a normal float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Adding this rounds x, and leaves the exponent of 2^n in the lowest bits.
        shift = x.vector([1.5 * 2.0 ** _FRACTION_BITS[x.bits] + _BIAS[x.bits]] * WIDTH)
        shifted, places = builder.fadd(arguments[0], shift), _words(_FRACTION_BITS[x.bits], x.bits)
        power = builder.bitcast(
            builder.shl(builder.bitcast(shifted, places.type), places), x.vector
        )
        rest = builder.fsub(arguments[0], builder.fsub(shifted, shift))
        return cgutils.pack_array(builder, [power, rest])

    return types.UniTuple(x, 2)(x), generate


@intrinsic
def split_float(_: Any, x: Any) -> Any:
    """Return (n, m) with x = m 2^n and 1 <= m < 2, for a positive x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, places, bias = x.bits, _FRACTION_BITS[x.bits], _BIAS[x.bits]
        words = builder.bitcast(arguments[0], _words(0, bits).type)
        exponent = builder.lshr(words, _words(places, bits))
        exponent = builder.or_(exponent, _words((bias + places) << places, bits))
        offset = x.vector([2.0**places + bias] * WIDTH)
        exponent = builder.fsub(builder.bitcast(exponent, x.vector), offset)
        return cgutils.pack_array(builder, [exponent, _from_one_to_two(builder, words, x)])

    return types.UniTuple(x, 2)(x), generate


# SplitMix64 (Steele, Lea and Flood, 2014): three rounds of a multiplication and a shift.
SPLITMIX = ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31))


@intrinsic
def splitmix(_: Any, counter: Any) -> Any:
    """Return the generator's outputs number counter, counter + 1, ... as uniforms inside (0, 1)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.add(_splat(builder, arguments[0]), _words(0).type(list(range(WIDTH))))
        for multiplier, shift in SPLITMIX:
            words = builder.mul(words, _words(multiplier))
            words = builder.xor(words, builder.lshr(words, _words(shift)))
        value = _from_one_to_two(builder, builder.lshr(words, _words(12)))
        return builder.fsub(value, _DOUBLE.vector([1 - 2.0**-53] * WIDTH))

    return _DOUBLE(types.uint64), generate
