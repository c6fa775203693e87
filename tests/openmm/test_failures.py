"""A run on OpenMM stops, or warns, where it would otherwise hang or sample the wrong ensemble."""

import subprocess
import sys

import numpy as np
import openmm
import pytest
from openmm import app

import metashus as ms

BLOW_UP = """
import itertools, numpy as np, openmm, metashus as ms
topology, system, positions = ms.openmm.alanine_dipeptide()
good = np.array(getattr(positions, "_value", positions))
restrained = openmm.XmlSerializer.clone(system)
restrained.addForce(openmm.RMSDForce(good))
cases = [(system, ms.cv.rmsd(good)), (system, openmm.RMSDForce(good))]
cases += [(restrained, ms.cv.distance(0, 1))]
for (system, cv), platform, stride in itertools.product(cases, ["Reference", "CPU"], [1, 50]):
    try:
        ms.openmm.Simulation(
            topology, system, ms.CV(cv, (0, 0.5), sigma=0.02), ms.Unbiased(),
            openmm.LangevinMiddleIntegrator(300, 1, 0.03),
            positions=good, seed=1, platform=platform, stride=stride,
        ).run(500)
    except ms.MetashusError as error:
        print(error)
"""


@pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="It needs OpenMM 8.5.")
def test_a_system_with_an_rmsd_that_blows_up_gives_the_usual_error():
    # A hang inside OpenMM can only be ended from another process.
    done = subprocess.run(
        [sys.executable, "-c", BLOW_UP], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.count("If it blew up") == 12, done.stdout + done.stderr


def argon(force):
    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*(3 * np.eye(3)))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for _ in range(8):
        system.addParticle(40)
        pairs.addParticle(0, 0.3, 0.5)
    system.addForce(pairs)
    system.addForce(openmm.XmlSerializer.clone(force))
    return ms.openmm.Simulation(
        app.Topology(),
        system,
        ms.CV(ms.cv.distance(0, 1), (0.3, 1.4), sigma=0.05),
        ms.Unbiased(),
        openmm.LangevinMiddleIntegrator(300, 1, 0.002),
        positions=np.array(list(np.ndindex(2, 2, 2)), dtype=float),
        seed=1,
    )


@pytest.mark.parametrize(
    "force",
    [
        openmm.MonteCarloBarostat(1, 300),
        openmm.MonteCarloMembraneBarostat(1, 0, 300, 0, 0),
        openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(1, 1, 1), 300),
        openmm.MonteCarloFlexibleBarostat(1, 300),
        openmm.AndersenThermostat(300, 1),
    ],
    ids=lambda force: type(force).__name__,
)
def test_a_changed_temperature_of_any_barostat_is_refused_until_it_is_put_back(force):
    sim = argon(force)
    sim.contexts[0].setParameter(force.Temperature(), 400)
    with pytest.raises(ms.MetashusError, match="Put it back"):
        sim.run(10)
    sim.contexts[0].setParameter(force.Temperature(), 300)
    assert sim.run(10).steps == 10


def test_drude_particles_under_one_thermostat_are_pointed_out():
    drude = openmm.DrudeForce()
    drude.addParticle(1, 0, -1, -1, -1, -1.0, 0.001, 1, 1)
    with pytest.warns(ms.MetashusWarning, match="Use DrudeLangevinIntegrator"):
        argon(drude)
