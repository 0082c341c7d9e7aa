"""The few operations on lanes that work on the bits of their floats."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fdmix.sampler.jit import intrinsic
from fdmix.sampler.lanes import WIDTH, LanesType, splat

_DOUBLE = LanesType(64)
_FRACTION_BITS, _BIAS = {32: 23, 64: 52}, {32: 127, 64: 1023}


def _words(value: int, bits: int = 64) -> Any:
    return ir.VectorType(ir.IntType(bits), WIDTH)([value] * WIDTH)


def _from_one_to_two(builder: Any, words: Any) -> Any:
    fraction = builder.and_(words, _words(2**52 - 1))
    return builder.bitcast(builder.or_(fraction, _words(1023 << 52)), _DOUBLE.vector)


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
    """Return (n, m) with x = m 2^n and 1 <= m < 2, for a positive x in double precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _words(0).type)
        exponent = builder.or_(builder.lshr(words, _words(52)), _words(1075 << 52))
        offset = x.vector([2.0**52 + 1023] * WIDTH)
        exponent = builder.fsub(builder.bitcast(exponent, x.vector), offset)
        return cgutils.pack_array(builder, [exponent, _from_one_to_two(builder, words)])

    return types.UniTuple(_DOUBLE, 2)(_DOUBLE), generate


# SplitMix64 (Steele, Lea and Flood, 2014): three rounds of a multiplication and a shift.
SPLITMIX = ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31))


@intrinsic
def splitmix(_: Any, counter: Any) -> Any:
    """Return the generator's outputs number counter, counter + 1, ... as uniforms inside (0, 1)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.add(splat(builder, arguments[0]), _words(0).type(list(range(WIDTH))))
        for multiplier, shift in SPLITMIX:
            words = builder.mul(words, _words(multiplier))
            words = builder.xor(words, builder.lshr(words, _words(shift)))
        value = _from_one_to_two(builder, builder.lshr(words, _words(12)))
        return builder.fsub(value, _DOUBLE.vector([1 - 2.0**-53] * WIDTH))

    return _DOUBLE(types.uint64), generate
