"""Views of float64 arrays for compiled code: rows, records and tables.

State is stored with its lanes last, in an array of shape (fields, width). Reading ``point.energy``
or ``point.x[j]`` therefore loads that field of all lanes at once. The views are bare pointers, so
they cost nothing, and the arrays behind them are the whole state of a run.
"""

import hashlib
import keyword
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global, signature
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
)

from metashus.base.errors import SettingError, shown
from metashus.jit.lanes import F64, I32, I64, assemble, elements, shaped, shuffled

#: In compiled code: a `Layout` laid over memory, with its fields as attributes.
Struct = Any
#: In compiled code: consecutive values, read and written by index.
Row = Any
_POINTER = F64.as_pointer()
_CACHE_LINE = 64


class Layout(types.Opaque):
    """Named fields. A field is one number, a row of a given length, or another layout.

    ``Layout("energy", x=2)`` and ``Layout(energy=None, x=2)`` both have the number ``energy``
    and the row ``x``. `source` is the code that makes the layout again.
    """

    def __init__(self, /, *numbers: str, **others: "int | Layout | None") -> None:
        self.fields: dict[str, tuple[int, Any]] = {}
        self.size = 0
        parts = []
        for name, kind in [*((name, None) for name in numbers), *others.items()]:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise SettingError(f"{shown(name)} cannot name a field. Use letters, digits and _.")
            self.fields[name] = (self.size, kind)
            self.size += 1 if kind is None else kind.size if isinstance(kind, Layout) else kind
            parts.append(f"{name}={getattr(kind, 'source', kind)}")
        self.source = f"Layout({', '.join(parts)})"
        super().__init__("L" + hashlib.sha256(self.source.encode()).hexdigest()[:12])

    def view(self, array: np.ndarray, path: str) -> np.ndarray:
        """Return the part of `array`, fields first, that holds a field such as ``"here.x"``."""
        name, _, rest = path.partition(".")
        start, kind = self.fields[name]
        if kind is None:
            return array[start, ...]
        if isinstance(kind, Layout):
            part = array[start : start + kind.size]
            return kind.view(part, rest) if rest else part
        return array[start : start + kind]


def pack(values: Mapping[str, Any]) -> tuple[Layout, np.ndarray]:
    """Return the layout of nested dictionaries of numbers and rows, and their values in it."""
    kinds: dict[str, Any] = {}
    parts = [np.empty(0)]
    for name, value in values.items():
        if isinstance(value, Mapping):
            kinds[name], part = pack(value)
        else:
            part = np.asarray(value, dtype=float)
            kinds[name] = part.size if part.ndim else None
        parts.append(part.ravel())
    return Layout(**kinds), np.concatenate(parts)


@typeof_impl.register(Layout)
def _type_of_layout(layout: Layout, _context: Any) -> Layout:
    return layout


register_model(Layout)(models.OpaqueModel)


class _View(types.Type):
    """A pointer. Each value has `width` lanes, and the next value lies `stride` doubles on."""

    def __init__(self, width: int, stride: int, layout: Layout | None = None) -> None:
        self.width, self.stride, self.layout = width, stride, layout
        super().__init__(f"View{width}by{stride}of{layout}")

    @property
    def real(self) -> Any:
        return shaped(types.float64, self.width)

    def field(self, name: str) -> Any:
        assert self.layout is not None
        kind = self.layout.fields[name][1]
        if kind is None:
            return self.real
        return _View(self.width, self.stride, kind if isinstance(kind, Layout) else None)


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, view: _View) -> None:
        super().__init__(manager, view, _POINTER)


def _step(builder: Any, pointer: Any, count: Any, stride: int) -> Any:
    return builder.gep(pointer, [builder.mul(count, I64(stride))], inbounds=True)


def _typed(builder: Any, view: _View, pointer: Any) -> Any:
    if view.width == 1:
        return pointer
    return builder.bitcast(pointer, ir.VectorType(F64, view.width).as_pointer())


def _field_pointer(builder: Any, view: Any, pointer: Any, name: str) -> Any:
    return _step(builder, pointer, I64(view.layout.fields[name][0]), view.stride)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _View

    def generic_resolve(self, view: _View, name: str) -> Any:
        return view.field(name) if view.layout is not None and name in view.layout.fields else None


@lower_getattr_generic(_View)
def _get_field(_context: Any, builder: Any, view: _View, pointer: Any, name: str) -> Any:
    pointer = _field_pointer(builder, view, pointer, name)
    if isinstance(view.field(name), _View):
        return pointer
    return builder.load(_typed(builder, view, pointer), align=8)


@lower_setattr_generic(_View)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    view = sig.args[0]
    pointer = _typed(builder, view, _field_pointer(builder, view, args[0], name))
    builder.store(context.cast(builder, args[1], sig.args[1], view.real), pointer, align=8)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, _keywords: Any) -> Any:
        return signature(args[0].real, args[0], types.int64) if isinstance(args[0], _View) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, _keywords: Any) -> Any:
        if not isinstance(args[0], _View):
            return None
        return signature(types.none, args[0], types.int64, args[0].real)


@lower_builtin(operator.getitem, _View, types.int64)
def _get_item(_context: Any, builder: Any, sig: Any, args: Any) -> Any:
    view = sig.args[0]
    return builder.load(
        _typed(builder, view, _step(builder, args[0], args[1], view.stride)), align=8
    )


@lower_builtin(operator.setitem, _View, types.int64, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    view = sig.args[0]
    builder.store(args[2], _typed(builder, view, _step(builder, args[0], args[1], view.stride)), 8)
    return context.get_dummy_value()


def _same_pointer(_context: Any, _builder: Any, _sig: Any, args: Any) -> Any:
    return args[0]


def _moved(stride: int) -> Any:
    return lambda _context, builder, _sig, args: _step(builder, args[0], args[1], stride)


@intrinsic(prefer_literal=True)
def row(_context: Any, array: Any, width: Any) -> Any:
    """A C-contiguous array, whose last axis has `width` lanes, as a row."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return _View(width.literal_value, width.literal_value)(array, width), emit


@intrinsic
def bind(_context: Any, view: Any, layout: Any) -> Any:
    """The memory at `view` as a record."""
    return _View(view.width, view.stride, layout)(view, layout), _same_pointer


@intrinsic
def flat(_context: Any, view: Any) -> Any:
    """A record as the row of all its values."""
    return _View(view.width, view.stride)(view), _same_pointer


@intrinsic
def nth(_context: Any, view: Any, _index: Any) -> Any:
    """The view that starts a number of records, or of a row's values, further on."""
    size = 1 if view.layout is None else view.layout.size
    return view(view, types.int64), _moved(size * view.stride)


@intrinsic
def lane(_context: Any, view: Any, _index: Any) -> Any:
    """One lane of a view."""
    return _View(1, view.stride, view.layout)(view, types.int64), _moved(1)


@intrinsic(prefer_literal=True)
def widen(_context: Any, view: Any, width: Any) -> Any:
    """The view in which a value is the `width` doubles that start where it did."""
    return _View(width.literal_value, view.stride, view.layout)(view, width), _same_pointer


@intrinsic(prefer_literal=True)
def scratch(_context: Any, like: Any, size: Any) -> Any:
    """An uninitialised row on the stack, of a constant size and with the lanes of `like`."""

    def emit(_context: Any, builder: Any, _sig: Any, _args: Any) -> Any:
        pointer = cgutils.alloca_once(builder, F64, size=size.literal_value * like.width)
        pointer.align = _CACHE_LINE
        return pointer

    return _View(like.width, like.width)(like, size), emit


@intrinsic
def length(_context: Any, view: Any) -> Any:
    """The number of doubles in one lane of a record."""
    return types.int64(view), lambda *_: I64(view.layout.size)


@intrinsic
def lane_count(_context: Any, view: Any) -> Any:
    """The number of lanes of a view."""
    return types.int64(view), lambda *_: I64(view.width)


def _cells(context: Any, builder: Any, pointer: Any, size: Any, cell: Any) -> list[Any]:
    """Return the address of `cell` in each lane's own `size` doubles. With 0, they share them."""
    if isinstance(cell.type, ir.VectorType):
        indices = elements(builder, builder.fptosi(cell, ir.VectorType(I32, cell.type.count)))
    else:
        indices = [builder.fptosi(cell, I64)]
    addresses = []
    for k, index in enumerate(indices):
        index = builder.zext(index, I64)
        if config.BOUNDSCHECK:
            last = builder.sub(size, I64(1))  # Unsigned, so that a size of 0 sets no limit.
            with builder.if_then(builder.icmp_unsigned(">", index, last), likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("cell is off the grid",))
        addresses.append(builder.gep(_step(builder, pointer, size, k), [index], inbounds=True))
    return addresses


@intrinsic
def gather(_context: Any, table: Any, _size: Any, cell: Any) -> Any:
    """Each lane's own `cell` of a table with shape (lanes, size). The cell is a whole float."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return assemble(builder, [builder.load(at) for at in _cells(context, builder, *args)])

    return cell(table, types.int64, cell), emit


@intrinsic
def gather_four(_context: Any, table: Any, _size: Any, cell: Any) -> Any:
    """`gather` of `cell` and of the three after it."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        four = ir.VectorType(F64, 4).as_pointer()
        addresses = _cells(context, builder, *args)
        lines = [builder.load(builder.bitcast(at, four), align=8) for at in addresses]
        while len(lines) > 1:
            both = ir.VectorType(I32, 8 * cell.width // len(lines))
            order, pairs = both(list(range(both.count))), zip(lines[::2], lines[1::2], strict=True)
            lines = [builder.shuffle_vector(*pair, order) for pair in pairs]
        parts = [shuffled(builder, lines[0], range(m, 4 * len(addresses), 4)) for m in range(4)]
        return context.make_tuple(builder, sig.return_type, parts)

    return types.containers.UniTuple(cell, 4)(table, types.int64, cell), emit


@intrinsic
def scatter(_context: Any, table: Any, _size: Any, cell: Any, _value: Any) -> Any:
    """Write what `gather` reads."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        addresses = _cells(context, builder, *args[:3])
        for scalar, at in zip(elements(builder, args[3]), addresses, strict=True):
            builder.store(scalar, at)
        return context.get_dummy_value()

    return types.none(table, types.int64, cell, cell), emit


@intrinsic
def call_back(_context: Any, _address: Any, first: Any, second: Any) -> Any:
    """Call ``double f(double *, double *)`` at an address, on two rows of one lane."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(F64, [_POINTER, _POINTER]).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), args[1:])

    return types.float64(types.int64, first, second), emit


@intrinsic
def allocate(_context: Any, _size: Any) -> Any:
    """A row of zeros on the heap, for what would not fit the stack. `release` it."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(cgutils.voidptr_t, [I64, I64])
        calloc = cgutils.get_or_insert_function(builder.module, kind, "calloc")
        return builder.bitcast(builder.call(calloc, [args[0], I64(8)]), _POINTER)

    return _View(1, 1)(types.int64), emit


@intrinsic
def release(_context: Any, view: Any) -> Any:
    """Undo `allocate`."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        free = cgutils.get_or_insert_function(builder.module, kind, "free")
        builder.call(free, [builder.bitcast(args[0], cgutils.voidptr_t)])
        return context.get_dummy_value()

    return types.none(view), emit


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[start : start + size].reshape(shape)
