"""Builds the numbers that are stored for one frame of an OpenMM walker.

A frame starts with the positions of the chosen atoms, the box vectors and the values of the
monitors. A monitor is a quantity that is recorded but not biased. The engine makes one
`FrameLayout`, and each walker uses it in its own thread or process.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import openmm

from metashus.base.errors import SettingError, SimulationError
from metashus.cv.builtin import Builtin
from metashus.cv.potential_energy import energy
from metashus.cv.quantity import Quantity
from metashus.estimators.force_values import BareForces
from metashus.fields.field import Evaluator, Field
from metashus.fields.function import FunctionField
from metashus.fields.space import Particles, Space
from metashus.jit.callbacks import number_in
from metashus.openmm.callbacks import require_picklable
from metashus.openmm.serial import pickles, require_loadable, to_xml

#: A function that returns a monitor's value from the positions and the box vectors, in nm.
MonitorFunction = Callable[[np.ndarray, np.ndarray], float]


def _builtin_gauge(shared: Evaluator) -> MonitorFunction:
    """Return the gauge of a built-in CV. An evaluator stores the box, so each gauge has a copy."""
    evaluator = copy.deepcopy(shared)

    def value(positions: np.ndarray, box: np.ndarray) -> float:
        evaluator.set_box(box)
        return evaluator(positions.reshape(1, -1))[0][0]

    return value


def _formula_gauge(field: Field) -> MonitorFunction:
    """Return the gauge of a formula of the coordinates."""
    return lambda positions, box: field.evaluate(positions.reshape(1, -1))[0][0]


def _function_gauge(quantity: Quantity) -> MonitorFunction:
    """Return the gauge of a user's Python function."""

    def value(positions: np.ndarray, box: np.ndarray) -> float:
        try:
            return number_in(quantity.definition(positions.flatten()))
        except Exception as error:
            raise SimulationError(f"The function of {quantity.role} raised {error!r}.") from error

    return value


def _force_gauge(role: str, xml: str, particles: Particles) -> MonitorFunction:
    """Return the gauge of an OpenMM force, whose energy is computed in a separate context."""
    require_loadable(pickles(xml))
    force = openmm.XmlSerializer.deserialize(xml)
    periodic = force.usesPeriodicBoundaryConditions()
    if periodic and not particles.cell.any():
        raise SettingError(f"The force of {role} is periodic, but the system has no box.")
    bare = BareForces([force], particles.masses, particles.cell if periodic else None)

    def value(positions: np.ndarray, box: np.ndarray) -> float:
        bare.place(positions, box if periodic else None)
        return bare.values()[0]

    return value


def _gauge_factory(
    quantity: Quantity, space: Space, start: np.ndarray
) -> Callable[[], MonitorFunction] | None:
    """Check a monitor, and return a function that makes a gauge for it.

    A gauge may hold an OpenMM context, which cannot be pickled. The factory can be, so a worker
    process can make its own gauges. The result is None for the potential energy, whose gauge the
    walker makes.
    """
    assert space.particles is not None
    if isinstance(quantity.definition, energy):
        return None
    if quantity.is_force:
        xml = to_xml(quantity.definition, f"the force of {quantity.role}")
        return partial(_force_gauge, quantity.role, xml, space.particles)
    if quantity.is_function:
        quantity = quantity.for_numpy(start.ravel())
        field = FunctionField(quantity.definition, None, space, {}, trusted=True, compiled=False)
        field.check_results(quantity.role, start.ravel())
        require_picklable(quantity)
        return partial(_function_gauge, quantity)
    if isinstance(quantity.definition, Builtin):
        return partial(_builtin_gauge, Evaluator(quantity.definition.field(space), False))
    return partial(_formula_gauge, quantity.field(space, {}))


class FrameLayout:
    """Lays out the frames of a simulation. It can be pickled and used in any process.

    `kept` lists the atoms whose positions are stored, or is None for all atoms. Monitors are
    computed from the positions, like observables, and only when a frame is due. So they do not slow
    down the other steps, and a barostat does not see them.

    Attributes
    ----------
    size
        The number of values in a frame before the CVs: 3 per kept atom, 9 for the box, and one per
        monitor.
    """

    def __init__(
        self,
        space: Space,
        kept: Sequence[int] | None,
        monitors: Sequence[Quantity],
        start: np.ndarray,
    ) -> None:
        self._kept = slice(None) if kept is None else np.array(kept, dtype=int)
        self.size = start[self._kept].size + 9 + len(monitors)
        self._factories = [_gauge_factory(quantity, space, start) for quantity in monitors]

    def monitor_functions(
        self, energy_gauge: Callable[[], MonitorFunction]
    ) -> list[MonitorFunction]:
        """Return new gauges for one walker, since walkers on threads must not share arrays.

        `energy_gauge` makes the gauge of the potential energy.
        """
        return [(make_gauge or energy_gauge)() for make_gauge in self._factories]

    def row(
        self, positions: np.ndarray, box: np.ndarray, monitor_functions: Sequence[MonitorFunction]
    ) -> np.ndarray:
        """Return the values of a frame that come before the CVs, shape (size,)."""
        values = [function(positions, box) for function in monitor_functions]
        return np.concatenate([positions[self._kept], box, values], axis=None)
