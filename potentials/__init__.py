"""Potential energy functions for the built-in engine.

`Potential` wraps a user's own formula or function. The other classes are ready-made: model surfaces
in one or two dimensions, systems of Lennard-Jones particles, molecules with a force field from
OpenMM, and a wrapper for ASE calculators.
"""

from metashus.potentials.calculator import ASE
from metashus.potentials.molecule import Molecule
from metashus.potentials.pairs import LennardJones, SolvatedDimer
from metashus.potentials.potential import Potential as Potential
from metashus.potentials.surfaces import DoubleWell, MullerBrown, ThreeHole, WolfeQuapp

__all__ = [
    "ASE",
    "DoubleWell",
    "LennardJones",
    "Molecule",
    "MullerBrown",
    "SolvatedDimer",
    "ThreeHole",
    "WolfeQuapp",
]
