"""Arrays from OpenMM's states, and the start of a run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm

from metashus.base import checks, units
from metashus.base.errors import SettingError, warn


def positions_in(state: openmm.State) -> np.ndarray:
    """Return a state's positions in nm. ``getPositions`` would cost several steps of a peptide."""
    positions = np.empty((state._getNumParticles(), 3))
    state._getVectorAsNumpy(state.Positions, positions)
    return positions


def box_in(state: openmm.State) -> np.ndarray:
    """Return a state's box vectors in nm."""
    return state.getPeriodicBoxVectors(asNumpy=True)._value


@dataclass(frozen=True, eq=False)
class Start:
    """Where walkers begin. Each array has the walker first, or one entry for all.

    Attributes
    ----------
    boxes
        None stands for the system's default box.
    velocities
        Those of the first walkers of the first replica. All others draw their own, or they would
        repeat its path under dynamics that has no noise.
    """

    positions: np.ndarray
    boxes: np.ndarray | None = None
    velocities: np.ndarray | None = None

    @classmethod
    def of(cls, given: Any, system: openmm.System) -> "Start":
        """Return the start from positions or states: one, or one for each walker."""
        if isinstance(given, Start):
            return given
        listed = given if isinstance(given, list | tuple) else [given]
        if not listed or not all(isinstance(each, openmm.State) for each in listed):
            positions = checks.array("positions", units.plain("positions", given, "length"))
            return cls(positions[None] if positions.ndim == 2 else positions)
        if not all(state.getDataTypes() & state.Positions for state in listed):
            raise SettingError("The State has no positions. Take it with getPositions=True.")
        _warn_of_parameters(listed[0], system)
        positions = checks.array("The State's positions", [positions_in(s) for s in listed])
        boxes = np.array([box_in(state) for state in listed])
        velocities: Any = None
        if all(state.getDataTypes() & state.Velocities for state in listed):
            velocities = [units.plain("", s.getVelocities(asNumpy=True), None) for s in listed]
            velocities = checks.array("The State's velocities", velocities)
            velocities = velocities if velocities.any() else None  # A minimised state has none.
        return cls(
            positions, boxes if system.usesPeriodicBoundaryConditions() else None, velocities
        )

    def for_walkers(self, walkers: int, atoms: int, particles: int) -> "Start":
        """Return it with an entry for each walker, if it fits the topology and the system."""
        shape = self.positions.shape
        if atoms != particles or shape not in ((1, atoms, 3), (walkers, atoms, 3)):
            raise SettingError(
                f"The topology has {atoms} atoms, the system {particles}, and positions the shape "
                f"{shape[shape[:1] == (1,) :]}. They must describe the same atoms, once or for "
                "each walker."
            )
        positions = np.broadcast_to(self.positions, (walkers, atoms, 3)).copy()
        boxes = None if self.boxes is None else np.broadcast_to(self.boxes, (walkers, 3, 3)).copy()
        velocities = None if self.velocities is None else self.velocities[:walkers]
        return Start(positions, boxes, velocities)

    def shared(self) -> "Start":
        """Return it with one entry, if all walkers begin alike."""
        arrays = [array for array in (self.positions, self.boxes) if array is not None]
        if not all((array == array[0]).all() for array in arrays):
            return self
        boxes = None if self.boxes is None else self.boxes[:1]
        return replace(self, positions=self.positions[:1], boxes=boxes)

    def others(self) -> dict[str, Any]:
        """Return what it holds beside the positions, as JSON does."""
        arrays = {"boxes": self.boxes, "velocities": self.velocities}
        return {name: array.tolist() for name, array in arrays.items() if array is not None}


def parameters_of(system: openmm.System) -> dict[str, float]:
    """Return the default of each global parameter of a system's custom forces."""
    return {
        force.getGlobalParameterName(k): force.getGlobalParameterDefaultValue(k)
        for force in system.getForces()
        for k in range(getattr(force, "getNumGlobalParameters", int)())
    }


def _warn_of_parameters(state: openmm.State, system: openmm.System) -> None:
    held = dict(state.getParameters()) if state.getDataTypes() & state.Parameters else {}
    for name, default in parameters_of(system).items():
        if held.get(name, default) != default:
            warn(
                f"The State has the parameter {name} at {held[name]:g}, but the run takes the "
                f"system's default, {default:g}. To change that, set the default in its force."
            )
