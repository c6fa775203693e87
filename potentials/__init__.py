"""Potentials: model surfaces, particle systems and ASE calculators."""

from metashus.potentials.calculator import ASE
from metashus.potentials.pairs import LennardJones, SolvatedDimer
from metashus.potentials.potential import Potential
from metashus.potentials.surfaces import DoubleWell, MullerBrown, ThreeHole, WolfeQuapp

__all__ = [
    "ASE",
    "DoubleWell",
    "LennardJones",
    "MullerBrown",
    "SolvatedDimer",
    "ThreeHole",
    "WolfeQuapp",
]

#: The models by the names that configurations and stored runs know them by.
_MODELS: dict[str, type[Potential]] = {
    "three-hole": ThreeHole,
    "double-well": DoubleWell,
    "muller-brown": MullerBrown,
    "wolfe-quapp": WolfeQuapp,
    "lennard-jones": LennardJones,
    "solvated-dimer": SolvatedDimer,
}
