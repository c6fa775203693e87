"""CVs that OpenMM computes by calling Python at every step, through its ``PythonForce``.

This is needed for a user's Python function, and for a built-in CV that no OpenMM force can express.
The force's energy is the CV's value. `metashus.openmm.variables` decides which CVs are computed in
this way.
"""

from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import openmm

from metashus.base.errors import SettingError
from metashus.cv.builtin import Builtin
from metashus.cv.quantity import Quantity
from metashus.fields.field import Evaluator
from metashus.fields.function import FunctionField, name_of
from metashus.fields.gradient_check import Differences
from metashus.jit.callbacks import as_array, is_pair, number_in
from metashus.openmm.states import box_in, positions_in
from metashus.openmm.target import Target

#: Up to this many coordinates (200 atoms), finite differences are taken along every coordinate.
#: They cost two calls of the function for each coordinate, which is too slow for larger systems.
_MAX_DIFFERENCED = 600
#: In a larger system, the user's gradient is checked along this many directions. A random direction
#: moves every atom, so a few are enough.
_DIRECTIONS = 12


def _builtin_energy(evaluator: Evaluator, periodic: bool, state: openmm.State) -> tuple[Any, Any]:
    """Return a built-in CV's value and negative gradient, as a ``PythonForce`` expects them."""
    if periodic:
        evaluator.set_box(box_in(state))
    values, gradients = evaluator(positions_in(state).reshape(1, -1))
    return values[0], -gradients.reshape(-1, 3)


class _UserFunction:
    """A user's CV function, in the form that a ``PythonForce`` calls.

    `step` is the step of the finite differences that are used if the user gave no gradient.
    """

    def __init__(self, quantity: Quantity, step: float) -> None:
        self._quantity, self._step = quantity, step

    def __reduce__(self) -> tuple[Any, ...]:
        """Use cloudpickle, since OpenMM copies a force with pickle, which refuses closures."""
        return _unpickle_function, (cloudpickle.dumps(self._quantity), self._step)

    def value(self, x: np.ndarray) -> float:
        """Return the value at the coordinates `x`, shape (3·atoms,), in nm."""
        return number_in(self._quantity.definition(x.copy()))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at the coordinates `x`."""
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
        value, gradient = self.value_and_gradient(positions_in(state).ravel())
        return value, -gradient.reshape(-1, 3)


def _unpickle_function(quantity: bytes, step: float) -> _UserFunction:
    return _UserFunction(cloudpickle.loads(quantity), step)


def _python_force(function: Any, what: str, alternative: str) -> openmm.Force:
    """Return a ``PythonForce``. `what` and `alternative` complete the error if there is none."""
    if not hasattr(openmm, "PythonForce"):
        raise SettingError(
            f"OpenMM {openmm.__version__} cannot run {what}, which needs its PythonForce. Install "
            f"OpenMM 8.5 or later, or {alternative}."
        )
    return openmm.PythonForce(function)


def compiled_force(builtin: Builtin, target: Target) -> openmm.Force:
    """Return a force whose energy is a built-in CV, computed by the package's own compiled code."""
    periodic = target.reach > 0
    function = partial(_builtin_energy, Evaluator(builtin.field(target.space), True), periodic)
    force = _python_force(function, f"this ms.cv.{builtin.label}", "use a CV of single atoms")
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def require_picklable(quantity: Quantity) -> None:
    """Raise an error if a user's function cannot be copied to OpenMM or to a worker process."""
    try:
        cloudpickle.dumps(quantity)
    except Exception as error:  # Pickling runs the user's code, which may raise anything.
        raise SettingError(
            f"OpenMM needs a copy of the function of {quantity.role}, which cannot be pickled "
            f"({error}). Define it at the top level of a module that can be imported."
        ) from None


def function_force(quantity: Quantity, target: Target) -> openmm.Force:
    """Check a user's function and its gradient, and return a force whose energy is its value."""
    start = target.start.ravel()
    quantity = quantity.for_numpy(start)
    field = FunctionField(
        quantity.definition, quantity.gradient, target.space, {}, quantity.period, compiled=False
    )
    if start.size <= _MAX_DIFFERENCED:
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
    alternative = "give a built-in of ms.cv, a formula of the coordinates, or a Force"
    return _python_force(
        _UserFunction(quantity, field.step), name_of(quantity.definition), alternative
    )


def _check_along_directions(quantity: Quantity, start: np.ndarray) -> None:
    """Compare a user's gradient with finite differences along a few directions.

    One direction is the gradient itself. The others are random, so they move every atom.
    """
    function, rng = _UserFunction(quantity, 0.0), np.random.default_rng(0)
    # The start is often a minimum or a symmetric point, where a wrong gradient could also be zero.
    point = start + rng.normal(0, 1e-3, start.size)
    gradient = function.value_and_gradient(point)[1].ravel()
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
            f"move of the atoms, but finite differences give {mismatch[1]:.6g}. Check that it is "
            "the gradient and not the force, and that it leaves out no atom."
        )
