"""Compares an OpenMM topology with its system, and makes a topology if the user gave none.

Both objects hold a periodic box, but OpenMM silently uses only the system's, so a difference gets a
warning. The OpenMM engine and the reader of configuration files use these functions.
"""

from typing import Any

import numpy as np
import openmm
from openmm import app

from metashus.base import units
from metashus.base.errors import warn


def box_in_nm(vectors: Any) -> np.ndarray:
    """Return box vectors in nm, as the rows of an array of shape (3, 3)."""
    return np.array(units.plain("box", vectors, "length"), dtype=float)


def warn_if_boxes_differ(used: Any, unused: Any, whose: str, other: str, advice: str) -> None:
    """Warn that the box `used` is used and `unused` is ignored, if the two differ.

    `whose` and `other` name their owners in the message, as in "system's".
    """
    used, unused = box_in_nm(used), box_in_nm(unused)
    # A PDB file rounds lengths to 0.001 Å and angles to 0.01°, which stays within this tolerance.
    if np.abs(used - unused).max() > 5e-4 * np.abs(used).max():
        warn(
            f"The {whose} box {used.round(4).tolist()} nm is used, and not the {other} "
            f"{unused.round(4).tolist()}. {advice}"
        )


def check_box(topology: app.Topology, system: openmm.System) -> None:
    """Warn if the topology's box differs from the system's, which is the one that OpenMM uses."""
    used, unused = system.getDefaultPeriodicBoxVectors(), topology.getPeriodicBoxVectors()
    if system.usesPeriodicBoundaryConditions() and unused is not None:
        call = "system.setDefaultPeriodicBoxVectors(*topology.getPeriodicBoxVectors())"
        warn_if_boxes_differ(used, unused, "system's", "topology's", f"To use that, call {call}.")


def bonds_of(system: openmm.System) -> list[tuple[int, int]]:
    """Return the pairs of atoms that have a constraint or a harmonic bond, each pair once."""
    bonds = [system.getConstraintParameters(k) for k in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            bonds += [force.getBondParameters(k) for k in range(force.getNumBonds())]
    return list(dict.fromkeys((min(bond[:2]), max(bond[:2])) for bond in bonds))


def placeholder_topology(system: openmm.System) -> app.Topology:
    """Return a topology for a system that has none, with its bonds and with atoms named X."""
    topology = app.Topology()
    chain = topology.addChain()
    atoms = [
        topology.addAtom("X", None, topology.addResidue("UNK", chain))
        for _ in range(system.getNumParticles())
    ]
    for i, j in bonds_of(system):
        topology.addBond(atoms[i], atoms[j])
    if system.usesPeriodicBoundaryConditions():
        topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors())
    return topology
