"""CVs that OpenMM calls back for: a user's function, or a built-in that it has no force for."""

from typing import Any

import cloudpickle
import numpy as np
import openmm

from metashus.base.errors import SettingError
from metashus.cv.builtin import Builtin
from metashus.cv.quantity import Quantity
from metashus.fields.callbacks import as_array, is_pair, number_in
from metashus.fields.field import Evaluator
from metashus.fields.function import FunctionField, name_of
from metashus.fields.gradient_check import Differences
from metashus.openmm.states import box_in, positions_in
from metashus.openmm.target import Target

#: Up to this many coordinates, finite differences go through each.
_FEW = 600
#: Above it, a gradient is checked along this many directions.
_DIRECTIONS = 12


class _Compiled:
    """The function of a ``PythonForce`` whose energy is a built-in."""

    def __init__(self, evaluator: Evaluator, periodic: bool) -> None:
        self._evaluator, self._periodic = evaluator, periodic

    def __call__(self, state: openmm.State) -> tuple[float, np.ndarray]:
        if self._periodic:
            self._evaluator.set_box(box_in(state))
        values, gradients = self._evaluator(positions_in(state).reshape(1, -1))
        return values[0], -gradients.reshape(-1, 3)


class _Function:
    """The same for a user's function. `step` is that of finite differences, if it needs them."""

    def __init__(self, quantity: Quantity, step: float) -> None:
        self._quantity, self._step = quantity, step

    def __reduce__(self) -> tuple[Any, ...]:
        """OpenMM copies a force by pickling, which alone would refuse a closure or a lambda."""
        return _unpickled, (cloudpickle.dumps(self._quantity), self._step)

    def value(self, x: np.ndarray) -> float:
        """Return the value at flat coordinates."""
        return number_in(self._quantity.definition(x.copy()))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""
        quantity = self._quantity
        result = quantity.definition(x.copy())
        if quantity.gradient is not None:
            gradient = quantity.gradient(x.copy())
            gradient = gradient[1] if is_pair(gradient) else gradient
        elif is_pair(result):
            gradient = result[1]
        else:
            gradient = Differences(self.value, x, quantity.period).slopes(self._step)
        return number_in(result), as_array(gradient).astype(float)

    def __call__(self, state: openmm.State) -> tuple[float, np.ndarray]:
        value, gradient = self.both(positions_in(state).ravel())
        return value, -gradient.reshape(-1, 3)


def _unpickled(quantity: bytes, step: float) -> _Function:
    return _Function(cloudpickle.loads(quantity), step)


def _python_force(function: Any, what: str, mend: str) -> openmm.Force:
    if not hasattr(openmm, "PythonForce"):
        raise SettingError(
            f"OpenMM {openmm.__version__} cannot run {what}, which needs its PythonForce. Install "
            f"OpenMM 8.5 or later, or {mend}."
        )
    return openmm.PythonForce(function)


def compiled_force(builtin: Builtin, target: Target) -> openmm.Force:
    """Return a force whose energy is what the built-in engine computes."""
    periodic = target.reach > 0
    function = _Compiled(Evaluator(builtin.field(target.space), True), periodic)
    force = _python_force(function, f"this ms.cv.{builtin.label}", "use a CV of single atoms")
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def require_picklable(quantity: Quantity) -> None:
    """Refuse a function that OpenMM, or a worker, could get no copy of."""
    try:
        cloudpickle.dumps(quantity)
    except Exception as error:  # Pickling runs the objects' own code.
        raise SettingError(
            f"OpenMM needs a copy of the function of {quantity.role}, which cannot be pickled "
            f"({error}). Define it at the top level of a module that can be imported."
        ) from None


def function_force(quantity: Quantity, target: Target) -> openmm.Force:
    """Return a force whose energy is a user's function, once that has been checked."""
    start = target.start.ravel()
    field = FunctionField(
        quantity.definition, quantity.gradient, target.space, {}, quantity.period, compiled=False
    )
    if start.size <= _FEW:
        field.prepare(quantity.role, start, True)
    elif field.check_results(quantity.role, start):
        _check_along_directions(quantity, start)
    else:
        raise SettingError(
            f"{name_of(quantity.definition)}, {quantity.role}, has no gradient, and finite "
            f"differences would take {2 * start.size:,} calls a step. Return (value, gradient), or "
            "give gradient=."
        )
    require_picklable(quantity)
    mend = "give a built-in of ms.cv, a formula of the coordinates, or a Force"
    return _python_force(_Function(quantity, field.step), name_of(quantity.definition), mend)


def _check_along_directions(quantity: Quantity, start: np.ndarray) -> None:
    """Check a gradient along itself, and along random directions, which move every atom."""
    function, rng = _Function(quantity, 0.0), np.random.default_rng(0)
    point = start + rng.normal(0, 1e-3, start.size)
    gradient = function.both(point)[1].ravel()
    directions = rng.normal(size=(_DIRECTIONS, start.size))
    if gradient.any():
        directions[0] = gradient / np.abs(gradient).max()
    along = Differences(
        lambda u: function.value(point + u @ directions), np.zeros(_DIRECTIONS), quantity.period
    )
    given = directions @ gradient
    if mismatch := along.first_mismatch(given):
        raise SettingError(
            f"The gradient of {quantity.role} gives a slope of {given[mismatch[0]]:.6g} along a "
            f"move of the atoms, but finite differences give {mismatch[1]:.6g}. See that it is not "
            "the force, and that it leaves out no atom."
        )
