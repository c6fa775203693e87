"""Reads and writes a different cell of a table in each lane, from compiled code.

The docstring of an ``@intrinsic`` describes what a call does in compiled code; see `lanes`.
"""

from typing import Any

from llvmlite import ir
from numba.core import config, types
from numba.extending import intrinsic

from metashus.jit.lanes import F64, I32, I64, assemble, elements, shuffled
from metashus.jit.memory import advance


def _cell_addresses(context: Any, builder: Any, pointer: Any, size: Any, cell: Any) -> list[Any]:
    """Emit the address of each lane's `cell` in a table with shape (lanes, size).

    If `size` is 0, all lanes share one table.
    """
    if isinstance(cell.type, ir.VectorType):
        indices = elements(builder, builder.fptosi(cell, ir.VectorType(I32, cell.type.count)))
    else:
        indices = [builder.fptosi(cell, I64)]
    addresses = []
    for k, index in enumerate(indices):
        index = builder.zext(index, I64)
        if config.BOUNDSCHECK:
            # The comparison is unsigned, so a size of 0 sets no limit.
            last = builder.sub(size, I64(1))
            with builder.if_then(builder.icmp_unsigned(">", index, last), likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("cell is off the grid",))
        addresses.append(builder.gep(advance(builder, pointer, size, k), [index], inbounds=True))
    return addresses


@intrinsic
def gather(_context: Any, table: Any, _size: Any, cell: Any) -> Any:
    """Return ``table[k, cell[k]]`` in each lane k, for a table with shape (lanes, size).

    `cell` holds whole numbers as floats. If `size` is 0, all lanes share one table.
    """

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        addresses = _cell_addresses(context, builder, *args)
        return assemble(builder, [builder.load(address) for address in addresses])

    return cell(table, types.int64, cell), emit


@intrinsic
def gather_four(_context: Any, table: Any, _size: Any, cell: Any) -> Any:
    """Return the results of `gather` for `cell` and for the three cells after it, as a tuple."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        four = ir.VectorType(F64, 4).as_pointer()
        addresses = _cell_addresses(context, builder, *args)
        # Load four cells per lane at once, concatenate the loads in pairs until one vector is left,
        # and take every fourth element of that vector for each result.
        loads = [builder.load(builder.bitcast(at, four), align=8) for at in addresses]
        while len(loads) > 1:
            mask_type = ir.VectorType(I32, 8 * cell.width // len(loads))
            order = mask_type(list(range(mask_type.count)))
            pairs = zip(loads[::2], loads[1::2], strict=True)
            loads = [builder.shuffle_vector(*pair, order) for pair in pairs]
        parts = [shuffled(builder, loads[0], range(m, 4 * len(addresses), 4)) for m in range(4)]
        return context.make_tuple(builder, sig.return_type, parts)

    return types.containers.UniTuple(cell, 4)(table, types.int64, cell), emit


@intrinsic
def scatter(_context: Any, table: Any, _size: Any, cell: Any, _value: Any) -> Any:
    """Set ``table[k, cell[k]]`` to `value` in each lane k. See `gather` for the arguments."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        addresses = _cell_addresses(context, builder, *args[:3])
        for scalar, at in zip(elements(builder, args[3]), addresses, strict=True):
            builder.store(scalar, at)
        return context.get_dummy_value()

    return types.none(table, types.int64, cell, cell), emit
