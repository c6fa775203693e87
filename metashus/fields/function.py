"""`FunctionField`, a potential or a CV that the user gives as a Python function.

The compiled loop calls the function through a `Callback`. Mistakes in such functions are common, so
the field checks before a run that the results have the right shape and that a given gradient agrees
with finite differences. If there is no gradient, the field computes one by central differences.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.fields.field import ARGUMENTS, Field
from metashus.fields.gradient_check import COARSE_STEP, FINE_STEP, Differences
from metashus.fields.space import Space
from metashus.fields.torch_functions import TorchFunction, for_numpy, value_only
from metashus.jit.callbacks import Callback, Delivery, as_array, is_pair, value_of
from metashus.jit.lanes import Real, fabs, floor, inline
from metashus.jit.memory import Row, call_back
from metashus.jit.source import Source
from metashus.jit.user_functions import Function, fingerprint


@inline
def central_differences(
    address: int, x: Row, gradient: Row, spare: Row, size: int, period: Real, step: Real
) -> None:
    """Fill `gradient` with (f(x + h) − f(x − h))/2h for the callback f at `address`.

    For each of the `size` coordinates, h is ``step * (1 + |x|)``. If `period` is above 0,
    differences of f are taken modulo the period. `spare` is a row that the callback may overwrite.
    """
    for j in range(size):
        centre = x[j]
        h = step * (1.0 + fabs(centre))
        x[j] = centre + h
        change = call_back(address, x, spare)
        x[j] = centre - h
        change -= call_back(address, x, spare)
        x[j] = centre
        if period > 0.0:
            change -= period * floor(change / period + 0.5)
        gradient[j] = change / (2.0 * h)


def _probes_near(point: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """Return three test points at different distances from `point`, shape (3, coordinates).

    The point itself is a poor test, because it is often a minimum or a point of symmetry, where
    even a wrong gradient is zero. The distances are small so that the points usually stay in the
    function's domain.
    """
    offsets = np.random.default_rng(0).normal(size=(3, point.size))
    return point + scale * offsets * np.array([[1e-3], [1e-2], [3e-2]])


def name_of(function: Any) -> str:
    """Return the name of a function or of a callable object, for a message."""
    return getattr(function, "__name__", type(function).__name__)


class FunctionField(Field):
    """The field of ``function(x, **params)``, where x is the 1-D array of the coordinates.

    Parameters
    ----------
    function
        Returns the value, or the pair (value, gradient). `prepare` detects which. With a pair, a
        step needs only one call. It may be a PyTorch function or module.
    gradient
        Takes the same arguments and returns the gradient. It may be None.
    period
        The period of the value, as for an angle, or 0 if it has none.
    trusted
        If true, the gradient is not checked, and there are no warnings about speed.
    paired
        If true, `gradient` returns the pair (value, gradient).
    compiled
        If false, numba is not tried and the function runs in Python.

    Attributes
    ----------
    step
        The relative step of the central differences, which `prepare` chooses.
    """

    vectorises = False

    def __init__(
        self,
        function: Function,
        gradient: Function | None,
        space: Space,
        params: Mapping[str, Any],
        period: float = 0.0,
        trusted: bool = False,
        paired: bool = False,
        compiled: bool = True,
    ) -> None:
        self.space, self._function, self._gradient = space, function, gradient
        self._params, self._period, self._trusted = dict(params), period, trusted
        self._paired, self._compiled = paired, compiled
        # A function that is known to give a pair is the package's own, and takes arrays.
        self._takes_arrays = paired
        self.step = FINE_STEP
        # Each callback, with the fingerprint that its function had when the callback was made.
        self._callbacks: dict[Delivery, tuple[str, Callback]] = {}
        # Until `prepare` gives a start, the probes lie around the origin, up to about 1 away.
        self._probes = _probes_near(np.zeros(space.size), 30)
        self._start = np.empty((0, space.size))
        self.origin = f" ({name_of(function)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_callbacks": {}}

    def _adapt_to_arrays(self, point: np.ndarray) -> None:
        """Wrap the functions if they are written for PyTorch. They are tried once, at `point`."""
        if self._takes_arrays:
            return
        self._function = function = for_numpy(self._function, point, self._params)
        if self._gradient is not None:
            self._gradient = for_numpy(self._gradient, point, self._params, is_gradient=True)
        elif isinstance(function, TorchFunction) and function.differentiates:
            self._gradient, self._paired = function, True
        self._compiled &= not isinstance(function, TorchFunction)
        self._takes_arrays = True

    def _callback(self, delivery: Delivery) -> Callback:
        """Return a callback, compiled again if the function or a value that it reads changed."""
        function = value_only(self._function) if delivery == "value" else self._gradient
        assert function is not None
        known, callback = self._callbacks.get(delivery, ("", None))
        # A function that runs in Python always sees the current values, so it needs no update.
        if callback is None or (not callback.obstacle and known != fingerprint(function, True)):
            # A function of a lattice may be defined at the start, and at none of the probes.
            points = np.vstack([self._start, self._probes])
            callback = Callback(function, self._params, points, delivery, self._compiled)
            known = "" if callback.obstacle else fingerprint(function, by_id=True)
            self._callbacks[delivery] = (known, callback)
        return callback

    def _callbacks_for(self, gradient: bool) -> list[Callback]:
        """Return the callbacks for the value and, if asked for, for the user's gradient."""
        self._adapt_to_arrays(self._probes[0])
        if not gradient or self._gradient is None:
            return [self._callback("value")]
        if self._paired:
            return [self._callback("both")]
        return [self._callback("value"), self._callback("gradient")]

    @property
    def is_interpreted(self) -> bool:
        """Whether the function runs in the Python interpreter, because it was not compiled."""
        return bool(self._callbacks_for(False)[0].obstacle)

    def evaluate(self, points: np.ndarray, gradient: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if len(points):
            self._adapt_to_arrays(np.array(points[0], dtype=float))
        return super().evaluate(points, gradient)

    def emit(self, source: Source, gradient: bool) -> str:
        callbacks = self._callbacks_for(gradient)
        source.callbacks += callbacks
        start = source.store([self._period, self.step, *(c.address for c in callbacks)])
        address = f"int(numbers[{start + 2}])"
        lines = [f"value = call_back({address}, x, gradient)"]
        if len(callbacks) == 2:
            # The gradient callback returns 0, or NaN after an error, which must stop the run.
            lines.append(f"value += call_back(int(numbers[{start + 3}]), x, gradient)")
        elif gradient and self._gradient is None:
            size, differences = self.space.size, source.use(central_differences)
            spare = f"scratch(gradient, {size})"
            settings = f"numbers[{start}], numbers[{start + 1}]"
            lines.append(f"{differences}({address}, x, gradient, {spare}, {size}, {settings})")
        return source.define(ARGUMENTS, [*lines, "return value"])

    def check_results(self, role: str, start: np.ndarray) -> bool:
        """Call the functions at `start`, and refuse results of the wrong shape.

        Return whether the user gave a gradient, either separately or in a pair with the value.
        """
        self._adapt_to_arrays(start)
        if self._try_call(self._function, role, start, ()) and self._gradient is None:
            self._gradient = self._function
        if self._gradient is not None and not self._trusted:
            shape = (self.space.size,)
            self._paired = self._try_call(self._gradient, f"the gradient of {role}", start, shape)
        return self._gradient is not None

    def prepare(self, role: str, start: np.ndarray, gradient: bool) -> None:
        has_gradient = self.check_results(role, start)
        self._start, self._probes = start[None], _probes_near(start)
        if self._trusted:
            return
        if has_gradient:
            self._check_gradient(role)
        elif gradient:
            self._choose_step(role)
        causes = [c.obstacle for c in self._callbacks_for(gradient) if c.obstacle]
        if causes and self._compiled:
            warn(
                f"numba cannot compile {role}, so it runs in Python, which is slower ({causes[0]})."
            )

    def explain_failure(self, point: np.ndarray) -> str:
        try:
            with np.errstate(all="ignore"):
                self._function(point.copy(), **self._params)
        except Exception as error:
            return f" (it raised {error!r})"
        return ""

    def _try_call(
        self, function: Function, role: str, x: np.ndarray, shape: tuple[int, ...]
    ) -> bool:
        """Call `function` at `x`, and refuse an exception or a result that does not have `shape`.

        The field's main function may also return (value, gradient). Return whether it did.
        """
        called = f"{name_of(function)}, {role},"
        size = self.space.size
        try:
            result = function(x.copy(), **self._params)
        except Exception as error:
            form = f" It must take one 1-D array of {size} coordinate(s), then any params."
            hint = form if isinstance(error, TypeError | IndexError | ValueError) else ""
            raise SettingError(
                f"{called} raised {error!r} at {self.space.describe(x)}.{hint}"
            ) from error
        paired = is_pair(result) and function == self._function
        parts = [(value_of(result), ()), (result[1], (size,))] if paired else [(result, shape)]
        if not all(_has_shape(*part) for part in parts):
            numbers = f"{size} number(s) in a list or 1-D array"
            wanted = numbers if shape else f"one number, or (value, gradient) with {numbers}"
            raise SettingError(
                f"{called} returned {shown(result)}. It must return {wanted}. Its argument is an "
                "array, even for one coordinate: write x[0]."
            )
        return paired

    def _differences(self) -> list[Differences]:
        """Return the finite differences of the function at each probe point."""
        value = self._callback("value")
        return [Differences(lambda x: value(x)[0], point, self._period) for point in self._probes]

    def _choose_step(self, role: str) -> None:
        """Choose the step of the central differences, and warn the user that they are used.

        A function with large rounding errors needs a wide step, or those errors would dominate the
        slope.
        """
        # At least two of the three probes must find the function rough.
        rough = sum(differences.is_rough() for differences in self._differences()) > 1
        self.step = COARSE_STEP if rough else FINE_STEP
        rounding = " Its values are coarsely rounded, as in float32, so the forces are imprecise."
        warn(
            f"No gradient was given for {role}, so central differences are used. They need "
            f"{2 * self.space.size} more calls per step. Pass gradient= to save them."
            + (rounding if rough else "")
        )

    def _check_gradient(self, role: str) -> None:
        """Refuse a gradient that disagrees with finite differences at a probe point."""
        callback = self._callbacks_for(True)[-1]
        for point, differences in zip(self._probes, self._differences(), strict=True):
            value, given = callback(point)
            # NaN means that the probe is outside the function's domain.
            if np.isnan(value) or not (mismatch := differences.first_mismatch(given)):
                continue
            j, expected = mismatch
            # A common mistake is to return the force, −gradient. A loose match gives a hint.
            force = " Is it the force? " if np.isclose(given[j], -expected, rtol=0.05) else " "
            alternative = "return the value alone" if self._paired else "leave gradient= out"
            raise SettingError(
                f"The gradient of {role} by {self.space.names[j]} is {given[j]:.6g} at "
                f"{self.space.describe(point)}, but finite differences give {expected:.6g}."
                f"{force}Correct it, or {alternative}."
            )


def _has_shape(result: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether `result` is an array of real numbers with this `shape`."""
    try:
        array = as_array(result)
    except (ValueError, TypeError, RuntimeError):
        return False
    return array.shape == shape and array.dtype.kind in "biuf"
