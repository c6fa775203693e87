"""Compares our energy and forces of a molecule with those of OpenMM's Reference platform.

`molecule_parameters` refuses what it knows to be unsupported. This check also finds what it does
not know, such as a new option in a later release of OpenMM.
"""

import copy
from typing import Any

import numpy as np

from metashus.base import units
from metashus.base.errors import SettingError, require
from metashus.fields.field import Field
from metashus.potentials.molecule_parameters import refuse

#: The largest relative difference. Rounding to single precision gives about a hundredth of it.
_TOLERANCE = 1e-4
#: The check moves each coordinate by about this many nm, as heat would. At a minimum of the energy
#: the forces are zero, and a relative difference has no meaning.
_DISPLACEMENT = 0.005


def _reference_values(system: Any, positions: np.ndarray) -> tuple[float, np.ndarray]:
    """Return OpenMM's energy at `positions`, and its gradient, which has their shape."""
    openmm = require("openmm", "openmm")
    platform = openmm.Platform.getPlatformByName("Reference")
    system = copy.deepcopy(system)
    while system.getNumConstraints():  # They have no energy, and the integrator checks them.
        system.removeConstraint(0)
    try:
        context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    except openmm.OpenMMException as error:
        raise SettingError(f"OpenMM rejects the system: {error}. Correct the system.") from None
    context.setPositions(positions)
    state = context.getState(getEnergy=True, getForces=True)
    energy, forces = state.getPotentialEnergy(), state.getForces(asNumpy=True)
    return units.plain("energy", energy, None), -units.plain("forces", forces, None)


def check_against_openmm(field: Field, system: Any, start: np.ndarray) -> None:
    """Refuse `system` unless `field` has its energy and forces near `start`, shape (atoms, 3)."""
    positions = start + np.random.default_rng(0).normal(0, _DISPLACEMENT, start.shape)
    energy, gradient = _reference_values(system, positions)
    (our_energy,), (our_gradient,) = field.evaluate(positions.reshape(1, -1), gradient=True)
    # The terms of the energy may cancel, so 1 kJ/mol for each atom is added to its size.
    energy_error = abs(our_energy - energy) / (abs(energy) + len(start))
    force_error = np.linalg.norm(our_gradient - gradient.ravel())
    if not (energy_error <= _TOLERANCE and force_error <= _TOLERANCE * np.linalg.norm(gradient)):
        refuse(
            f"a term that OpenMM computes differently (the energy near the start is {energy:.7g} "
            f"kJ/mol there and {our_energy:.7g} here, and the forces differ by {force_error:.2g} "
            "kJ/(mol·nm))",
            "Check that no atoms overlap and that positions are in nm",
        )
