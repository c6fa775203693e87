"""A numba type for several numbers side by side, and the primitives that work on one or several."""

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
#: Replicas that advance together. Two AVX-512 registers: enough to hide the latency of a step.
WIDTH = 16

_Function = TypeVar("_Function", bound=Callable[..., Any])
F64, I64, I32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_ELEMENTS = {types.float64: F64, types.int64: I64, types.boolean: ir.IntType(1)}
#: How every helper is compiled. It makes no arrays, and only compiled code calls it.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: _Function) -> _Function:
    """Make `function` callable from compiled code, into which it is inlined."""
    return register_jitable(forceinline=True, pipeline_class=PIPELINE, **OPTIONS)(function)


def outline(function: _Function) -> _Function:
    """Like `inline`, for work that is large or rare: it stays a call."""
    return register_jitable(pipeline_class=PIPELINE, **OPTIONS)(function)


class Lanes(types.Type):
    """`width` values of `dtype` in one LLVM vector. A scalar converts to it by broadcasting."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")

    def _takes(self, other: Any) -> bool:
        if self.dtype == types.boolean:
            return isinstance(other, types.Boolean)
        return isinstance(other, types.Number if self.dtype == types.float64 else types.Integer)

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if self._takes(other) else None

    def unify(self, _context: Any, other: Any) -> Any:
        return self if self._takes(other) else None


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_ELEMENTS[lanes.dtype], lanes.width))


def shaped(dtype: Any, width: int) -> Any:
    """Return the numba type of `width` values of `dtype`."""
    return dtype if width == 1 else Lanes(dtype, width)


def width_of(*kinds: Any) -> int:
    """Return the number of lanes that an operation on these types has."""
    return max(getattr(kind, "width", 1) for kind in kinds)


def elements(builder: Any, value: Any) -> list[Any]:
    """Return the LLVM scalars in an LLVM scalar or vector."""
    if not isinstance(value.type, ir.VectorType):
        return [value]
    return [builder.extract_element(value, I32(k)) for k in range(value.type.count)]


def assemble(builder: Any, scalars: list[Any]) -> Any:
    """Undo `elements`."""
    if len(scalars) == 1:
        return scalars[0]
    vector = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, I32(k))
    return vector


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, lanes: Lanes, value: Any) -> Any:
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, lanes.dtype), I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(I32, lanes.width)(None))


def _comparison(sign: str) -> dict[Any, Any]:
    def floats(builder: Any, a: Any, b: Any) -> Any:
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)

    return {
        types.float64: floats,
        types.int64: lambda builder, a, b: builder.icmp_signed(sign, a, b),
    }


_B = ir.IRBuilder
_ARITHMETIC: dict[str, dict[Any, Any]] = {
    "add": {types.float64: _B.fadd, types.int64: _B.add},
    "sub": {types.float64: _B.fsub, types.int64: _B.sub},
    "mul": {types.float64: _B.fmul, types.int64: _B.mul},
    "truediv": {types.float64: _B.fdiv},
    "and_": {types.boolean: _B.and_, types.int64: _B.and_},
    "or_": {types.boolean: _B.or_, types.int64: _B.or_},
    "xor": {types.boolean: _B.xor, types.int64: _B.xor},
    "lshift": {types.int64: _B.shl},
    "rshift": {types.int64: _B.ashr},
}
_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def _define(function: Any, emitters: dict[Any, Any], arity: int = 2, result: Any = None) -> None:
    """Teach numba an operator on lanes. Its scalar operands are broadcast."""

    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            lanes = next((arg for arg in args if isinstance(arg, Lanes)), None)
            if lanes is None or lanes.dtype not in emitters:
                return None
            return signature(Lanes(result or lanes.dtype, lanes.width), *[lanes] * arity)

    @lower_builtin(function, *[Lanes] * arity)
    def _lowering(_context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emitters[sig.args[0].dtype](builder, *args)


for _name, _emitters in _ARITHMETIC.items():
    _define(getattr(operator, _name), _emitters)
    _define(getattr(operator, "i" + _name.rstrip("_")), _emitters)
for _name, _sign in _SIGNS.items():
    _define(getattr(operator, _name), _comparison(_sign), result=types.boolean)
_define(operator.neg, {types.float64: _B.fneg}, arity=1)
_define(operator.invert, {types.boolean: _B.not_}, arity=1)


@intrinsic
def where(_context: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` where `mask` holds and `b` elsewhere, as floats, with no branch."""
    width = width_of(mask, a, b)
    real = shaped(types.float64, width)
    return (
        real(shaped(types.boolean, width), real, real),
        lambda _context, builder, _sig, args: builder.select(*args),
    )


@intrinsic
def any_of(_context: Any, mask: Any) -> Any:
    """Whether `mask` holds in any lane."""
    packed = ir.IntType(width_of(mask))

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], packed), packed(0))

    return types.boolean(mask), emit


@intrinsic(prefer_literal=True)
def lane_numbers(_context: Any, width: Any) -> Any:
    """0, 1, 2, ... in a constant number of lanes."""
    count = width.literal_value
    numbers = ir.VectorType(F64, count)([float(k) for k in range(count)])
    return Lanes(types.float64, count)(width), lambda *_: numbers


@intrinsic
def first_lane(_context: Any, value: Any) -> Any:
    """The first lane of a value, or one number as it is."""
    return types.float64(value), lambda _c, builder, _sig, args: elements(builder, args[0])[0]


@intrinsic
def total(_context: Any, value: Any) -> Any:
    """The sum over the lanes, in their order."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        result, *rest = elements(builder, args[0])
        for scalar in rest:
            result = builder.fadd(result, scalar)
        return result

    return types.float64(value), emit


def shuffled(builder: Any, vector: Any, order: Iterable[int]) -> Any:
    """Return some elements of an LLVM vector. One is a scalar."""
    places = list(order)
    if len(places) == 1:
        return builder.extract_element(vector, I32(places[0]))
    return builder.shuffle_vector(vector, vector, ir.VectorType(I32, len(places))(places))


@intrinsic
def together(_context: Any, values: Any) -> Any:
    """A tuple of values as one, with the lanes of them all. One call can then serve them all."""
    each = shaped(types.float64, width_of(*values))

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        parts = zip(cgutils.unpack_tuple(builder, args[0]), values, strict=True)
        widened = (context.cast(builder, part, kind, each) for part, kind in parts)
        return assemble(builder, [x for part in widened for x in elements(builder, part)])

    return Lanes(types.float64, len(values) * width_of(each))(values), emit


@intrinsic
def apart(_context: Any, joined: Any, values: Any) -> Any:
    """Undo `together`, for a result that was computed from these `values`."""
    width = width_of(*values)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        starts = range(0, joined.width, width)
        parts = [shuffled(builder, args[0], range(k, k + width)) for k in starts]
        return context.make_tuple(builder, sig.return_type, parts)

    return types.containers.UniTuple(shaped(types.float64, width), len(values))(
        joined, values
    ), emit


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _float_function(arity: int, emit: Callable[[Any, Any, int], Any]) -> Any:
    def typed(*kinds: Any) -> Any:
        width = width_of(*kinds)
        real = shaped(types.float64, width)
        return real(*[real] * arity), lambda _c, builder, _sig, args: emit(builder, args, width)

    by_arity = (
        lambda _context, a: typed(a),
        lambda _context, a, b: typed(a, b),
        lambda _context, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_arity[arity - 1])


def _instruction(name: str, arity: int = 1) -> Any:
    def emit(builder: Any, args: Any, width: int) -> Any:
        return _call(builder, f"llvm.{name}." + ("f64" if width == 1 else f"v{width}f64"), args)

    return _float_function(arity, emit)


def from_libm(name: str, arity: int = 1) -> Any:
    """Return the C library's function `name`, called lane by lane."""

    def emit(builder: Any, args: Any, _width: int) -> Any:
        lanes = zip(*(elements(builder, arg) for arg in args), strict=True)
        return assemble(builder, [_call(builder, name, scalars) for scalars in lanes])

    return _float_function(arity, emit)


def _conversion(source: Any, target: Any, instruction: Any) -> Any:
    def typed(_context: Any, value: Any) -> Any:
        result = shaped(target, width_of(value))

        def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
            return instruction(builder, args[0], context.get_value_type(result))

        return result(shaped(source, width_of(value))), emit

    return intrinsic(typed)


#: a·b + c, with one rounding where the processor can.
fma = _instruction("fmuladd", 3)
sqrt, fabs, floor, ceil = map(_instruction, ("sqrt", "fabs", "floor", "ceil"))
copysign = _instruction("copysign", 2)
to_bits = _conversion(types.float64, types.int64, _B.bitcast)
from_bits = _conversion(types.int64, types.float64, _B.bitcast)

#: From here to twice as much, a double's low bits are the whole number that was added to it.
_WHOLE, _WHOLE_BITS = 2.0**52, 0x4330000000000000


@inline
def to_int(x: Real) -> Real:
    """A whole float in [0, 2^52) as an integer. Only AVX-512 could convert lanes directly."""
    return to_bits(x + _WHOLE) ^ _WHOLE_BITS


@inline
def to_float(n: Real) -> Real:
    """Undo `to_int`."""
    return from_bits(n | _WHOLE_BITS) - _WHOLE
