"""A walker's own copy of the user's OpenMM system, with the bias force added to it."""

import math
from collections.abc import Sequence

import numpy as np
import openmm

from metashus.base import units
from metashus.openmm import rmsd_guard
from metashus.openmm.agreement import CheckedVariable, FrameCheck
from metashus.openmm.bias_force import BiasForce
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.platforms import ON_THE_HOST
from metashus.openmm.serial import pickles, require_loadable
from metashus.openmm.variables import pair_forces, tie_bonds


class BiasedSystem:
    """The system of a `blueprint` with its bias. A given `reach` is the cut-off of pair sums.

    Attributes
    ----------
    system, bias
        The ``openmm.System``, and the `BiasForce` that is in it.
    reach
        The cut-off of the CVs' sums over pairs of atoms, in nm, or None if there are no such sums.
    """

    def __init__(self, blueprint: Blueprint, reach: float | None) -> None:
        self._blueprint, self._is_on_host = blueprint, blueprint.platform in ON_THE_HOST
        require_loadable(function for xml in blueprint.variables for function in pickles(xml))
        variables = [openmm.XmlSerializer.deserialize(xml) for xml in blueprint.variables]
        self.bias = BiasForce(blueprint.model, variables, blueprint.restraints)
        force, self._pair_forces = self.bias.force, pair_forces(self.bias.force)
        self.reach = reach
        if self._pair_forces:
            own_cutoff = self._pair_forces[0].getCutoffDistance()
            self.set_reach(reach or units.plain("reach", own_cutoff, "length"))
        self.system = system = blueprint.system.make()
        force.setForceGroup(blueprint.group)
        self._needs_guard = self._is_on_host and rmsd_guard.has_rmsd(force)
        if self._is_on_host:
            rmsd_guard.guard_own_forces(system)
        if self._needs_guard:
            rmsd_guard.add_guard(system, force)
        system.addForce(force)
        if blueprint.periodic and not self._is_on_host:
            bonds = tie_bonds(force, system.getNumParticles(), blueprint.tied)
            if bonds.getNumBonds():
                system.addForce(bonds)

    def set_reach(self, reach: float) -> None:
        """Set the cut-off of pair sums, in nm. A context uses it only once it is reinitialised."""
        self.reach = reach
        for force in self._pair_forces:
            force.setCutoffDistance(reach)

    def variables(self, context: openmm.Context) -> Sequence[float]:
        """Return the values of the CVs, followed by those of the other restrained quantities."""
        if self._needs_guard:
            rmsd_guard.require_finite(context.getState(getPositions=True))
        return self.bias.values(context)

    def new_frame_check(self) -> FrameCheck | None:
        """Return a check of the CVs against the positions, or None if no check is needed.

        Platforms other than Reference and CPU move molecules into the box internally. That can
        change the value of a CV.
        """
        if self._is_on_host:
            return None
        setup, restraints = self._blueprint.model.setup, self._blueprint.restraints
        widths = setup.sigmas or [float(np.median(axis.widths)) for axis in setup.grid.axes]
        checked = {}
        for k, (axis, width) in enumerate(zip(setup.grid.axes, widths, strict=True)):
            period = axis.high - axis.low if axis.periodic else 0.0
            checked[k] = CheckedVariable(f"the CV {axis.name!r}", period, width)
        for index, (k, well) in enumerate(restraints):
            name, width = f"the quantity of restraint {index}", math.sqrt(setup.kT / well.stiffness)
            checked.setdefault(k, CheckedVariable(name, well.period, width))
        return FrameCheck(self.bias, self.system, list(checked.values()))
