"""Memory for compiled code: rows on the heap, and NumPy arrays that suit vector loads.

The docstring of an ``@intrinsic`` describes what a call does in compiled code; see `lanes`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from metashus.jit.lanes import I64, call_external
from metashus.jit.memory import CACHE_LINE, POINTER, View


@intrinsic
def allocate(_context: Any, _size: Any) -> Any:
    """Return a one-lane row of zeros on the heap, for data that is too large for the stack.

    The caller must free the row with `release`.
    """

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        memory = call_external(builder, cgutils.voidptr_t, "calloc", [args[0], I64(8)])
        return builder.bitcast(memory, POINTER)

    return View(1, 1)(types.int64), emit


@intrinsic
def release(_context: Any, view: Any) -> Any:
    """Free a row that `allocate` returned."""

    def emit(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        call_external(builder, ir.VoidType(), "free", [builder.bitcast(args[0], cgutils.voidptr_t)])
        return context.get_dummy_value()

    return types.none(view), emit


@intrinsic
def workspace(_context: Any, like: Any, memory: Any) -> Any:
    """Return a row with as many lanes as the view `like`, from the first cache line in `memory`."""

    def emit(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        address = builder.add(builder.ptrtoint(args[1], I64), I64(CACHE_LINE - 1))
        return builder.inttoptr(builder.and_(address, I64(-CACHE_LINE)), POINTER)

    return View(like.width, like.width)(like, memory), emit


def workspace_memory(size: int, width: int) -> np.ndarray:
    """Return enough memory for a `workspace` of `size` values with `width` lanes."""
    return np.zeros(size * width + CACHE_LINE // 8)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return an array of zeros that starts on a cache line, so that vector loads are aligned."""
    size = int(np.prod(shape))
    padded = np.zeros(size + 8)
    start = -padded.ctypes.data % CACHE_LINE // 8
    return padded[start : start + size].reshape(shape)
