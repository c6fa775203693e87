"""A numba type for SIMD vectors, and the basic operations on them.

A SIMD vector holds several numbers that the processor handles in one instruction. Each element is
called a lane, and usually belongs to one replica. numba has no such type, so this module defines
`Lanes` and its operators in terms of LLVM vectors. Functions such as `where` and `sqrt` accept both
a float and a vector, so code marked `inline` is written once and compiled for either. Floats
have double precision, unless they come from the module `single`.

A function marked ``@intrinsic`` runs at compile time. It receives the numba types of its arguments,
and returns a signature and a function that emits LLVM instructions. Its docstring describes what a
call does in compiled code.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_jitable,
    register_model,
)

from metashus.jit.pipeline import PIPELINE

#: A float, or one float per lane.
Real = Any
#: A bool, or one bool per lane.
Mask = Any
#: The number of replicas that advance together. They fill two AVX-512 registers, which gives the
#: processor enough independent work while an operation waits for the result of the previous one.
WIDTH = 16

_Function = TypeVar("_Function", bound=Callable[..., Any])
F64, I64, I32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FLOATS = {types.float64: F64, types.float32: ir.FloatType()}
ELEMENTS = _FLOATS | {types.int64: I64, types.boolean: ir.IntType(1)}
#: numba's options for `inline` and `outline` functions. These allocate no arrays, so they need no
#: reference counting, and only compiled code calls them. Division by zero behaves as in NumPy.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: _Function) -> _Function:
    """Make `function` callable from compiled code, and have it inlined into its callers."""
    return register_jitable(forceinline=True, **PIPELINE, **OPTIONS)(function)


def outline(function: _Function) -> _Function:
    """Like `inline`, but the function is not forced inline. Use it for large or rarely run code."""
    return register_jitable(**PIPELINE, **OPTIONS)(function)


class Lanes(types.Type):
    """The numba type of `width` values of `dtype` in one LLVM vector.

    A scalar is converted to this type by copying it to every lane (broadcasting). So is a vector
    with one lane.
    """

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")

    def _accepts(self, other: Any) -> bool:
        """Tell whether a scalar of the numba type `other` can be broadcast to this type."""
        if isinstance(other, Lanes):
            return other.dtype == self.dtype and other.width == 1
        if self.dtype == types.boolean:
            return isinstance(other, types.Boolean)
        return isinstance(other, types.Number if self.dtype in _FLOATS else types.Integer)

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if self._accepts(other) else None

    def unify(self, _context: Any, other: Any) -> Any:
        return self if self._accepts(other) else None


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to represent `Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ELEMENTS[lanes.dtype], lanes.width))


def shaped(dtype: Any, width: int) -> Any:
    """Return the numba type of `width` values of `dtype`: a scalar for 1, and otherwise `Lanes`.

    One value in single precision is `Lanes` too. numba would compute with a scalar and a Python
    float in double precision, and then one lane would round differently from many.
    """
    return dtype if width == 1 and dtype != types.float32 else Lanes(dtype, width)


def width_of(*kinds: Any) -> int:
    """Return the largest number of lanes among some numba types. A scalar has one lane."""
    return max(getattr(kind, "width", 1) for kind in kinds)


def _real_of(*kinds: Any) -> Any:
    """Return the type of floats to which some numba types are converted to compute with them."""
    is_single = any(getattr(kind, "dtype", None) == types.float32 for kind in kinds)
    return shaped(types.float32 if is_single else types.float64, width_of(*kinds))


def elements(builder: Any, value: Any) -> list[Any]:
    """Return the LLVM scalars in an LLVM scalar or vector."""
    if not isinstance(value.type, ir.VectorType):
        return [value]
    return [builder.extract_element(value, I32(k)) for k in range(value.type.count)]


def assemble(builder: Any, scalars: list[Any]) -> Any:
    """Return the LLVM vector of `scalars`, or the scalar itself if there is only one."""
    if len(scalars) == 1:
        return scalars[0]
    vector = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, I32(k))
    return vector


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
@lower_cast(Lanes, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, lanes: Lanes, value: Any) -> Any:
    """Emit the conversion of a scalar to a vector that has the same value in every lane."""
    if isinstance(source, Lanes):
        source, value = source.dtype, elements(builder, value)[0]
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, lanes.dtype), I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(I32, lanes.width)(None))


def _comparison(sign: str) -> dict[Any, Any]:
    """Return the emitters of a comparison by element type. As in Python, NaN satisfies only !=."""

    def floats(builder: Any, a: Any, b: Any) -> Any:
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)

    return {
        types.float64: floats,
        types.int64: lambda builder, a, b: builder.icmp_signed(sign, a, b),
    }


_Builder = ir.IRBuilder
#: For each function of the `operator` module, the LLVM instruction for each element type.
_ARITHMETIC: dict[str, dict[Any, Any]] = {
    "add": {types.float64: _Builder.fadd, types.int64: _Builder.add},
    "sub": {types.float64: _Builder.fsub, types.int64: _Builder.sub},
    "mul": {types.float64: _Builder.fmul, types.int64: _Builder.mul},
    "truediv": {types.float64: _Builder.fdiv},
    "and_": {types.boolean: _Builder.and_, types.int64: _Builder.and_},
    "or_": {types.boolean: _Builder.or_, types.int64: _Builder.or_},
    "xor": {types.boolean: _Builder.xor, types.int64: _Builder.xor},
    "lshift": {types.int64: _Builder.shl},
    "rshift": {types.int64: _Builder.ashr},
}
_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def _define_operator(
    function: Any, emitters: dict[Any, Any], arity: int = 2, result: Any = None
) -> None:
    """Define the Python operator `function` for `Lanes`. Scalar operands are broadcast.

    `emitters` maps each supported element type to the function that emits the instruction. That of
    doubles also serves single precision. `result` is the element type of the result, if that
    differs from the type of the operands.
    """
    if types.float64 in emitters:
        emitters = emitters | {types.float32: emitters[types.float64]}

    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            lanes = max((arg for arg in args if isinstance(arg, Lanes)), key=width_of, default=None)
            if lanes is None or lanes.dtype not in emitters:
                return None
            return signature(Lanes(result or lanes.dtype, lanes.width), *[lanes] * arity)

    @lower_builtin(function, *[Lanes] * arity)
    def _lowering(_context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emitters[sig.args[0].dtype](builder, *args)


for _name, _emitters in _ARITHMETIC.items():
    _define_operator(getattr(operator, _name), _emitters)
    _define_operator(getattr(operator, "i" + _name.rstrip("_")), _emitters)  # Such as +=.
for _name, _sign in _SIGNS.items():
    _define_operator(getattr(operator, _name), _comparison(_sign), result=types.boolean)
_define_operator(operator.neg, {types.float64: _Builder.fneg}, arity=1)
_define_operator(operator.invert, {types.boolean: _Builder.not_}, arity=1)


@intrinsic
def where(_context: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where `mask` is true and `b` in the others, as floats.

    There is no branch, so both `a` and `b` are always computed.
    """
    real = _real_of(mask, a, b)
    chooser = Lanes(types.boolean, real.width) if isinstance(real, Lanes) else types.boolean
    return real(chooser, real, real), lambda _context, builder, _sig, args: builder.select(*args)


@intrinsic
def any_of(_context: Any, mask: Any) -> Any:
    """Tell whether `mask` is true in at least one lane."""
    packed = ir.IntType(width_of(mask))

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], packed), packed(0))

    return types.boolean(mask), emit


@intrinsic(prefer_literal=True)
def lane_numbers(_context: Any, width: Any) -> Any:
    """Return the floats 0, 1, 2, ... in `width` lanes. `width` must be a compile-time constant."""
    count = width.literal_value
    numbers = ir.VectorType(F64, count)([float(k) for k in range(count)])
    return Lanes(types.float64, count)(width), lambda *_: numbers


@intrinsic
def first_lane(_context: Any, value: Any) -> Any:
    """Return the first lane of a vector. A float is returned as it is."""
    return types.float64(value), lambda _c, builder, _sig, args: elements(builder, args[0])[0]


@intrinsic
def total(_context: Any, value: Any) -> Any:
    """Return the sum of the lanes. They are added from first to last, so the rounding is fixed."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return functools.reduce(builder.fadd, elements(builder, args[0]))

    return types.float64(value), emit


def shuffled(builder: Any, vector: Any, order: Iterable[int]) -> Any:
    """Return the elements of an LLVM vector at the indices `order`. One element gives a scalar."""
    indices = list(order)
    if len(indices) == 1:
        return builder.extract_element(vector, I32(indices[0]))
    return builder.shuffle_vector(vector, vector, ir.VectorType(I32, len(indices))(indices))


@intrinsic
def together(_context: Any, values: Any) -> Any:
    """Join a tuple of floats or vectors into one wider vector.

    One call of a function such as exp then computes all their results, and `apart` separates them.
    """
    part_type = shaped(types.float64, width_of(*values))

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        parts = zip(cgutils.unpack_tuple(builder, args[0]), values, strict=True)
        widened = (context.cast(builder, part, kind, part_type) for part, kind in parts)
        return assemble(builder, [x for part in widened for x in elements(builder, part)])

    return Lanes(types.float64, len(values) * width_of(part_type))(values), emit


@intrinsic
def apart(_context: Any, joined: Any, values: Any) -> Any:
    """Split `joined`, which was computed from ``together(values)``, into one result per value."""
    width = width_of(*values)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        starts = range(0, joined.width, width)
        parts = [shuffled(builder, args[0], range(k, k + width)) for k in starts]
        return context.make_tuple(builder, sig.return_type, parts)

    result = types.containers.UniTuple(shaped(types.float64, width), len(values))
    return result(joined, values), emit


def call_external(builder: Any, result: Any, name: str, args: Any) -> Any:
    """Emit a call of the C or LLVM function `name`, which returns the LLVM type `result`."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _float_function(arity: int, emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an intrinsic of `arity` floats or vectors, which are broadcast to the same width.

    ``emit(builder, args, real)`` emits its instructions for arguments of the numba type `real`.
    """

    def typed(*kinds: Any) -> Any:
        real = _real_of(*kinds)
        return real(*[real] * arity), lambda _c, builder, _sig, args: emit(builder, args, real)

    # numba reads the number of arguments from the signature, so *args cannot be used.
    by_arity = (
        lambda _context, a: typed(a),
        lambda _context, a, b: typed(a, b),
        lambda _context, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_arity[arity - 1])


def _llvm_function(name: str, arity: int = 1) -> Any:
    """Return an intrinsic that calls LLVM's own function `name` on a float or a whole vector."""

    def emit(builder: Any, args: Any, real: Any) -> Any:
        suffix = f"v{real.width}f{real.dtype.bitwidth}" if isinstance(real, Lanes) else "f64"
        return call_external(builder, args[0].type, f"llvm.{name}.{suffix}", args)

    return _float_function(arity, emit)


def from_libm(name: str, arity: int = 1) -> Any:
    """Return an intrinsic that calls the C library's function `name` once for each lane."""

    def emit(builder: Any, args: Any, _real: Any) -> Any:
        lanes = zip(*(elements(builder, arg) for arg in args), strict=True)
        return assemble(builder, [call_external(builder, F64, name, scalars) for scalars in lanes])

    return _float_function(arity, emit)


def _bit_cast(source: Any, target: Any) -> Any:
    """Return an intrinsic that reads the bits of the element type `source` as the type `target`."""

    def typed(_context: Any, value: Any) -> Any:
        result = shaped(target, width_of(value))

        def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(result))

        return result(shaped(source, width_of(value))), emit

    return intrinsic(typed)


#: a·b + c, with a single rounding if the processor has a fused multiply-add.
fma = _llvm_function("fmuladd", 3)
sqrt, fabs, floor, ceil = map(_llvm_function, ("sqrt", "fabs", "floor", "ceil"))
copysign = _llvm_function("copysign", 2)
to_bits = _bit_cast(types.float64, types.int64)
from_bits = _bit_cast(types.int64, types.float64)

#: 2^52 and its bit pattern. For a whole n in [0, 2^52), the double 2^52 + n has n in its low bits.
_TWO_TO_52, _TWO_TO_52_BITS = 2.0**52, 0x4330000000000000


@inline
def to_int(x: Real) -> Real:
    """Convert a whole float in [0, 2^52) to an integer.

    This uses bit operations, because only AVX-512 has an instruction that converts a whole vector.
    """
    return to_bits(x + _TWO_TO_52) ^ _TWO_TO_52_BITS


@inline
def to_float(n: Real) -> Real:
    """Convert an integer in [0, 2^52) to a float. This is the inverse of `to_int`."""
    return from_bits(n | _TWO_TO_52_BITS) - _TWO_TO_52
