"""Small molecules for the built-in engine. Sharing a set-up also shares its compiled code."""

import functools

from openmm import app, unit

import metashus as ms
from metashus.openmm import alanine_dipeptide

PHI = ms.CV(ms.cv.phi(1), ("-pi", "pi"), sigma=0.35, periodic=True, name="phi")
TEMPERED = ms.WellTempered(bias_factor=10, height=1.2, pace=100)


def molecule_of(topology, positions, constraints=app.HBonds, files=("amber99sb.xml",)):
    system = app.ForceField(*files).createSystem(
        topology, constraints=constraints, hydrogenMass=3 * unit.dalton
    )
    return ms.potentials.Molecule(topology, system, positions)


@functools.cache
def alanine(constraints=app.HBonds):
    topology, _, positions = alanine_dipeptide()
    return molecule_of(topology, positions, constraints)


def simulation(molecule=None, cvs=PHI, method=TEMPERED, dt=0.004, friction=1, **options):
    kernel = ms.integrators.Langevin(dt, friction)
    options = {"temperature": 300, "seed": 1} | options
    return ms.Simulation(molecule or alanine(), cvs, method, kernel, **options)
