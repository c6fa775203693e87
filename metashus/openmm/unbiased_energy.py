"""Computes the potential energy of an OpenMM walker, for the monitor ``cv.energy()``.

The walker's own context cannot give it, because the bias may share a force group with the system's
forces. A second context therefore holds the system without the bias and the restraints.
"""

from collections.abc import Callable

import numpy as np
import openmm
from openmm import unit

from metashus.openmm.blueprint import Blueprint
from metashus.openmm.frame_layout import MonitorFunction


def energy_gauge(
    blueprint: Blueprint, index: int, walker_context: Callable[[], openmm.Context]
) -> MonitorFunction:
    """Return the gauge of walker `index`, in kJ/mol.

    It counts the force groups that the integrator applies, with the present global parameters of
    the context that `walker_context` returns.
    """
    platform = openmm.Platform.getPlatformByName(blueprint.platform)
    system, integrator = blueprint.system.make(), openmm.VerletIntegrator(0.001)
    context = openmm.Context(system, integrator, platform, blueprint.properties[index])

    def value(positions: np.ndarray, box: np.ndarray) -> float:
        walker = walker_context()
        if blueprint.periodic:
            context.setPeriodicBoxVectors(*box)
        context.setPositions(positions)
        for name in context.getParameters():
            context.setParameter(name, walker.getParameter(name))
        groups = walker.getIntegrator().getIntegrationForceGroups()
        state = context.getState(getEnergy=True, groups=groups)
        return state.getPotentialEnergy() / unit.kilojoule_per_mole

    return value
