"""Gives a user's Python function a C address, so that the compiled loop can call it.

The function is compiled with numba if that is possible. Otherwise the address leads back into the
Python interpreter, which is slower but works for any function. The loop is the same in both cases.
`Callback` serves potentials and CVs, and `ProposalCallback` a Monte Carlo move. The module also has
the functions that read the result of a user's function, which is a value or a pair (value,
gradient).

All callbacks of a process share the compiled code. A function is therefore compiled again only if
it, or a value that it reads, has changed.
"""

import contextlib
import ctypes
import inspect
import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numba
import numpy as np
from numba.extending import overload, register_jitable

from metashus.base.errors import SimulationError
from metashus.jit.memory import LONG_ROW, copy_row
from metashus.jit.user_functions import Function, compilable, fingerprint, plain_function

_SIGNATURE = numba.float64(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float64))
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
#: What the user's function returns: the value, the gradient, or the pair (value, gradient).
Delivery = Literal["value", "gradient", "both"]
#: As in Python, an index outside an array raises an error. As in NumPy, a division by 0 does not.
_OPTIONS = {"error_model": "numpy", "boundscheck": True}
#: The compilable copy of each user's function, by its fingerprint.
_COPIES: dict[str, Function] = {}
#: Each C function that has been compiled, or the reason why it could not be.
_COMPILED: dict[tuple[Any, ...], Any] = {}
_lock = threading.Lock()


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


def is_number(result: Any) -> bool:
    """Tell whether a result is one real number. True and False do not count."""
    return getattr(result, "shape", ()) == () and (
        not isinstance(result, tuple | list) and as_array(result).dtype.kind in "iuf"
    )


def number_in(result: Any) -> float:
    """Return the value from a function's result as a float. See `value_of`."""
    return float(as_array(value_of(result)).item())


def _first_line(error: Exception) -> str:
    """Return the first informative line of numba's long message, cut to fit in a warning."""
    lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
    return (lines or [type(error).__name__])[0].strip()[:120]


def _compile(function: Function, wrap: Callable[..., Function], *settings: Any) -> Any:
    """Return the C function ``wrap(function, *settings)``, or raise the reason why there is none.

    A failure is remembered too, because it takes as long as a compilation.
    """
    plain = plain_function(function)
    key = (fingerprint(plain, by_id=True), wrap, fingerprint(settings, by_id=True))
    with _lock, warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
        if key not in _COMPILED:
            try:
                call = compilable(plain, register_jitable(**_OPTIONS), _COPIES)
                _COMPILED[key] = numba.cfunc(_SIGNATURE, **_OPTIONS)(wrap(call, *settings))
            except Exception as error:  # numba raises many kinds of error.
                _COMPILED[key] = _first_line(error)
    if isinstance(_COMPILED[key], str):
        raise ValueError(_COMPILED[key])
    return _COMPILED[key].ctypes


def _require_agreement(found: Any, expected: Any) -> None:
    """Raise ValueError if compiled code has `found` other numbers than Python.

    numba does not follow Python exactly. For example, it computes 10**-n as 0 for an integer n.
    """
    # The tolerances allow for different rounding in numba and in NumPy.
    if not np.allclose(found, expected, rtol=1e-8, atol=1e-11, equal_nan=True):
        raise ValueError("the compiled function gives other values than Python")


def _array_at(address: int, size: int) -> np.ndarray:
    """Return a view of `size` doubles at a memory address."""
    return np.asarray((ctypes.c_double * size).from_address(address))


class _CFunction(ABC):
    """A user's function, wrapped as the C function ``double f(double *, double *)``.

    If the user's function raises an exception, the result is NaN, which stops the run. Compiled
    code is used only if it agrees with Python at the test points `probes`.

    Attributes
    ----------
    address
        The address of the C function.
    obstacle
        The reason why the function runs in Python. It is empty if the function was compiled.
    """

    def __init__(self, probes: Any) -> None:
        self._pending: BaseException | None = None
        try:
            self._pointer = self._compile()
            self._check_against_python(probes)
            self.obstacle = ""
        except Exception as error:  # Whatever went wrong, the function can run in Python.
            self.obstacle = _first_line(error)
            self._pointer = _PROTOTYPE(self._interpret_safely)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    @abstractmethod
    def _compile(self) -> Any:
        """Return the compiled C function."""

    @abstractmethod
    def _check_against_python(self, probes: Any) -> None:
        """Raise ValueError if the compiled function disagrees with the original at the `probes`."""

    @abstractmethod
    def _interpret(self, first: int, second: int) -> float:
        """Serve as the C function if numba is not used. The arguments are memory addresses."""

    def _interpret_safely(self, first: int, second: int) -> float:
        try:
            return self._interpret(first, second)
        except BaseException as error:  # An exception cannot pass through compiled code.
            self._pending = self._pending or error
            return math.nan

    def _call_c(self, first: np.ndarray, second: np.ndarray) -> float:
        """Call the C function as a run would. An error gives NaN."""
        pointers = (a.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for a in (first, second))
        with np.errstate(all="ignore"):
            value = self._pointer(*pointers)
        with contextlib.suppress(SimulationError):
            self.raise_pending()
        return value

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


class Callback(_CFunction):
    """``function(x, **params)`` as the C function ``double f(double *x, double *gradient)``.

    Depending on `delivery`, the C function returns the value, fills the gradient and returns 0, or
    does both. The user's function gets a copy of x. numba is tried only if `compiled` is true. The
    `probes` have shape (points, coordinates).
    """

    def __init__(
        self,
        function: Function,
        params: Mapping[str, Any],
        probes: np.ndarray,
        delivery: Delivery,
        compiled: bool = True,
    ):
        self._function, self._params, self._compiled = function, params, compiled
        self._size, self._delivery = probes.shape[1], delivery
        super().__init__(probes)

    def _compile(self) -> Any:
        if not self._compiled:
            raise ValueError("compilation is turned off")
        others: tuple[Any, ...] = ()
        if self._params:  # numba takes them by position, with the defaults of those left out.
            bound = inspect.signature(plain_function(self._function)).bind(None, **self._params)
            bound.apply_defaults()
            others = tuple(bound.arguments.values())[1:]
        return _compile(self._function, _wrap_field, others, self._size, self._delivery)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at `x` as a run would get them. An error gives NaN."""
        gradient = np.zeros(self._size)
        return self._call_c(x.copy(), gradient), gradient

    def _call_python(self, x: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Call the original function. Return the value, and the gradient or None."""
        result = self._function(x, **self._params)
        if self._delivery == "gradient":
            return 0.0, as_array(result).ravel()
        value = number_in(result)
        return value, as_array(result[1]).ravel() if self._delivery == "both" else None

    def _check_against_python(self, probes: np.ndarray) -> None:
        for x in probes:
            try:
                with np.errstate(all="ignore"):
                    value, gradient = self._call_python(x.copy())
            except Exception:  # The probe is outside the function's domain.
                continue
            compiled_value, compiled_gradient = self(x)
            expected = [value, *(compiled_gradient if gradient is None else gradient)]
            _require_agreement([compiled_value, *compiled_gradient], expected)

    def _interpret(self, x: int, gradient: int) -> float:
        value, slopes = self._call_python(_array_at(x, self._size).copy())
        if slopes is not None:
            _array_at(gradient, self._size)[:] = slopes
        return value


def _wrap_field(
    function: Function, others: tuple[Any, ...], size: int, delivery: Delivery
) -> Function:
    """Return the function to compile for a `Callback`. `others` follow x as arguments."""

    def with_others(x: Any) -> Any:  # numba cannot unpack arguments inside a try block.
        return function(x, *others)

    call = register_jitable(**_OPTIONS)(with_others) if others else function

    def value(x_pointer: Any, gradient_pointer: Any) -> Any:
        # The gradient is not needed, so its memory holds the copy of x. This saves an allocation.
        copy = numba.carray(gradient_pointer, size)
        if size >= LONG_ROW:
            copy_row(gradient_pointer, x_pointer, size)
        else:
            for j in range(size):
                gradient_pointer[j] = x_pointer[j]
        try:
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

    return value if delivery == "value" else gradient


class ProposalCallback(_CFunction):
    """``propose(x, random)`` as the C function ``double f(double *x, double *random)``.

    It changes x in place, and returns a number. Each of the `probes` is a pair (x, random).
    """

    def __init__(self, propose: Function, probes: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._propose = propose
        self._size, self._count = map(len, probes[0])
        super().__init__(probes)

    def _compile(self) -> Any:
        return _compile(self._propose, _wrap_proposal, self._size, self._count)

    def _check_against_python(self, probes: list[tuple[np.ndarray, np.ndarray]]) -> None:
        for x, random in probes:
            expected, found = x.copy(), x.copy()
            with np.errstate(all="ignore"):
                log_ratio = self._propose(expected, random.copy())
            _require_agreement([self._call_c(found, random.copy()), *found], [log_ratio, *expected])

    def _interpret(self, x: int, random: int) -> float:
        # The function gets copies, because it might keep its arguments after the call.
        point = _array_at(x, self._size)
        moved = point.copy()
        log_ratio = self._propose(moved, _array_at(random, self._count).copy())
        point[:] = moved
        return float(log_ratio) if is_number(log_ratio) else math.nan


def _wrap_proposal(call: Function, size: int, count: int) -> Function:
    """Return the function to compile for a `ProposalCallback`."""

    def propose(x_pointer: Any, random_pointer: Any) -> Any:
        try:
            return call(numba.carray(x_pointer, size), numba.carray(random_pointer, count)) * 1.0
        except Exception:
            return math.nan

    return propose
