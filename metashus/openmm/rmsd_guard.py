"""Stops a run that has blown up before OpenMM's ``RMSDForce`` sees its positions.

On the Reference and CPU platforms, that force finds its rotation by an iteration that never ends if
a position is not finite. Not even Ctrl-C then stops the process. The GPU platforms check for this.
"""

from typing import Any

import numpy as np
import openmm

from metashus.openmm.states import positions_in
from metashus.openmm.variables import forces_in

#: No real system has this sum of squared coordinates, in nm². Below it, the RMSD cannot overflow.
_MAX_SQUARES = 1e200


def require_finite(state: openmm.State) -> np.ndarray:
    """Return a state's positions. Raise OpenMM's error if the system has blown up."""
    positions = positions_in(state)
    if not np.vdot(positions, positions) < _MAX_SQUARES:
        raise openmm.OpenMMException("a position is not finite")
    return positions


def _no_force(state: openmm.State) -> tuple[float, Any]:
    return 0.0, np.zeros(require_finite(state).shape)


def has_rmsd(force: openmm.Force) -> bool:
    """Tell whether a force is an ``RMSDForce``, or holds one."""
    return any(isinstance(part, openmm.RMSDForce) for part in forces_in(force))


def add_guard(system: openmm.System, force: openmm.Force) -> None:
    """Add a force without energy that checks the positions. Add `force` after it.

    OpenMM computes the forces of a group in their order. Before version 8.5 it cannot call Python,
    so nothing is added.
    """
    if hasattr(openmm, "PythonForce"):
        guard = openmm.PythonForce(_no_force)
        guard.setForceGroup(force.getForceGroup())
        system.addForce(guard)


def guard_own_forces(system: openmm.System) -> None:
    """Move each of the system's forces that has an RMSD to the end, behind a guard."""
    for k in reversed(range(system.getNumForces())):
        if has_rmsd(system.getForce(k)):
            force = openmm.XmlSerializer.clone(system.getForce(k))
            system.removeForce(k)
            add_guard(system, force)
            system.addForce(force)
