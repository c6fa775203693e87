"""The potential `Molecule`, which runs an OpenMM ``System`` in the built-in engine.

OpenMM only supplies the parameters, and checks our energy once. It takes no part in a run.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, require
from metashus.fields.field import Field
from metashus.fields.space import Particles, Space
from metashus.potentials.molecule_check import check_against_openmm
from metashus.potentials.molecule_field import MoleculeField
from metashus.potentials.molecule_parameters import masses_of, read_force_field, table_of
from metashus.potentials.potential import Potential


@checks.keywords
class Molecule(Potential):
    """A molecule in vacuum or implicit water, with the force field of an OpenMM ``System``.

    The system may have harmonic bonds and angles, periodic torsions, non-bonded terms between all
    pairs, and the solvent OBC2. Anything else is refused. Energies are in kJ/mol, lengths in nm,
    times in ps and masses in daltons.

    Parameters
    ----------
    topology
        An ``openmm.app.Topology``.
    system
        An ``openmm.System`` without a cut-off or a periodic box. It is copied.
    positions
        The start, of shape (atoms, 3), in nm or with units.

    Attributes
    ----------
    topology, system
        As given.
    masses
        The mass of each atom.
    constrained_pairs, constraint_lengths
        The two atoms of each constraint, shape (constraints, 2), and the distance between them.
    """

    _molecular = True

    def __init__(self, topology: Any, system: Any, positions: Any) -> None:
        import mdtraj

        app, openmm = require("openmm.app", "openmm"), require("openmm", "openmm")
        checks.instance("topology", topology, app.Topology, "pdb.topology")
        checks.instance("system", system, openmm.System, "force_field.createSystem(pdb.topology)")
        self.topology, self.system = topology, copy.deepcopy(system)
        self._force_field, self.masses = read_force_field(system), masses_of(system)
        self.start = checks.array("positions", units.plain("positions", positions, "length"))
        count = len(self.masses)
        if topology.getNumAtoms() != count or self.start.shape != (count, 3):
            raise SettingError(
                f"The system has {count} atoms, the topology has {topology.getNumAtoms()}, and "
                f"positions has shape {self.start.shape}. Give all three for the same molecule."
            )
        constraints = table_of(system.getConstraintParameters, system.getNumConstraints(), 3)
        self.constrained_pairs = constraints[:, :2].astype(int)
        self.constraint_lengths = constraints[:, 2]
        self._named_atoms = mdtraj.Topology.from_openmm(topology)
        elements = [atom.element.symbol if atom.element else "X" for atom in topology.atoms()]
        super().__init__(self, particles=Particles(elements, masses=self.masses))
        check_against_openmm(self._field(self._space()), system, self.start)

    def __repr__(self) -> str:
        return f"Molecule({len(self.masses)} atoms)"

    def _space(self, size: int | None = None) -> Space:
        return replace(super()._space(size), topology=self._named_atoms)

    def _field(self, space: Space) -> Field:
        return MoleculeField(space, self._force_field)

    def _check_start(self, start: np.ndarray) -> None:
        bonds, positions = self._force_field.bonds, start[0].reshape(-1, 3)
        bonds = bonds[bonds[:, 2] > 0]
        i, j = bonds[:, :2].astype(int).T
        lengths = np.linalg.norm(positions[j] - positions[i], axis=1)
        if len(bonds) and (lengths > 5 * bonds[:, 2]).all():
            raise SettingError(
                f"The bonds are about {np.median(lengths):.2g} nm long at the start, so the "
                "positions seem to be in Å. Divide them by 10, or give them with units."
            )
