"""Alanine dipeptide in vacuum, the usual small test molecule for metadynamics.

It is built from standard bond lengths and angles, so that the tutorial, the examples and
configuration files need no structure file.
"""

from typing import Any

import numpy as np
import openmm
from openmm import app, unit

# A Z-matrix. Each row places one atom d from three earlier atoms c, b and a. The columns are: the
# residue, the atom's name, c, the bond length c-d in nm, b, the angle b-c-d in degrees, a, and the
# dihedral a-b-c-d in degrees. Atoms are given by row number. Negative numbers are dummy points.
_ATOMS = (
    ("ACE", "CH3", -1, 0.100, -2, 90.0, -3, 0.0),
    ("ACE", "C", 0, 0.152, -1, 110.0, -2, 180.0),
    ("ACE", "O", 1, 0.123, 0, 120.5, -1, 0.0),
    ("ACE", "H1", 0, 0.109, 1, 109.5, 2, 0.0),
    ("ACE", "H2", 0, 0.109, 1, 109.5, 2, 120.0),
    ("ACE", "H3", 0, 0.109, 1, 109.5, 2, -120.0),
    ("ALA", "N", 1, 0.134, 0, 116.6, 2, 180.0),
    ("ALA", "CA", 6, 0.145, 1, 121.9, 0, 180.0),
    ("ALA", "H", 6, 0.101, 1, 119.8, 7, 180.0),
    ("ALA", "C", 7, 0.152, 6, 111.1, 1, -80.0),
    ("ALA", "CB", 7, 0.153, 6, 110.5, 9, -122.0),
    ("ALA", "HA", 7, 0.109, 6, 109.5, 9, 118.0),
    ("ALA", "HB1", 10, 0.109, 7, 109.5, 6, 60.0),
    ("ALA", "HB2", 10, 0.109, 7, 109.5, 6, 180.0),
    ("ALA", "HB3", 10, 0.109, 7, 109.5, 6, -60.0),
    ("ALA", "O", 9, 0.123, 7, 120.5, 6, -120.0),
    ("NME", "N", 9, 0.134, 7, 116.6, 15, 180.0),
    ("NME", "C", 16, 0.145, 9, 121.9, 7, 180.0),
    ("NME", "H", 16, 0.101, 9, 119.8, 17, 180.0),
    ("NME", "H1", 17, 0.109, 16, 109.5, 9, 60.0),
    ("NME", "H2", 17, 0.109, 16, 109.5, 9, 180.0),
    ("NME", "H3", 17, 0.109, 16, 109.5, 9, -60.0),
)


def _place_atom(a: Any, b: Any, c: Any, length: float, angle: float, dihedral: float) -> np.ndarray:
    """Return the point d with the distance c-d, the angle b-c-d and the dihedral a-b-c-d.

    The angles are in radians.
    """
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    across = np.cos(dihedral) * np.cross(normal, along) + np.sin(dihedral) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def alanine_dipeptide() -> tuple[app.Topology, openmm.System, Any]:
    """Return the topology, the system and the minimised positions of L-alanine dipeptide.

    The system is amber99sb in vacuum, with no cut-off and with bonds to hydrogen constrained. The
    alanine is residue 1.
    """
    topology = app.Topology()
    chain, residues = topology.addChain(), {}
    points = {-3: np.array([1.0, 1, 0]), -2: np.array([1.0, 0, 0]), -1: np.zeros(3)}
    for row, (residue, name, c, length, b, angle, a, dihedral) in enumerate(_ATOMS):
        if residue not in residues:
            residues[residue] = topology.addResidue(residue, chain)
        topology.addAtom(name, app.Element.getBySymbol(name[0]), residues[residue])
        points[row] = _place_atom(
            points[a], points[b], points[c], length, *np.radians([angle, dihedral])
        )
    topology.createStandardBonds()
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    integrator = openmm.VerletIntegrator(0.001)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array([points[row] for row in range(len(_ATOMS))]) * unit.nanometer)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0)
    return topology, system, context.getState(getPositions=True).getPositions(asNumpy=True)
