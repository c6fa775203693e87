"""Single precision for compiled code: conversions, views of memory, and three elementary functions.

A SIMD register holds twice as many numbers in single precision as in double precision. Arithmetic,
`fma`, `sqrt` and `where` work on them as on doubles, and a constant is rounded to single precision
first. Every operation rounds as IEEE 754 says, so one lane gives the same bits as many.

The docstring of an ``@intrinsic`` describes what a call does in compiled code; see `lanes`.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from metashus.jit.lanes import (
    I32,
    I64,
    Lanes,
    Real,
    assemble,
    elements,
    fabs,
    fma,
    inline,
    shaped,
    where,
    width_of,
)
from metashus.jit.memory import View
from metashus.jit.series import interpolated
from metashus.jit.vmath import larger

#: Adding this to a number rounds it to an integer, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**23
#: The number of bits below the exponent, and the bit pattern of √½.
_FRACTION_BITS, _SQRT_HALF_BITS = 23, 0x3F3504F3
#: The series of 2^r, of ln(1 + f)/f, and of 2·atan(t)/t in t², on the ranges where they are used.
_EXP2 = interpolated(np.exp2, -0.5, 0.5, 6)
_LOG = interpolated(lambda f: np.log1p(f) / f, 0.5**0.5 - 1, 2**0.5 - 1, 8)
_ATAN = interpolated(lambda z: 2 * np.arctan(z**0.5) / z**0.5, 0, 1, 8)


def packed(indices: Any, values: Any) -> np.ndarray:
    """Return a flat table in single precision. Each row has its `indices`, and then its `values`.

    The indices keep the bits of integers, and compiled code reads them with `index`.
    """
    columns = np.asarray(indices, np.int32).view(np.float32), np.asarray(values, np.float32)
    return np.concatenate(columns, axis=-1).ravel()


def as_doubles(table: np.ndarray) -> np.ndarray:
    """Return the bits of a table in single precision as doubles, for `singles` to read."""
    return np.pad(table.ravel(), (0, table.size % 2)).view(float)


@intrinsic(prefer_literal=True)
def singles(_context: Any, memory: Any, width: Any) -> Any:
    """View the memory that starts at a view as a row in single precision, with `width` lanes."""
    view = View(width.literal_value, width.literal_value, number=types.float32)

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(view))

    return view(memory, width), emit


@intrinsic
def index(_context: Any, value: Any) -> Any:
    """Return the integer that `packed` stored in the place of `value`."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], I32), I64)

    return types.int64(value), emit


@intrinsic
def to_single(_context: Any, value: Any) -> Any:
    """Round a double, or a vector of them, to single precision."""
    result = Lanes(types.float32, width_of(value))

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        if result.width == 1:
            return context.cast(builder, args[0], value, result)
        return builder.fptrunc(args[0], context.get_value_type(result))

    return result(value), emit


@intrinsic
def to_double(_context: Any, value: Any) -> Any:
    """Convert from single to double precision."""
    result = shaped(types.float64, value.width)

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        given = assemble(builder, elements(builder, args[0])) if value.width == 1 else args[0]
        return builder.fpext(given, context.get_value_type(result))

    return result(value), emit


@intrinsic
def _times_power_of_two(_context: Any, value: Any, rounded: Any) -> Any:
    """Return value·2^k, where `rounded` is the integer k plus `_ROUNDER`."""
    bits = ir.VectorType(I32, value.width)

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        power = builder.shl(builder.bitcast(args[1], bits), bits(_FRACTION_BITS))
        return builder.bitcast(builder.add(builder.bitcast(args[0], bits), power), args[0].type)

    return value(value, rounded), emit


@intrinsic
def _split(_context: Any, value: Any) -> Any:
    """Return m from √½ to √2, and the whole number k, for which a positive `value` is m·2^k."""
    bits = ir.VectorType(I32, value.width)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        given = builder.bitcast(args[0], bits)
        k = builder.ashr(builder.sub(given, bits(_SQRT_HALF_BITS)), bits(_FRACTION_BITS))
        m = builder.sub(given, builder.shl(k, bits(_FRACTION_BITS)))
        parts = builder.bitcast(m, args[0].type), builder.sitofp(k, args[0].type)
        return context.make_tuple(builder, sig.return_type, parts)

    return types.containers.UniTuple(value, 2)(value), emit


@inline
def _polynomial(x: Real, c: tuple[float, ...]) -> Real:
    """c[0] + c[1]·x + c[2]·x² + ..., by Horner's rule."""
    result = fma(x, c[-1], c[-2])
    for k in range(len(c) - 3, -1, -1):
        result = fma(result, x, c[k])
    return result


@inline
def exp_of_negative(x: Real) -> Real:
    """e^−x for x ≥ 0, to 3 parts in 10⁷ times 1 + x.

    It is at least 2⁻⁶⁰, so products with it do not become subnormal, which would be slow.
    """
    power = larger(-60.0, x * (-1 / math.log(2)))
    rounded = power + _ROUNDER
    return _times_power_of_two(_polynomial(power - (rounded - _ROUNDER), _EXP2), rounded)


@inline
def log(x: Real) -> Real:
    """ln x for a positive x, to 5 parts in 10⁷."""
    mantissa, exponent = _split(x)
    f = mantissa - 1.0
    return fma(exponent, math.log(2), f * _polynomial(f, _LOG))


@inline
def angle_of(sine: Real, cosine: Real) -> Real:
    """The angle from 0 to π that has this sine and cosine, to within 5·10⁻⁷."""
    tangent_of_half = sine / (1.0 + fabs(cosine))
    acute = tangent_of_half * _polynomial(tangent_of_half * tangent_of_half, _ATAN)
    return where(cosine < 0.0, math.pi - acute, acute)
