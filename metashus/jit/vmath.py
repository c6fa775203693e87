"""Elementary functions, such as exp and sin, for compiled code that works on SIMD vectors.

Each function takes one number, or a vector with one number in each SIMD lane. The C library's
functions take only one number per call, so the common ones are computed here from polynomials. Each
handles infinities and NaN as NumPy does. A branch on `any_of` only skips work that no lane needs,
so the result in one lane never depends on the other lanes. Generated code imports this module.

The tests check these maximum errors, in units in the last place:

======================== =====================
exp, log                 1
log1p                    2
expm1, sin, cos          3
atan, atan2              3
tanh                     4
power(a, b)              2 + 2·|b·ln a|
======================== =====================
"""

import math

import numpy as np

from metashus.jit.dual import inline_or
from metashus.jit.lanes import (
    Mask,
    Real,
    any_of,
    apart,
    ceil,
    copysign,
    fabs,
    floor,
    fma,
    from_bits,
    from_libm,
    inline,
    sqrt,
    to_bits,
    to_float,
    together,
    where,
)
from metashus.jit.series import ATANH, COSINE, EXP, INVERSE_FACTORIAL, QUICK_EXP, SINE

__all__ = ["apart", "ceil", "fabs", "floor", "sqrt", "together", "where"]

tan, asin, acos, sinh, cosh, erf, erfc, _libm_sin, _libm_cos = map(
    from_libm, ("tan", "asin", "acos", "sinh", "cosh", "erf", "erfc", "sin", "cos")
)
_libm_pow, _libm_atan2 = from_libm("pow", 2), from_libm("atan2", 2)

#: Adding this to a float rounds it to an integer, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
#: The bit patterns of the floats `_ROUNDER`, 1 and √½, and the mask of a float's 52 fraction bits.
_ROUNDER_BITS = 0x4338000000000000
_ONE_BITS = 0x3FF0000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_FRACTION_BITS = 2**52 - 1
#: The smallest positive float that is not subnormal.
_MIN_NORMAL = 2.0**-1022
#: For |x| below this, a short Taylor series gives expm1 and log1p to full precision.
_SERIES_LIMIT = 2.0**-7
#: ln 2 and π/2, each split into parts that sum to it. The leading parts end in zero bits, so their
#: products with small integers are exact. This keeps the reduction of an argument accurate.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_LOG2_E = 1 / math.log(2)


@inline_or(np.maximum)
def larger(a: Real, b: Real) -> Real:
    """The larger of two numbers, or `b` if either is NaN. One instruction."""
    return where(a > b, a, b)


@inline
def smaller(a: Real, b: Real) -> Real:
    """The smaller of two numbers, or `b` if either is NaN. One instruction."""
    return where(a < b, a, b)


@inline
def maximum(a: Real, b: Real) -> Real:
    """The larger of two numbers, or NaN if either is."""
    return where((a > b) | (a != a), a, b)


@inline
def minimum(a: Real, b: Real) -> Real:
    """The smaller of two numbers, or NaN if either is."""
    return where((a < b) | (a != a), a, b)


@inline
def step(x: Real) -> Real:
    """0 below zero, and 1 from zero on."""
    return where(x < 0.0, 0.0, where(x >= 0.0, 1.0, x))


@inline
def finite(x: Real) -> Mask:
    """Whether `x` is neither infinite nor NaN."""
    return fabs(x) < math.inf


@inline
def _cubic(x: Real, c0: float, c1: float, c2: float, c3: float) -> Real:
    """c0 + c1·x + c2·x² + c3·x³, grouped so that the processor can work on both halves at once."""
    return fma(fma(x, c3, c2), x * x, fma(x, c1, c0))


@inline
def _sextic(x: Real, c: tuple[float, ...]) -> Real:
    """The polynomial c[0] + c[1]·x + ... + c[6]·x⁶."""
    high = fma(x * x, c[6], fma(x, c[5], c[4]))
    return fma(high, (x * x) * (x * x), _cubic(x, c[0], c[1], c[2], c[3]))


@inline
def _exp_parts(x: Real) -> tuple[Real, Real]:
    """Return the integer k and the float q for which exp(x) = 2^k·(1 + q)."""
    c = EXP
    rounded = fma(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    r2 = r * r
    r4 = r2 * r2
    high = fma(fma(r2, c[10], fma(r, c[9], c[8])), r4, _cubic(r, c[4], c[5], c[6], c[7]))
    series = fma(high, r4, _cubic(r, c[0], c[1], c[2], c[3]))
    return to_bits(rounded) - _ROUNDER_BITS, fma(series, r2, r)


@inline
def exp(x: Real) -> Real:
    """e^x."""
    k, q = _exp_parts(x)
    scale = from_bits((k << 52) + _ONE_BITS)
    result = fma(q, scale, scale)
    ordinary = fabs(x) < 700.0
    if any_of(~ordinary):
        # Here 2^k may not be a normal float, so it is applied as two factors. The result overflows
        # above x = 709.8, and underflows to zero below x = −745.2.
        half = k >> 1
        far = (1.0 + q) * from_bits((half << 52) + _ONE_BITS)
        far *= from_bits(((k - half) << 52) + _ONE_BITS)
        result = where(ordinary, result, where(x > 710.0, math.inf, where(x < -746.0, 0.0, far)))
    return result


@inline
def quick_exp(x: Real) -> Real:
    """e^x with a relative error of 1e-11, for x < 700. It has no branch, and is at least e^−700."""
    c, x = QUICK_EXP, larger(-700.0, x)
    rounded = fma(x, _LOG2_E, _ROUNDER)
    r = fma(_ROUNDER - rounded, 1 / _LOG2_E, x)
    series = fma(fma(fma(fma(r, c[8], c[7]), r, c[6]), r, c[5]), r, c[4])
    series = fma(fma(fma(fma(series, r, c[3]), r, c[2]), r, c[1]), r, c[0])
    return from_bits(to_bits(series) + (to_bits(rounded) << 52))


@inline
def expm1(x: Real) -> Real:
    """e^x − 1, accurate near zero."""
    c = INVERSE_FACTORIAL
    x2 = x * x
    result = fma(fma(fma(x, c[7], c[6]), x2 * x2, _cubic(x, c[2], c[3], c[4], c[5])), x2, x)
    small = fabs(x) < _SERIES_LIMIT
    if any_of(~small):
        # Above 710 the result is infinite, and below −40 it rounds to −1.
        k, q = _exp_parts(smaller(710.0, larger(-40.0, x)))
        half_scale = from_bits(((k - 1) << 52) + _ONE_BITS)
        result = where(small, result, 2.0 * fma(q, half_scale, half_scale - 0.5))
    return result


@inline
def log_of_normal(x: Real, extra_exponent: Real) -> Real:
    """ln(x·2^extra_exponent), for x positive, finite and not subnormal.

    With x = 2^k·(1 + f) and s = f/(2 + f), ln(1 + f) is the series of 2·atanh(s).
    """
    moved = to_bits(x) + (_ONE_BITS - _SQRT_HALF_BITS)
    f = from_bits((moved & _FRACTION_BITS) + _SQRT_HALF_BITS) - 1.0
    exponent = to_float((moved >> 52) & 0x7FF) + (extra_exponent - 1023.0)
    s = f / (2.0 + f)
    z = s * s
    half_square = 0.5 * f * f
    rest = fma(s, fma(_sextic(z, ATANH), z, half_square), fma(exponent, _LN2_LOW, -half_square))
    return fma(exponent, _LN2_HIGH, f + rest)


@inline
def log(x: Real) -> Real:
    """ln x."""
    tiny = x < _MIN_NORMAL  # Subnormal numbers are first scaled by 2^54.
    result = log_of_normal(where(tiny, x * 2.0**54, x), where(tiny, -54.0, 0.0))
    special = where(x == 0.0, -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), result, special)


@inline
def log1p(x: Real) -> Real:
    """ln(1 + x), accurate near zero."""
    x2 = x * x
    high = _cubic(x, -1 / 6, 1 / 7, -1 / 8, 1 / 9)
    result = fma(fma(high, x2 * x2, _cubic(x, -1 / 2, 1 / 3, -1 / 4, 1 / 5)), x2, x)
    small = fabs(x) < _SERIES_LIMIT
    if any_of(~small):
        u = 1.0 + x
        ordinary = log_of_normal(u, 0.0) + (x - (u - 1.0)) / u
        special = where(u == 0.0, -math.inf, where(u < 0.0, math.nan, u))
        result = where(small, result, where((u > 0.0) & (u < math.inf), ordinary, special))
    return result


@inline
def softplus(x: Real) -> Real:
    """ln(1 + e^x), for any x."""
    return larger(0.0, x) + log1p(exp(-fabs(x)))


@inline_or(lambda x: math.log(np.logaddexp(0.0, x)))
def log_softplus(x: Real) -> Real:
    """ln ln(1 + e^x). For x above 37, 1 + e^x rounds to e^x, so one logarithm is enough."""
    moderate = x < 37.0
    if any_of(moderate):
        return log(where(moderate, softplus(x), x))
    return log_of_normal(x, 0.0)


@inline_or(lambda x, y: (np.log1p(x), np.log1p(y)))
def log1p_of_both(x: Real, y: Real) -> tuple[Real, Real]:
    """ln(1 + x) and ln(1 + y). They share one SIMD vector, so both take the time of one."""
    return apart(log1p(together((x, y))), (x, y))


@inline
def quarter_turns(quadrant: Real, r: Real) -> tuple[Real, Real]:
    """The sine and cosine of quadrant·π/2 + r, for an integer `quadrant` and |r| ≤ π/4."""
    c, z = SINE, -(r * r)
    odd = fma(fma(z, c[5], c[4]), (z * z) * (z * z), _cubic(z, c[0], c[1], c[2], c[3]))
    sine, cosine = fma(r * z, odd, r), fma(z, _sextic(z, COSINE), 1.0)
    swap = (quadrant & 1) == 1
    return (
        from_bits(to_bits(where(swap, cosine, sine)) ^ ((quadrant & 2) << 62)),
        from_bits(to_bits(where(swap, sine, cosine)) ^ (((quadrant + 1) & 2) << 62)),
    )


@inline
def _sincos(x: Real) -> tuple[Real, Real]:
    """The sine and the cosine, for |x| < 1e5. For much larger x, subtracting k·π/2 is inexact."""
    rounded = fma(x, 2 / math.pi, _ROUNDER)
    k = _ROUNDER - rounded
    r = fma(k, _HALF_PI[2], fma(k, _HALF_PI[1], fma(k, _HALF_PI[0], x)))
    return quarter_turns(to_bits(rounded), r)


@inline
def sin(x: Real) -> Real:
    """The sine. Very large arguments go to the C library, as `_sincos` explains."""
    result, near = _sincos(x)[0], fabs(x) < 1e5
    return where(near, result, _libm_sin(x)) if any_of(~near) else result


@inline
def cos(x: Real) -> Real:
    """The cosine. Very large arguments go to the C library, as `_sincos` explains."""
    result, near = _sincos(x)[1], fabs(x) < 1e5
    return where(near, result, _libm_cos(x)) if any_of(~near) else result


@inline
def tanh(x: Real) -> Real:
    """The hyperbolic tangent."""
    # Above |x| = 20, the result rounds to ±1.
    grown = expm1(2.0 * smaller(20.0, fabs(x)))
    return copysign(grown / (grown + 2.0), x)


@inline
def _atan_of_ratio(y: Real, x: Real) -> Real:
    """atan(y/x) for y, x ≥ 0. The angle is measured from the nearest multiple of π/4."""
    low, high = y < math.tan(math.pi / 8) * x, x < math.tan(math.pi / 8) * y
    t = where(low, y, where(high, -x, y - x)) / where(low, x, where(high, y, y + x))
    z = t * t
    z4 = (z * z) * (z * z)
    series = fma(
        _cubic(z, -1 / 35, 1 / 37, -1 / 39, 1 / 41), z4, _cubic(z, -1 / 27, 1 / 29, -1 / 31, 1 / 33)
    )
    series = fma(series, z4, _cubic(z, -1 / 19, 1 / 21, -1 / 23, 1 / 25))
    series = fma(series, z4, _cubic(z, -1 / 11, 1 / 13, -1 / 15, 1 / 17))
    series = fma(series, z4, _cubic(z, -1 / 3, 1 / 5, -1 / 7, 1 / 9))
    return where(low, 0.0, where(high, math.pi / 2, math.pi / 4)) + fma(t * z, series, t)


@inline
def atan(x: Real) -> Real:
    """The arc tangent."""
    return copysign(_atan_of_ratio(fabs(x), 1.0), x)


@inline
def atan2(y: Real, x: Real) -> Real:
    """The angle of the point (x, y), in [−π, π]."""
    angle = _atan_of_ratio(fabs(y), fabs(x))
    result = copysign(where(x < 0.0, math.pi - angle, angle), y)
    size = fabs(x) + fabs(y)
    # The C library handles the origin, infinities, NaN, and sizes near underflow or overflow.
    ordinary = (size > 1e-290) & (size < 1e290)
    return where(ordinary, result, _libm_atan2(y, x)) if any_of(~ordinary) else result


@inline
def power(a: Real, b: Real) -> Real:
    """a^b. If `a` is negative, `b` must be an integer. Extreme cases go to the C library."""
    exponent = b * log(fabs(a))
    half = 0.5 * b
    sign = where(
        a > 0.0, 1.0, where(floor(b) != b, math.nan, where(floor(half) == half, 1.0, -1.0))
    )
    result = where(a == 0.0, 0.0, sign * exp(exponent))
    ordinary = (fabs(exponent) < 700.0) | ((a == 0.0) & (b > 0.0))
    return where(ordinary, result, _libm_pow(a, b)) if any_of(~ordinary) else result
