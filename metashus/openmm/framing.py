"""What a frame holds of a walker: the chosen atoms, the box and the monitored quantities."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from metashus.base.errors import SettingError, SimulationError
from metashus.cv.builtin import Builtin
from metashus.cv.quantity import Quantity
from metashus.estimators.force_values import BareForces
from metashus.fields.callbacks import number_in
from metashus.fields.field import Evaluator
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.openmm.callbacks import require_picklable
from metashus.openmm.serial import pickles, require_loadable, to_xml

#: A monitor's value, from the positions and the box.
Gauge = Callable[[np.ndarray, np.ndarray], float]


class _OfBuiltin:
    def __init__(self, builtin: Builtin, space: Space) -> None:
        self._evaluator = Evaluator(builtin.field(space), False)

    def __call__(self, positions: np.ndarray, box: np.ndarray) -> float:
        self._evaluator.set_box(box)
        return self._evaluator(positions.reshape(1, -1))[0][0]


class _OfFormula:
    def __init__(self, quantity: Quantity, space: Space) -> None:
        self._field = quantity.field(space, {})

    def __call__(self, positions: np.ndarray, box: np.ndarray) -> float:
        return self._field.evaluate(positions.reshape(1, -1))[0][0]


class _OfFunction:
    def __init__(self, quantity: Quantity, space: Space, start: np.ndarray) -> None:
        field = FunctionField(quantity.definition, None, space, {}, trusted=True, compiled=False)
        field.check_results(quantity.role, start.ravel())
        require_picklable(quantity)
        self._quantity = quantity

    def __call__(self, positions: np.ndarray, box: np.ndarray) -> float:
        try:
            return number_in(self._quantity.definition(positions.flatten()))
        except Exception as error:
            raise SimulationError(
                f"The function of {self._quantity.role} raised {error!r}."
            ) from error


@dataclass(frozen=True)
class _Force:
    """A force as XML. Each walker makes a gauge of it, since that holds a context."""

    role: str
    xml: str
    masses: Sequence[float]
    box: np.ndarray

    def gauge(self) -> Gauge:
        require_loadable(pickles(self.xml))
        force = openmm.XmlSerializer.deserialize(self.xml)
        periodic = force.usesPeriodicBoundaryConditions()
        if periodic and not self.box.any():
            raise SettingError(f"The force of {self.role} is periodic, but the system has no box.")
        bare = BareForces([force], self.masses, self.box if periodic else None)

        def value(positions: np.ndarray, box: np.ndarray) -> float:
            bare.place(positions, box if periodic else None)
            return bare.values()[0]

        return value


class Framing:
    """Makes frames in any process. `kept` are the atoms that they hold, or None for all.

    Monitors are computed from the positions, as observables are, and only when a frame is due. So
    they cost a step nothing, and a barostat does not see them.

    Attributes
    ----------
    size
        The numbers in a frame before the CVs.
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
        self._monitors = [self._monitor(quantity, space, start) for quantity in monitors]

    @staticmethod
    def _monitor(quantity: Quantity, space: Space, start: np.ndarray) -> Any:
        assert space.particles is not None
        if quantity.is_force:
            xml = to_xml(quantity.definition, f"the force of {quantity.role}")
            return _Force(quantity.role, xml, space.particles.masses, space.particles.cell)
        if quantity.is_function:
            return _OfFunction(quantity, space, start)
        if isinstance(quantity.definition, Builtin):
            return _OfBuiltin(quantity.definition, space)
        return _OfFormula(quantity, space)

    def gauges(self) -> list[Gauge]:
        """Return the monitors for one walker. Walkers on threads must not share their arrays."""
        return [m.gauge() if isinstance(m, _Force) else _own_copy(m) for m in self._monitors]

    def row(self, positions: np.ndarray, box: np.ndarray, gauges: Sequence[Gauge]) -> np.ndarray:
        """Return a frame's numbers before the CVs."""
        values = [gauge(positions, box) for gauge in gauges]
        return np.concatenate([positions[self._kept], box, values], axis=None)


def _own_copy(gauge: Gauge) -> Gauge:
    return copy.deepcopy(gauge) if isinstance(gauge, _OfBuiltin) else gauge
