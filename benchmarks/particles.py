"""The solvated dimer in three dimensions: how its cost grows, and beside OpenMM's CPU platform."""

from functools import partial

import numpy as np
import openmm
from timing import in_turns, ratio, timed

import metashus as ms

DT, DENSITY, CONTACT = 0.002, 0.5, 2 ** (1 / 6)
MICRO = (1e6, "µs a step")


def _ours(count):
    dimer, steps = ms.potentials.SolvatedDimer(count, 3, DENSITY), 2_000_000 // count
    cv = ms.CV(ms.cv.distance(0, 1), (0.9, 2.4), sigma=0.05)
    method = ms.WellTempered(bias_factor=10, height=0.5, pace=500)
    sim = ms.Simulation(dimer, cv, method, ms.integrators.Langevin(DT, 1), kT=1, seed=1, stride=500)
    return timed(partial(sim.run, steps), steps)


def _theirs(count):
    """The solvent alone, with no bias, as OpenMM's own Lennard-Jones force cut at its minimum."""
    system, pairs, steps = openmm.System(), openmm.NonbondedForce(), 2_000_000 // count
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(CONTACT)
    for _ in range(count):
        system.addParticle(1)
        pairs.addParticle(0, 1, 1)
    system.addForce(pairs)
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * (count / DENSITY) ** (1 / 3))
    integrator = openmm.LangevinMiddleIntegrator(1 / 0.008314462618, 1, DT)
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": "1"})
    context.setPositions(ms.potentials.SolvatedDimer(count, 3, DENSITY).start)
    return timed(lambda: context.getIntegrator().step(steps), steps)


def against_openmm():
    times = in_turns(_theirs(1000), _ours(1000))
    yield ratio("1,000 particles over OpenMM's CPU platform", *times, *MICRO, least=1)


def growth():
    few, more, most = in_turns(*map(_ours, (100, 1000, 10_000)))
    yield ratio("Time for 1,000 particles over 100", more, few, *MICRO, most=13)
    yield ratio("Time for 10,000 particles over 1,000", most, more, *MICRO, most=13)
