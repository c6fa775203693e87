"""A user's Python function behind a C address: compiled if numba can, or else called as it is."""

import ctypes
import functools
import hashlib
import inspect
import math
import sysconfig
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from metashus.base.errors import SimulationError

Function = Callable[..., Any]
_SIGNATURE = numba.float64(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float64))
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Callback:
    """``double f(double *x, double *g)``. It returns the value, or fills g with the gradient.

    The function gets a copy of x. If it raises, the result is NaN, which stops the run. Compiled
    code is used only if it agrees with Python at the `probes`, of shape (points, coordinates).

    Attributes
    ----------
    address
        The C address.
    obstacle
        Why numba could not compile the function. Empty if it did.
    """

    def __init__(
        self, function: Function, params: Mapping[str, float], probes: np.ndarray, vector: bool
    ):
        self._pending: BaseException | None = None
        self._call = functools.partial(function, **params)
        self._size, self._vector = probes.shape[1], vector
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                self._pointer = _compile(function, params, self._size, vector).ctypes
                self._compare(probes)
            self.obstacle = ""
        except Exception as error:  # numba fails in many ways, and all mean the same here.
            lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
            self.obstacle = (lines or [type(error).__name__])[0].strip()[:120]
            self._pointer = _PROTOTYPE(self._interpret)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def _compare(self, probes: np.ndarray) -> None:
        """Compiled code is not quite Python: there, 10**-n is 0 for an integer n."""
        for x in probes:
            try:
                with np.errstate(all="ignore"):
                    expected = np.asarray(self._call(x.copy()), dtype=float)
            except Exception:  # The probe has left the function's domain.
                continue
            point, g = x.copy(), np.empty_like(x)
            value = self._pointer(*(np.ctypeslib.as_ctypes(array) for array in (point, g)))
            if not np.allclose(g if self._vector else value, expected, 1e-8, 1e-11, equal_nan=True):
                raise ValueError("compiled, it gives other values")

    def _interpret(self, x: int, g: int) -> float:
        buffer = ctypes.c_double * self._size
        try:
            result = self._call(np.array(buffer.from_address(x)))
            if not self._vector:
                return float(result)
            np.ctypeslib.as_array(buffer.from_address(g))[:] = np.ravel(result)
            return 0.0
        except BaseException as error:  # It cannot pass through compiled code.
            self._pending = self._pending or error
            return math.nan

    def raise_pending(self, context: str = "") -> None:
        """Raise what the function raised since the last call of this, if anything."""
        error, self._pending = self._pending, None
        if isinstance(error, Exception):
            raise SimulationError(f"{context}Your function raised {error!r}.") from error
        if error is not None:
            raise error


def _compile(function: Function, params: Mapping[str, float], size: int, vector: bool) -> Any:
    call = _jitted(function, {}, params)

    def value(x_pointer: Any, g_pointer: Any) -> Any:
        x, g = numba.carray(x_pointer, size), numba.carray(g_pointer, size)
        try:
            if vector:
                result = call(x.copy())
                for j in range(size):
                    g[j] = result[j]
                return 0.0
            for j in range(size):
                g[j] = x[j]
            return call(g) * 1.0
        except Exception:
            return math.nan

    return numba.cfunc(_SIGNATURE, error_model="numpy", boundscheck=True)(value)


def _own_function(value: Any) -> types.FunctionType | None:
    """Return the Python function behind `value`, unless it belongs to an installed library."""
    function = getattr(value, "py_func", value) if numba.extending.is_jitted(value) else value
    if not isinstance(function, types.FunctionType):
        return None
    installed = function.__code__.co_filename.startswith(_LIBRARIES)
    return None if installed else function


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _jitted(value: Any, seen: dict[int, Any], params: Mapping[str, float] | None = None) -> Any:
    """Return a fresh compilable copy of a function, whose own helpers are such copies too."""
    function = _own_function(value) if params is None else getattr(value, "py_func", value)
    if function is None:
        return value
    if not isinstance(function, types.FunctionType):
        raise TypeError(f"a {type(value).__name__} is not a plain function")
    if id(function) in seen:
        if seen[id(function)] is None:
            raise TypeError(f"{function.__name__} calls itself")
        return seen[id(function)]
    seen[id(function)] = None
    scope = dict(function.__globals__)
    scope |= {
        name: _jitted(scope[name], seen) for name in _names(function.__code__) if name in scope
    }
    cells = tuple(
        types.CellType(_jitted(c.cell_contents, seen)) for c in function.__closure__ or ()
    )
    defaults = function.__defaults__
    if params:
        others = list(inspect.signature(function).parameters.values())[1:]
        defaults = tuple(params.get(other.name, other.default) for other in others)
    copy = types.FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    seen[id(function)] = register_jitable(error_model="numpy", boundscheck=True)(copy)
    return copy


def fingerprint(function: Function) -> bytes:
    """Return a hash of all that compiling `function` would freeze: its code and what it reads."""
    digest, seen = hashlib.sha256(), set()

    def visit(value: Any, names: list[str], top: bool = False) -> None:
        own = getattr(value, "py_func", value) if top else _own_function(value)
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype)).encode() + value.tobytes())
        elif isinstance(value, tuple):
            for item in value:
                visit(item, names)
        elif isinstance(value, int | float | complex | str | np.generic):
            digest.update(repr(value).encode())
        elif id(value) not in seen:
            seen.add(id(value))
            digest.update(repr(id(value)).encode())
            if isinstance(own, types.FunctionType):
                names = list(_names(own.__code__))
                digest.update(repr(hash(own.__code__)).encode())
                cells = tuple(cell.cell_contents for cell in own.__closure__ or ())
                visit((own.__defaults__, cells, tuple(map(own.__globals__.get, names))), names)
            elif isinstance(value, types.ModuleType):
                visit(tuple(map(vars(value).get, names)), names)
                seen.remove(id(value))

    visit(function, [], top=True)
    return digest.digest()
