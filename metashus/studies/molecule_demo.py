"""The φ and ψ map of alanine dipeptide in vacuum."""

import math

from metashus import cv
from metashus.base.text import PathLike
from metashus.cv.variable import CV
from metashus.methods import WellTempered
from metashus.openmm import Simulation, alanine_dipeptide


def demo(path: PathLike, steps: int) -> str:
    """Draw the map in `path`, and return what it shows."""
    from openmm import LangevinMiddleIntegrator  # The import above says what to install.

    topology, system, positions = alanine_dipeptide()
    cvs = [
        CV(angle(1), (-math.pi, math.pi), sigma=0.35, periodic=True) for angle in (cv.phi, cv.psi)
    ]
    method = WellTempered(bias_factor=10, height=1.2, pace=500)
    integrator = LangevinMiddleIntegrator(300, 1, 0.002)
    run = Simulation(topology, system, cvs, method, integrator, positions=positions, seed=1).run(
        steps
    )
    surface = run.free_energy()
    surface.save(path)
    difference = surface.difference("not (0 < phi < 2.3)", "0 < phi < 2.3")
    return (
        f"Alanine dipeptide in vacuum at 300 K, {steps * 2e-6:g} ns.\n"
        f"F(0 < phi < 2.3) - F(the rest) = {difference} kJ/mol\n{run.verdict()}"
    )
