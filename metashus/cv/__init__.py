"""The built-in collective variables (CVs) of particles, for the built-in engine and for OpenMM.

Give one of them as the definition of a `CV`, a `Restraint` or a monitor. Atoms are zero-based
indices. For a molecule they may also be mdtraj selections. A `center` of several atoms can be used
in place of any atom. `torsions` gives a whole list of ready CVs.
"""

from metashus.cv.bonded import angle, dihedral, distance, phi, psi
from metashus.cv.combined import formula
from metashus.cv.contacts import contact_map
from metashus.cv.neighbours import coordination, coordination_moment
from metashus.cv.path import path_s, path_z
from metashus.cv.points import center
from metashus.cv.position import position
from metashus.cv.potential_energy import energy
from metashus.cv.rotatable import torsions
from metashus.cv.shape import radius_of_gyration, rmsd

__all__ = [
    "angle",
    "center",
    "contact_map",
    "coordination",
    "coordination_moment",
    "dihedral",
    "distance",
    "energy",
    "formula",
    "path_s",
    "path_z",
    "phi",
    "position",
    "psi",
    "radius_of_gyration",
    "rmsd",
    "torsions",
]
