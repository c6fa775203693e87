"""A user's Python function behind a C address: compiled if numba can, or else called as it is."""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import math
import types
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numba
import numpy as np
from numba.extending import overload, register_jitable

from metashus.base.errors import SimulationError
from metashus.jit.user_functions import compilable, names_in, users_function

Function = Callable[..., Any]
_SIGNATURE = numba.float64(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float64))
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
#: What a callback delivers: the value, the gradient, or both from a function that returns the two.
Delivery = Literal["value", "gradient", "both"]


def is_pair(result: Any) -> bool:
    """Tell whether a function has returned (value, gradient)."""
    if not (isinstance(result, tuple | list) and len(result) == 2):
        return False
    return isinstance(result[1], tuple | list) or getattr(result[1], "ndim", 0) > 0


def value_of(result: Any) -> Any:
    """Return the value in what a function returned, with or without its gradient."""
    return result[0] if is_pair(result) else result


@overload(value_of)
def _compiled_value_of(result):  # type: ignore[no-untyped-def]  # numba compares the signatures.
    is_two = isinstance(result, numba.types.BaseTuple) and len(result) == 2
    if is_two and not isinstance(result[1], numba.types.Number):
        return lambda result: result[0]
    return lambda result: result


def as_array(result: Any) -> np.ndarray:
    """Return a result as an array. A torch tensor must first leave its graph and its device."""
    return np.asarray(result.detach().cpu() if hasattr(result, "detach") else result)


def number_in(result: Any) -> float:
    """Return `value_of` a result as a float."""
    return float(as_array(value_of(result)).item())


class Callback:
    """``double f(double *x, double *gradient)``. It returns the value, fills the gradient, or both.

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
        self,
        function: Function,
        params: Mapping[str, float],
        probes: np.ndarray,
        delivery: Delivery,
        compiled: bool = True,
    ):
        self._pending: BaseException | None = None
        self._call = functools.partial(function, **params)
        self._size, self._delivery = probes.shape[1], delivery
        try:
            if not compiled:
                raise ValueError("it is not to be compiled")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                self._pointer = _compile(function, params, self._size, delivery).ctypes
                self._compare(probes)
            self.obstacle = ""
        except Exception as error:  # numba fails in many ways, and all mean the same here.
            lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
            self.obstacle = (lines or [type(error).__name__])[0].strip()[:120]
            self._pointer = _PROTOTYPE(self._interpret)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient as a run gets them. An error gives a value of NaN."""
        point, gradient = x.copy(), np.zeros(self._size)
        with np.errstate(all="ignore"):
            value = self._pointer(*(np.ctypeslib.as_ctypes(array) for array in (point, gradient)))
        with contextlib.suppress(SimulationError):
            self.raise_pending()
        return value, gradient

    def _in_python(self, x: np.ndarray) -> tuple[float, np.ndarray | None]:
        result = self._call(x)
        if self._delivery == "gradient":
            return 0.0, as_array(result).ravel()
        value = number_in(result)
        return value, as_array(result[1]).ravel() if self._delivery == "both" else None

    def _compare(self, probes: np.ndarray) -> None:
        """Compiled code is not quite Python: there, 10**-n is 0 for an integer n."""
        for x in probes:
            try:
                with np.errstate(all="ignore"):
                    expected = self._in_python(x.copy())
            except Exception:  # The probe has left the function's domain.
                continue
            value, gradient = self(x)
            theirs = [expected[0], *(gradient if expected[1] is None else expected[1])]
            if not np.allclose([value, *gradient], theirs, 1e-8, 1e-11, equal_nan=True):
                raise ValueError("compiled, it gives other values")

    def _interpret(self, x: int, gradient: int) -> float:
        buffer = ctypes.c_double * self._size
        try:
            value, slopes = self._in_python(np.array(buffer.from_address(x)))
            if slopes is not None:
                np.ctypeslib.as_array(buffer.from_address(gradient))[:] = slopes
            return value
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


def _compile(function: Function, params: Mapping[str, float], size: int, delivery: Delivery) -> Any:
    call = _jitted(function, params)

    def value(x_pointer: Any, gradient_pointer: Any) -> Any:
        x, copy = numba.carray(x_pointer, size), numba.carray(gradient_pointer, size)
        try:
            for j in range(size):
                copy[j] = x[j]
            return value_of(call(copy)) * 1.0
        except Exception:
            return math.nan

    def gradient(x_pointer: Any, gradient_pointer: Any) -> Any:
        try:
            slopes = call(numba.carray(x_pointer, size).copy())
            for j in range(size):
                gradient_pointer[j] = slopes[j]
            return 0.0
        except Exception:
            return math.nan

    def both(x_pointer: Any, gradient_pointer: Any) -> Any:
        try:
            result, slopes = call(numba.carray(x_pointer, size).copy())
            for j in range(size):
                gradient_pointer[j] = slopes[j]
            return result * 1.0
        except Exception:
            return math.nan

    chosen = {"value": value, "gradient": gradient, "both": both}[delivery]
    return numba.cfunc(_SIGNATURE, error_model="numpy", boundscheck=True)(chosen)


def _jitted(function: Function, params: Mapping[str, float]) -> Any:
    """Return a compilable copy of a function, with `params` as its defaults."""
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, types.FunctionType):
        raise TypeError(f"a {type(function).__name__} is not a plain function")
    others = list(inspect.signature(plain).parameters.values())[1:] if params else []
    defaults = tuple(params.get(other.name, other.default) for other in others)
    return compilable(plain, register_jitable(error_model="numpy", boundscheck=True), defaults)


def fingerprint(function: Function) -> bytes:
    """Return a hash of all that compiling `function` would freeze: its code and what it reads."""
    digest, seen = hashlib.sha256(), set()

    def visit(value: Any, names: list[str], top: bool = False) -> None:
        own = getattr(value, "py_func", value) if top else users_function(value)
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype)).encode() + value.tobytes())
        elif isinstance(value, tuple):
            for item in value:
                visit(item, names)
        elif isinstance(value, int | float | complex | str | np.generic):
            digest.update(f"{value!r},".encode())
        elif id(value) not in seen:
            seen.add(id(value))
            digest.update(repr(id(value)).encode())
            if isinstance(own, types.FunctionType):
                names = list(names_in(own.__code__))
                digest.update(repr(hash(own.__code__)).encode())
                cells = tuple(cell.cell_contents for cell in own.__closure__ or ())
                visit((own.__defaults__, cells, tuple(map(own.__globals__.get, names))), names)
            elif isinstance(value, types.ModuleType):
                visit(tuple(map(vars(value).get, names)), names)
                seen.remove(id(value))

    visit(function, [], top=True)
    return digest.digest()
