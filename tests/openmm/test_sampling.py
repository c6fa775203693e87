"""Runs on OpenMM find the known free energies, volumes and slow motions."""

import copy

import numpy as np
import openmm
import pytest
from fluids import langevin
from molecules import (
    PHI,
    PSI,
    SYSTEM,
    alanine,
    bond_force,
    particle,
)
from openmm import app
from support import assert_near

import metashus as ms
from metashus import cv
from metashus.openmm import Simulation


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("method", "cvs"),
    [
        (ms.WellTempered(bias_factor=10, height=1.2, pace=250, alpha=0.7), (PHI, PSI)),
        pytest.param(
            ms.SHUS(0.9, 0.7, pace=25),
            [ms.CV(c.definition, c.bounds, 16, periodic=True) for c in (PHI, PSI)],
            marks=pytest.mark.long,
        ),
    ],
    ids=["accelerated", "shus"],
)
def test_a_short_run_finds_both_basins_of_alanine_dipeptide(method, cvs):
    difference = (
        alanine(cvs, method)
        .run(500_000)
        .free_energy()
        .difference("not (0 < phi < 2.3)", "0 < phi < 2.3")
    )
    assert_near(difference, 8.9, most=2.5)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    "method",
    [ms.WellTempered(bias_factor=6, height=0.5, pace=20), ms.WangLandau(pace=20), ms.Unbiased()],
    ids=lambda method: type(method).__name__,
)
def test_brownian_dynamics_gives_the_free_energy_of_a_double_well(method):
    x, formula = ms.CV("x0", (-1.6, 1.6), 32), "6*(x^2 - 1)^2 + x + y^2 + z^2"
    run = particle(formula, x, method, openmm.BrownianIntegrator(300, 1, 5e-4), walkers=2).run(
        800_000
    )
    exact = ms.exact_free_energy(
        ms.potentials.DoubleWell(6, 1), ms.CV("x", (-1.6, 1.6), 32), temperature=300
    )
    difference = run.free_energy().difference("x0 < 0", "x0 > 0")
    assert_near(difference, exact.difference("x < 0", "x > 0").value, most=0.6)


@pytest.mark.statistical
@pytest.mark.long
def test_a_cv_does_not_change_the_volume_that_a_barostat_samples():
    topology, system, count = app.Topology(), openmm.System(), 20
    chain, ideal = topology.addChain(), openmm.CustomNonbondedForce("0")
    for _ in range(count):
        topology.addAtom("Ar", app.element.argon, topology.addResidue("AR", chain))
        system.addParticle(40)
        ideal.addParticle([])
    ideal.setNonbondedMethod(ideal.CutoffPeriodic)
    system.addForce(ideal)
    system.addForce(openmm.MonteCarloBarostat(2, 300, 1))
    system.setDefaultPeriodicBoxVectors(*(4.5 * np.eye(3)))
    positions = np.random.default_rng(0).uniform(0, 5, (count, 3))

    def gas(*definitions):
        cvs = [ms.CV(definition, (0, 9), 3) for definition in definitions]
        return Simulation(
            topology, system, cvs, ms.Unbiased(), langevin(), positions=positions, seed=1
        )

    run = gas(cv.distance(0, 1), cv.coordination([2], range(3, 15), r0=0.5)).run(50_000)
    volumes = run.with_transient(2000).mean(run.to_mdtraj().unitcell_volumes)
    assert_near(volumes, (count + 1) * run.kT / (2 * 0.0602214), most=10)
    with pytest.raises(ms.MetashusError, match="bonds separate molecules"):
        gas(bond_force())


@pytest.mark.statistical
def test_a_jump_in_phi_is_named_when_psi_alone_is_biased():
    """A pull on φ for a moment stands in for the jump that takes tens of nanoseconds."""
    system, pull = copy.deepcopy(SYSTEM), openmm.CustomTorsionForce("-pull*cos(theta - 1)")
    pull.addGlobalParameter("pull", 0)
    pull.addTorsion(1, 6, 7, 9)
    system.addForce(pull)
    trans = openmm.CustomTorsionForce("50*cos(theta)")  # Or the pull may flip the peptide bond.
    trans.addTorsion(0, 1, 6, 7)
    system.addForce(trans)
    sim = alanine(PSI, system=system, stride=100)
    before = sim.run(20_000).hidden_motion()  # It may name φ too, for its quick hops below zero.
    for strength, steps in ((150, 1000), (0, 9000)):
        sim.contexts[0].setParameter("pull", strength)
        motion = sim.run(steps).hidden_motion()
    assert motion.name == "phi of ALA 2" and motion.cv.definition == cv.phi(1)
    assert eval(motion.code) == motion.cv and motion.cv.periodic
    assert motion.cv.name == "phi2"
    assert motion.steps > 3 * before.steps
