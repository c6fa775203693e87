"""The command ``metashus demo --molecule``: alanine dipeptide in vacuum, run with OpenMM.

Well-tempered metadynamics along the backbone angles φ and ψ gives the free-energy map.
"""

import math

from metashus import cv
from metashus.base.text import PathLike
from metashus.cv.variable import CV
from metashus.methods import WellTempered
from metashus.openmm import Simulation, alanine_dipeptide


def demo(path: PathLike, steps: int) -> str:
    """Run `steps` steps of 2 fs, save the map to `path`, and return the text to print."""
    # This comes after `metashus.openmm`, which explains what to install if OpenMM is missing.
    from openmm import LangevinMiddleIntegrator

    topology, system, positions = alanine_dipeptide()
    bounds = (-math.pi, math.pi)
    cvs = [CV(angle(1), bounds, sigma=0.35, periodic=True) for angle in (cv.phi, cv.psi)]
    method = WellTempered(bias_factor=10, height=1.2, pace=500)
    integrator = LangevinMiddleIntegrator(300, 1, 0.002)
    sim = Simulation(topology, system, cvs, method, integrator, positions=positions, seed=1)
    run = sim.run(steps)
    surface = run.free_energy()
    surface.save(path)
    # This range of φ contains the C7ax conformer.
    difference = surface.difference("not (0 < phi < 2.3)", "0 < phi < 2.3")
    return (
        f"Alanine dipeptide in vacuum at 300 K, {steps * 2e-6:g} ns.\n"
        f"F(0 < phi < 2.3) - F(the rest) = {difference} kJ/mol\n{run.verdict()}"
    )
