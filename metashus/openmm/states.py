"""Reads NumPy arrays from OpenMM's ``State`` objects, and holds the starting point of a run.

A user may start a run from positions or from states, and may give one for all walkers or one for
each. `Start` brings all these forms into the same arrays for the OpenMM engine.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm

from metashus.base import checks, units
from metashus.base.errors import SettingError, warn


def _vectors_in(state: openmm.State, kind: int) -> np.ndarray:
    """Return one vector for each atom, shape (atoms, 3).

    This uses OpenMM's private methods, because ``getPositions`` takes as long as several time steps
    of a small peptide.
    """
    vectors = np.empty((state._getNumParticles(), 3))
    state._getVectorAsNumpy(kind, vectors)
    return vectors


def positions_in(state: openmm.State) -> np.ndarray:
    """Return a state's positions in nm."""
    return _vectors_in(state, state.Positions)


def force_vectors_in(state: openmm.State) -> np.ndarray:
    """Return a state's forces in kJ/mol/nm."""
    return _vectors_in(state, state.Forces)


def box_in(state: openmm.State) -> np.ndarray:
    """Return a state's box vectors in nm, as the rows of an array of shape (3, 3)."""
    return state.getPeriodicBoxVectors(asNumpy=True)._value


@dataclass(frozen=True, eq=False)
class Start:
    """The walkers' starting point. Each array has one entry per walker, or one entry for all.

    Attributes
    ----------
    positions
        Shape (entries, atoms, 3), in nm.
    boxes
        Shape (entries, 3, 3), in nm. None stands for the system's default box.
    velocities
        Shape (entries, atoms, 3), in nm/ps, or None. They are used only for the first walkers of
        the first replica, one entry each. All other walkers draw random velocities. Otherwise they
        would all follow the same trajectory under deterministic dynamics.
    """

    positions: np.ndarray
    boxes: np.ndarray | None = None
    velocities: np.ndarray | None = None

    @classmethod
    def of(cls, given: Any, system: openmm.System) -> "Start":
        """Return the start from positions or a ``State``, given once or for each walker."""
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
        periodic = system.usesPeriodicBoundaryConditions()
        boxes = np.array([box_in(state) for state in listed]) if periodic else None
        velocities: Any = None
        if all(state.getDataTypes() & state.Velocities for state in listed):
            velocities = [units.plain("", s.getVelocities(asNumpy=True), None) for s in listed]
            velocities = checks.array("The State's velocities", velocities)
            velocities = velocities if velocities.any() else None  # All zero after minimising.
        return cls(positions, boxes, velocities)

    def for_walkers(self, walkers: int, atoms: int, particles: int) -> "Start":
        """Return the start with positions and a box for each walker.

        `atoms` is the topology's count and `particles` is the system's. Both must match the
        positions.
        """
        shape = self.positions.shape
        if atoms != particles or shape not in ((1, atoms, 3), (walkers, atoms, 3)):
            given_shape = shape[1:] if shape[:1] == (1,) else shape
            raise SettingError(
                f"The topology has {atoms} atoms, the system {particles}, and positions the shape "
                f"{given_shape}. They must describe the same atoms, once or for each walker."
            )
        positions = np.broadcast_to(self.positions, (walkers, atoms, 3)).copy()
        boxes = None if self.boxes is None else np.broadcast_to(self.boxes, (walkers, 3, 3)).copy()
        velocities = None if self.velocities is None else self.velocities[:walkers]
        return Start(positions, boxes, velocities)

    def shared(self) -> "Start":
        """Return the start with a single entry if all walkers have the same positions and box."""
        arrays = [array for array in (self.positions, self.boxes) if array is not None]
        if not all((array == array[0]).all() for array in arrays):
            return self
        boxes = None if self.boxes is None else self.boxes[:1]
        return replace(self, positions=self.positions[:1], boxes=boxes)

    def boxes_and_velocities(self) -> dict[str, Any]:
        """Return the boxes and the velocities, where present, as lists for JSON."""
        arrays = {"boxes": self.boxes, "velocities": self.velocities}
        return {name: array.tolist() for name, array in arrays.items() if array is not None}


def parameters_of(system: openmm.System) -> dict[str, float]:
    """Return the default value of each global parameter of a system's custom forces."""
    return {
        force.getGlobalParameterName(k): force.getGlobalParameterDefaultValue(k)
        for force in system.getForces()
        if hasattr(force, "getNumGlobalParameters")
        for k in range(force.getNumGlobalParameters())
    }


def _warn_of_parameters(state: openmm.State, system: openmm.System) -> None:
    """Warn if a state's global parameters differ from the defaults, which the run will use."""
    in_state = dict(state.getParameters()) if state.getDataTypes() & state.Parameters else {}
    for name, default in parameters_of(system).items():
        if in_state.get(name, default) != default:
            warn(
                f"The State has the parameter {name} at {in_state[name]:g}, but the run takes the "
                f"system's default, {default:g}. To change that, set the default in its force."
            )
