"""Alanine dipeptide beside OpenMM's own Metadynamics, on the same platform and grid."""

import copy
import math
from functools import partial

import openmm
from openmm import app
from timing import in_turns, ratio, timed

import metashus as ms

TORSIONS = ((1, 6, 7, 9), (6, 7, 9, 16), (7, 9, 16, 17))


def _integrator():
    return openmm.LangevinMiddleIntegrator(300, 1, 0.002)


def against_metadynamics():
    topology, system, positions = ms.openmm.alanine_dipeptide()
    for count, bins, steps, rounds in (
        (1, 90, 20_000, 41),
        (2, 90, 20_000, 21),
        (3, 45, 10_000, 5),
    ):
        biased, variables = copy.deepcopy(system), []
        for atoms in TORSIONS[:count]:
            torsion = openmm.CustomTorsionForce("theta")
            torsion.addTorsion(*atoms)
            variables.append(app.BiasVariable(torsion, -math.pi, math.pi, 0.35, True, bins + 1))
        theirs = app.Metadynamics(biased, variables, 300, 10, 1.2, 500)
        simulation = app.Simulation(
            topology, biased, _integrator(), openmm.Platform.getPlatformByName("Reference")
        )
        simulation.context.setPositions(positions)
        cvs = [
            ms.CV(ms.cv.dihedral(*atoms), ("-pi", "pi"), bins, 0.35, True)
            for atoms in TORSIONS[:count]
        ]
        method = ms.WellTempered(bias_factor=10, height=1.2, pace=500)
        ours = ms.openmm.Simulation(
            topology, system, cvs, method, _integrator(), positions=positions, platform="Reference"
        )
        times = in_turns(
            timed(partial(theirs.step, simulation, steps), steps),
            timed(partial(ours.run, steps), steps),
            rounds=rounds,
        )
        name = f"Alanine dipeptide over OpenMM's `Metadynamics`, {count} CV{'s' * (count > 1)}"
        yield ratio(name, *times, 1e6, "µs a step", least=1 if count < 3 else None)
