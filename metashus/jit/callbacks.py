"""Gives a user's Python function a C address, so that the compiled loop can call it.

The function is compiled with numba if that is possible. Otherwise the address leads back into the
Python interpreter, which is slower but works for any function. The loop is the same in both cases.
`FunctionField` creates these callbacks for potentials and CVs. The module also has the functions
that read the result of a user's function, which is a value or a pair (value, gradient).
"""

import contextlib
import ctypes
import functools
import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numba
import numpy as np
from numba.extending import overload, register_jitable

from metashus.base.errors import SimulationError
from metashus.jit.user_functions import Function, compilable, plain_function

_SIGNATURE = numba.float64(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float64))
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
#: What the user's function returns: the value, the gradient, or the pair (value, gradient).
Delivery = Literal["value", "gradient", "both"]


def is_pair(result: Any) -> bool:
    """Tell whether a function has returned (value, gradient)."""
    if not (isinstance(result, tuple | list) and len(result) == 2):
        return False
    return isinstance(result[1], tuple | list) or getattr(result[1], "ndim", 0) > 0


def value_of(result: Any) -> Any:
    """Return the value from a function's result, which is a value or a pair (value, gradient)."""
    return result[0] if is_pair(result) else result


@overload(value_of)
def _compiled_value_of(result):  # type: ignore[no-untyped-def]  # numba compares the signatures.
    """The version of `value_of` for compiled code, where the type of the result decides."""
    is_two = isinstance(result, numba.types.BaseTuple) and len(result) == 2
    if is_two and not isinstance(result[1], numba.types.Number):
        return lambda result: result[0]
    return lambda result: result


def as_array(result: Any) -> np.ndarray:
    """Return a result as a NumPy array. A torch tensor is first detached and moved to the CPU."""
    return np.asarray(result.detach().cpu() if hasattr(result, "detach") else result)


def number_in(result: Any) -> float:
    """Return the value from a function's result as a float. See `value_of`."""
    return float(as_array(value_of(result)).item())


class Callback:
    """A user's function, wrapped as the C function ``double f(double *x, double *gradient)``.

    Depending on `delivery`, the C function returns the value, fills the gradient and returns 0, or
    does both. The user's function gets a copy of x. If it raises an exception, the result is NaN,
    which stops the run.

    If `compiled` is true, numba is tried first. The compiled code is used only if it agrees with
    Python at the test points `probes`, which have shape (points, coordinates).

    Attributes
    ----------
    address
        The address of the C function.
    obstacle
        The reason why the function runs in Python. It is empty if the function was compiled.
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
                raise ValueError("compilation is turned off")
            with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
                self._pointer = _compile(function, params, self._size, delivery).ctypes
                self._check_against_python(probes)
            self.obstacle = ""
        except Exception as error:  # numba raises many kinds of error. All lead to Python.
            # Keep the first informative line of the long message, cut to fit in a warning.
            lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
            self.obstacle = (lines or [type(error).__name__])[0].strip()[:120]
            self._pointer = _PROTOTYPE(self._interpret)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at `x` as a run would get them. An error gives NaN."""
        point, gradient = x.copy(), np.zeros(self._size)
        with np.errstate(all="ignore"):
            value = self._pointer(*(np.ctypeslib.as_ctypes(array) for array in (point, gradient)))
        with contextlib.suppress(SimulationError):
            self.raise_pending()
        return value, gradient

    def _call_python(self, x: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Call the original function. Return the value, and the gradient or None."""
        result = self._call(x)
        if self._delivery == "gradient":
            return 0.0, as_array(result).ravel()
        value = number_in(result)
        return value, as_array(result[1]).ravel() if self._delivery == "both" else None

    def _check_against_python(self, probes: np.ndarray) -> None:
        """Raise ValueError if the compiled function disagrees with the original at the `probes`.

        numba does not follow Python exactly. For example, it computes 10**-n as 0 for an integer n.
        """
        for x in probes:
            try:
                with np.errstate(all="ignore"):
                    value, gradient = self._call_python(x.copy())
            except Exception:  # The probe is outside the function's domain.
                continue
            compiled_value, compiled_gradient = self(x)
            expected = [value, *(compiled_gradient if gradient is None else gradient)]
            found = [compiled_value, *compiled_gradient]
            # The tolerances allow for different rounding in numba and in NumPy.
            if not np.allclose(found, expected, rtol=1e-8, atol=1e-11, equal_nan=True):
                raise ValueError("the compiled function gives other values than Python")

    def _interpret(self, x: int, gradient: int) -> float:
        """Serve as the C function if numba is not used. The arguments are memory addresses."""
        buffer = ctypes.c_double * self._size
        try:
            value, slopes = self._call_python(np.array(buffer.from_address(x)))
            if slopes is not None:
                np.ctypeslib.as_array(buffer.from_address(gradient))[:] = slopes
            return value
        except BaseException as error:  # An exception cannot pass through compiled code.
            self._pending = self._pending or error
            return math.nan

    def raise_pending(self, context: str = "") -> None:
        """Raise the first exception that the function raised since the last call of this method.

        An ordinary exception becomes a `SimulationError` whose message starts with `context`.
        Others, such as KeyboardInterrupt, are raised as they are.
        """
        error, self._pending = self._pending, None
        if isinstance(error, Exception):
            raise SimulationError(f"{context}Your function raised {error!r}.") from error
        if error is not None:
            raise error


def _compile(function: Function, params: Mapping[str, float], size: int, delivery: Delivery) -> Any:
    """Compile `function` of `size` coordinates into the C function that `Callback` describes."""
    # The function is called with x alone, so `params` become the defaults of a compilable copy.
    plain = plain_function(function)
    others = list(inspect.signature(plain).parameters.values())[1:] if params else []
    defaults = tuple(params.get(other.name, other.default) for other in others)
    call = compilable(plain, register_jitable(error_model="numpy", boundscheck=True), defaults)

    def value(x_pointer: Any, gradient_pointer: Any) -> Any:
        # The gradient is not needed, so its memory holds the copy of x. This saves an allocation.
        x, copy = numba.carray(x_pointer, size), numba.carray(gradient_pointer, size)
        try:
            for j in range(size):
                copy[j] = x[j]
            return value_of(call(copy)) * 1.0
        except Exception:
            return math.nan

    is_paired = delivery == "both"  # numba compiles only the branches that this constant selects.

    def gradient(x_pointer: Any, gradient_pointer: Any) -> Any:
        try:
            result = call(numba.carray(x_pointer, size).copy())
            for j in range(size):
                gradient_pointer[j] = result[1][j] if is_paired else result[j]
            return result[0] * 1.0 if is_paired else 0.0
        except Exception:
            return math.nan

    chosen = value if delivery == "value" else gradient
    return numba.cfunc(_SIGNATURE, error_model="numpy", boundscheck=True)(chosen)
