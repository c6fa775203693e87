"""Alanine dipeptide in vacuum, built from standard bond lengths and angles."""

from typing import Any

import numpy as np
import openmm
from openmm import app, unit

# Residue, name, then: the bonded atom, the length in nm, the atom and angle before that, and the
# atom and dihedral before that, in degrees. Atoms are named by their rows.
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


def _placed(a: Any, b: Any, c: Any, length: float, angle: float, dihedral: float) -> np.ndarray:
    """Return the point d with these |cd|, angle bcd and dihedral abcd."""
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
        points[row] = _placed(
            points[a], points[b], points[c], length, *np.radians([angle, dihedral])
        )
    topology.createStandardBonds()
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    integrator = openmm.VerletIntegrator(0.001)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array([points[row] for row in range(len(_ATOMS))]) * unit.nanometer)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0)
    return topology, system, context.getState(getPositions=True).getPositions(asNumpy=True)
