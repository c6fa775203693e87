"""Access to float64 arrays from compiled code, for one replica or for a SIMD vector of replicas.

The whole state of a run is kept in plain NumPy arrays, which are easy to save and restore. Compiled
code reads and writes them through views. A view is a bare pointer whose numba type describes the
memory, so it costs nothing at run time. A row is a view that is indexed by number, and a record is
a view with the named fields of a `Layout`. The module `cells` accesses a different cell of a table
in each lane, and `allocation` provides memory.

State is stored with the lanes (the replicas) on the last axis, in an array of shape (fields,
width). Reading ``point.energy`` or ``point.x[j]`` therefore loads that value for all lanes at once.
The docstring of an ``@intrinsic`` describes what a call does in compiled code; see `lanes`.
"""

import hashlib
import keyword
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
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
from metashus.jit.lanes import ELEMENTS, F64, I64, shaped

#: In compiled code: a record, whose attributes are the fields of a `Layout`.
Struct = Any
#: In compiled code: a row of consecutive values, which are read and written by index.
Row = Any
POINTER = F64.as_pointer()
#: The size in bytes of a cache line on x86 processors, and of an AVX-512 register.
CACHE_LINE = 64
#: `copy_row` pays from this length on. Before that, its wide loads wait too long for recent stores.
LONG_ROW = 16


class Layout(types.Opaque):
    """The named fields of a record. A field is one number, a row of numbers, or another layout.

    ``Layout("energy", x=2)`` and ``Layout(energy=None, x=2)`` both have the number ``energy`` and
    the row ``x`` of length 2.

    Attributes
    ----------
    fields
        For each name, the offset of the field and its kind: None, a length or a layout.
    size
        The number of doubles in one lane of a record.
    source
        The Python code that creates this layout, for generated modules.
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
        """Return a NumPy view of a field such as ``"here.x"``. `array` has the fields first."""
        name, _, rest = path.partition(".")
        start, kind = self.fields[name]
        if kind is None:
            return array[start, ...]
        if isinstance(kind, Layout):
            part = array[start : start + kind.size]
            return kind.view(part, rest) if rest else part
        return array[start : start + kind]


def pack(values: Mapping[str, Any]) -> tuple[Layout, np.ndarray]:
    """Flatten nested dictionaries of numbers and rows. Return their layout and the 1-D array."""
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
    """A layout is its own numba type, so its fields are known at compile time."""
    return layout


register_model(Layout)(models.OpaqueModel)


class View(types.Type):
    """The numba type of a row, or of a record if it has a `layout`.

    Each value has `width` lanes, and consecutive values start `stride` numbers apart. The numbers
    are doubles, except in the views of the module `single`.
    """

    def __init__(
        self, width: int, stride: int, layout: Layout | None = None, number: Any = types.float64
    ) -> None:
        self.width, self.stride, self.layout, self.number = width, stride, layout, number
        super().__init__(f"View{width}by{stride}of{layout}in{number}")

    def changed(self, **changes: Any) -> "View":
        """Return the type that differs from this one only in the given arguments."""
        same = {name: getattr(self, name) for name in ("width", "stride", "layout", "number")}
        return View(**same | changes)

    @property
    def real(self) -> Any:
        """The numba type of one value: a float or a vector of floats."""
        return shaped(self.number, self.width)

    def field(self, name: str) -> Any:
        """Return the numba type of a field of the record: a value, or another view."""
        assert self.layout is not None
        kind = self.layout.fields[name][1]
        if kind is None:
            return self.real
        return self.changed(layout=kind if isinstance(kind, Layout) else None)


@register_model(View)
class _ViewModel(models.PrimitiveModel):
    """Tells numba to represent a view as a pointer to its numbers."""

    def __init__(self, manager: Any, view: View) -> None:
        super().__init__(manager, view, ELEMENTS[view.number].as_pointer())


def advance(builder: Any, pointer: Any, count: Any, stride: int) -> Any:
    """Emit the address that lies `count` times `stride` numbers after `pointer`."""
    return builder.gep(pointer, [builder.mul(count, I64(stride))], inbounds=True)


def _value_pointer(builder: Any, view: View, pointer: Any, index: Any) -> Any:
    """Emit a pointer to value number `index` of a view, typed to load or store all its lanes."""
    pointer = advance(builder, pointer, index, view.stride)
    if view.real == view.number:
        return pointer
    return builder.bitcast(pointer, ir.VectorType(ELEMENTS[view.number], view.width).as_pointer())


def _load(builder: Any, view: View, pointer: Any, index: Any) -> Any:
    """Emit the reading of value number `index` of a view."""
    pointer = _value_pointer(builder, view, pointer, index)
    return builder.load(pointer, align=view.number.bitwidth // 8)


def _store(builder: Any, view: View, pointer: Any, index: Any, value: Any) -> None:
    """Emit the writing of value number `index` of a view."""
    pointer = _value_pointer(builder, view, pointer, index)
    builder.store(value, pointer, align=view.number.bitwidth // 8)


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba the type of ``record.name``."""

    key = View

    def generic_resolve(self, view: View, name: str) -> Any:
        return view.field(name) if view.layout is not None and name in view.layout.fields else None


@lower_getattr_generic(View)
def _get_field(_context: Any, builder: Any, view: Any, pointer: Any, name: str) -> Any:
    """Emit ``record.name``, which is a value or a view of a row or of an inner record."""
    offset = I64(view.layout.fields[name][0])
    if isinstance(view.field(name), View):
        return advance(builder, pointer, offset, view.stride)
    return _load(builder, view, pointer, offset)


@lower_setattr_generic(View)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    """Emit ``record.name = value``."""
    view = sig.args[0]
    value = context.cast(builder, args[1], sig.args[1], view.real)
    _store(builder, view, args[0], I64(view.layout.fields[name][0]), value)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    """Tells numba the type of ``row[index]``."""

    def generic(self, args: Any, _keywords: Any) -> Any:
        return signature(args[0].real, args[0], types.int64) if isinstance(args[0], View) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    """Tells numba the types in ``row[index] = value``."""

    def generic(self, args: Any, _keywords: Any) -> Any:
        if not isinstance(args[0], View):
            return None
        return signature(types.none, args[0], types.int64, args[0].real)


@lower_builtin(operator.getitem, View, types.int64)
def _get_item(_context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _load(builder, sig.args[0], *args)


@lower_builtin(operator.setitem, View, types.int64, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    _store(builder, sig.args[0], *args)
    return context.get_dummy_value()


def _same_pointer(_context: Any, _builder: Any, _sig: Any, args: Any) -> Any:
    """The emitter of the intrinsics that change only the type of a view."""
    return args[0]


def _advancing_by(stride: int) -> Any:
    """Return an emitter that advances a view by its second argument times `stride` numbers."""
    return lambda _context, builder, _sig, args: advance(builder, args[0], args[1], stride)


@intrinsic(prefer_literal=True)
def row(_context: Any, array: Any, width: Any) -> Any:
    """View a C-contiguous array as a row. The last axis of the array holds `width` lanes."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return View(width.literal_value, width.literal_value)(array, width), emit


@intrinsic
def bind(_context: Any, view: Any, layout: Any) -> Any:
    """View the memory that starts at `view` as a record with this `layout`."""
    return view.changed(layout=layout)(view, layout), _same_pointer


@intrinsic
def flat(_context: Any, view: Any) -> Any:
    """View a record as the row of all its values."""
    return view.changed(layout=None)(view), _same_pointer


@intrinsic
def nth(_context: Any, view: Any, _index: Any) -> Any:
    """Return the view that starts `index` values later in a row, or `index` records later."""
    size = 1 if view.layout is None else view.layout.size
    return view(view, types.int64), _advancing_by(size * view.stride)


@intrinsic
def lane(_context: Any, view: Any, _index: Any) -> Any:
    """Return the view of only the lane `index`."""
    return view.changed(width=1)(view, types.int64), _advancing_by(1)


@intrinsic(prefer_literal=True)
def widen(_context: Any, view: Any, width: Any) -> Any:
    """Return a view in which value i is the vector of the `width` doubles that start at value i.

    With this, the lanes hold consecutive values of one replica.
    """
    return view.changed(width=width.literal_value)(view, width), _same_pointer


@intrinsic(prefer_literal=True)
def scratch(_context: Any, like: Any, size: Any) -> Any:
    """Return an uninitialised row on the stack, with as many lanes as the view `like`.

    `size` is the number of values, and must be a compile-time constant.
    """

    def emit(_context: Any, builder: Any, _sig: Any, _args: Any) -> Any:
        pointer = cgutils.alloca_once(builder, F64, size=size.literal_value * like.width)
        pointer.align = CACHE_LINE
        return pointer

    return View(like.width, like.width)(like, size), emit


@intrinsic
def length(_context: Any, view: Any) -> Any:
    """Return the number of doubles in one lane of a record."""
    return types.int64(view), lambda *_: I64(view.layout.size)


@intrinsic
def lane_count(_context: Any, view: Any) -> Any:
    """Return the number of lanes of a view, as a compile-time constant."""
    return types.scalars.IntegerLiteral(view.width)(view), lambda *_: I64(view.width)


@intrinsic
def call_back(_context: Any, _address: Any, first: Any, second: Any) -> Any:
    """Call the C function ``double f(double *, double *)`` at an address, on two one-lane rows."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(F64, [POINTER, POINTER]).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), args[1:])

    return types.float64(types.int64, first, second), emit


@intrinsic
def copy_row(_context: Any, target: Any, origin: Any, _size: Any) -> Any:
    """Copy `size` doubles between one-lane rows or C pointers, which must not overlap.

    A loop of constant length would be unrolled, and would then copy one number at a time.
    """

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        cgutils.raw_memcpy(builder, args[0], args[1], args[2], 8, align=8)
        return context.get_dummy_value()

    return types.none(target, origin, types.int64), emit
