"""Built-in collective variables of particles. They serve the built-in engine and OpenMM.

Atoms are zero-based indices. On a molecule they may also be mdtraj selections.
"""

from metashus.cv.bonded import angle, dihedral, distance, phi, psi
from metashus.cv.combined import formula
from metashus.cv.neighbours import coordination, coordination_moment
from metashus.cv.shape import radius_of_gyration, rmsd

__all__ = [
    "angle",
    "coordination",
    "coordination_moment",
    "dihedral",
    "distance",
    "formula",
    "phi",
    "psi",
    "radius_of_gyration",
    "rmsd",
]
