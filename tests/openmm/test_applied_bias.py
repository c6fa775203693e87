"""The CVs and the bias that OpenMM applies are ours."""

import copy
import math

import numpy as np
import openmm
import pytest
from molecules import (
    ENDS,
    POSITIONS,
    SYSTEM,
    TOPOLOGY,
    alanine,
    energy_and_forces,
    particle,
)
from openmm import app
from support import bias_at

import metashus as ms
from metashus import cv


def test_given_the_same_deposit_points_our_bias_is_that_of_openmms_metadynamics():
    system, variables = copy.deepcopy(SYSTEM), []
    for atoms in ([1, 6, 7, 9], [6, 7, 9, 16]):
        torsion = openmm.CustomTorsionForce("theta")
        torsion.addTorsion(*atoms)
        variables.append(app.BiasVariable(torsion, -math.pi, math.pi, 0.35, True, 91))
    theirs = app.Metadynamics(system, variables, 300, 10, 1.2, 50)
    simulation = app.Simulation(
        TOPOLOGY,
        system,
        openmm.VerletIntegrator(1e-14),
        openmm.Platform.getPlatformByName("Reference"),
    )
    frames = alanine(stride=50).run(3000)
    for positions in frames.positions:
        simulation.context.setPositions(positions)
        theirs.step(simulation, 50)
    their_bias = -0.9 * theirs.getFreeEnergy()._value.T[:-1, :-1]
    cut_off = math.exp(-6.25) * 1.2 * len(frames.positions)
    assert frames.bias.max() > 10 and np.abs(frames.bias - their_bias).max() < cut_off


@pytest.mark.long_except("1-0.3")
@pytest.mark.parametrize("sigma", [0.3, None])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_openmm_applies_our_bias_and_its_exact_force_across_seams_bounds_and_walls(count, sigma):
    cvs = [
        ms.CV(f"{n}0", (-1.5, 1.5), 11, sigma, n == "y", wall=4 if n == "z" else None)
        for n in "xyz"[:count]
    ]
    method = (
        ms.WellTempered(bias_factor=5, height=2, pace=20) if sigma else ms.SHUS(floor=1e-4, pace=20)
    )
    sim = particle("0", cvs, method, openmm.BrownianIntegrator(300, 1, 2e-4))
    sim.run(2000)
    points = np.random.default_rng(0).uniform(-2, 2, (60, 3))
    points[:3] = [[1.5, 1.5, 0.1], [-1.5, -1.5, 0.1], [0.1, 4.5, 0.1]]
    expected = (
        bias_at(sim._batch.bias, points[:, :count])[0]
        + (count == 3) * 2 * np.maximum(abs(points[:, 2]) - 1.5, 0) ** 2
    )
    assert np.ptp(expected) > 1
    for point, bias in zip(points, expected, strict=True):
        energy, (force,) = energy_and_forces(sim.contexts[0], [point])
        around = [
            [energy_and_forces(sim.contexts[0], [point + s * d])[0] for s in (1, -1)]
            for d in 1e-7 * np.eye(3)
        ]
        assert energy == pytest.approx(bias, abs=1e-9)
        np.testing.assert_allclose(force, np.diff(around).ravel() / 2e-7, atol=1e-4)


@pytest.mark.parametrize(
    "definitions",
    [
        [ENDS, cv.angle(1, 7, 16), cv.phi(1)],
        [
            cv.coordination("name O", "element H", r0=0.25, n=5, m=9),
            cv.coordination_moment(3, "mass > 2", r0=0.2),
            cv.radius_of_gyration("mass > 2"),
        ],
        [
            cv.rmsd(POSITIONS, "mass > 2"),
            cv.formula("a^2 - (b > 1)*b", a=cv.psi(1), b=cv.angle(0, 7, 17)),
            "x3 - z12^2",
        ],
    ],
)
def test_each_built_in_has_the_same_value_in_both_engines(definitions):
    run = alanine([ms.CV(d, (-6, 6), 3) for d in definitions], ms.Unbiased()).run(500)
    for definition, values in zip(definitions, run.cv_values.T, strict=True):
        np.testing.assert_allclose(
            run.with_transient(0)._analysis.observed(definition), values, atol=1e-8
        )


def test_two_walkers_at_one_point_are_tempered_in_turn():
    kT, still = 2.494338785445972, openmm.BrownianIntegrator(300, 1e20, 1e-6)
    method = ms.WellTempered(bias_factor=2, height=kT, pace=5)
    run = particle("0", ms.CV("x0", (-1, 1), sigma=0.1), method, still, walkers=2).run(5)
    assert run.bias.max() == pytest.approx(kT * (1 + math.exp(-1)))
