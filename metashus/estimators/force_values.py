"""Evaluates OpenMM forces on given configurations, outside any simulation.

A force can serve as an observable or a monitor. It is evaluated on OpenMM's Reference platform, so
the result has double precision whatever platform the run used.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openmm
from openmm import unit

from metashus.base.errors import SettingError
from metashus.record.samples import Coordinates

#: OpenMM's limit on the force groups of a system.
_GROUPS = 32


def _bare_context(
    forces: Sequence[openmm.Force], masses: Sequence[float], box: Any
) -> openmm.Context:
    """Return a context that has a copy of each force, in a force group of its own."""
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    for group, force in enumerate(forces):
        copy = openmm.XmlSerializer.clone(force)
        copy.setForceGroup(group)
        if isinstance(copy, openmm.NonbondedForce):
            copy.setReciprocalSpaceForceGroup(-1)
        system.addForce(copy)
    reference = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, openmm.VerletIntegrator(1), reference)


class BareForces:
    """Copies of some forces, apart from any simulation. `box` is None, or three box vectors."""

    def __init__(self, forces: Sequence[openmm.Force], masses: Sequence[float], box: Any) -> None:
        self._count = len(forces)
        starts = range(0, len(forces), _GROUPS)
        self._contexts = [_bare_context(forces[k : k + _GROUPS], masses, box) for k in starts]

    def place(
        self, positions: np.ndarray, box: Any = None, parameters: Mapping[str, float] | None = None
    ) -> None:
        """Set the configuration, and those of `parameters` that the forces have."""
        for context in self._contexts:
            if box is not None:
                context.setPeriodicBoxVectors(*box)
            context.setPositions(np.ascontiguousarray(positions))
            if parameters:
                for name in context.getParameters():
                    context.setParameter(name, parameters[name])

    def values(self) -> np.ndarray:
        """Return each force's energy."""
        states = (
            self._contexts[k // _GROUPS].getState(getEnergy=True, groups=1 << k % _GROUPS)
            for k in range(self._count)
        )
        return np.array([s.getPotentialEnergy() / unit.kilojoule_per_mole for s in states])

    def gradient(self, k: int) -> np.ndarray:
        """Return the gradient of one force's energy, shape (particles, 3)."""
        return gradient_in(self._contexts[k // _GROUPS], k % _GROUPS)


def gradient_in(context: openmm.Context, group: int) -> np.ndarray:
    """Return the gradient of one force group's energy, shape (particles, 3)."""
    forces = context.getState(getForces=True, groups=1 << group).getForces(asNumpy=True)
    return -forces.value_in_unit(unit.kilojoule_per_mole / unit.nanometer)


def force_values(coordinates: Coordinates, force: openmm.Force) -> np.ndarray:
    """Return a force's energy on each configuration, with its parameters at their defaults."""
    space, kind = coordinates.space, type(force).__name__
    if space.particles is None or space.particles.dimensions != 3:
        raise SettingError(
            f"An OpenMM {kind} needs particles in three dimensions, and this run has none. Give a "
            "formula or a function of the coordinates."
        )
    cell, values = space.particles.cell, np.empty(len(coordinates.rows))
    try:
        periodic = force.usesPeriodicBoundaryConditions()
        if periodic and not cell.any():
            raise SettingError(
                f"The {kind} is periodic, but the run has no box. Make the force non-periodic."
            )
        bare = BareForces([force], space.particles.masses, cell if periodic else None)
        boxes = (
            coordinates.boxes if periodic and space.topology is not None else [None] * len(values)
        )
        for k, (point, box) in enumerate(zip(coordinates.points, boxes, strict=True)):
            bare.place(point.reshape(-1, 3), box)
            values[k] = bare.values()[0]
    except openmm.OpenMMException as error:
        raise SettingError(
            f"OpenMM cannot evaluate the {kind} on this run's {space.shape[0]} particles: {error}"
        ) from None
    return values
