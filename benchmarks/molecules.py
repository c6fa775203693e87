"""Alanine dipeptide on φ and ψ: beside no bias, OpenMM's Metadynamics and openmm-opes."""

import copy
import math
from functools import partial

import openmm
from openmm import app
from openmm_opes import OPES
from timing import in_turns, ratio, timed

import metashus as ms
from metashus.drivers.driver import engine_of
from metashus.openmm.bias_force import BiasForce

TORSIONS = ((1, 6, 7, 9), (6, 7, 9, 16))
STEPS, PACE, KELVIN, BINS = 10_000, 500, 300, 90
TOPOLOGY, SYSTEM, POSITIONS = ms.openmm.alanine_dipeptide()


def _integrator():
    return openmm.LangevinMiddleIntegrator(KELVIN, 1, 0.002)


def _torsions():
    forces = [openmm.CustomTorsionForce("theta") for _ in TORSIONS]
    for force, atoms in zip(forces, TORSIONS, strict=True):
        force.addTorsion(*atoms)
    return forces


def _simulation(system):
    reference = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(TOPOLOGY, system, _integrator(), reference)
    simulation.context.setPositions(POSITIONS)
    return simulation


def _plain(*forces):
    system = copy.deepcopy(SYSTEM)
    for force in forces:
        system.addForce(force)
    return timed(partial(_simulation(system).step, STEPS), STEPS)


def _peer(kind, sigma, *settings):
    system = copy.deepcopy(SYSTEM)
    variables = [app.BiasVariable(f, -math.pi, math.pi, sigma, True, BINS + 1) for f in _torsions()]
    method = kind(system, variables, KELVIN, *settings)
    return timed(partial(method.step, _simulation(system), STEPS), STEPS)


def _ours(method, sigma):
    cvs = [ms.CV(ms.cv.dihedral(*atoms), ("-pi", "pi"), BINS, sigma, True) for atoms in TORSIONS]
    options = {"positions": POSITIONS, "platform": "Reference"}
    return ms.openmm.Simulation(TOPOLOGY, SYSTEM, cvs, method, _integrator(), **options)


def against_peers():
    tempered = _ours(ms.WellTempered(bias_factor=10, height=1.2, pace=PACE), 0.35)
    bare = openmm.CustomCVForce("1e-9*(phi + psi)")
    for name, force in zip(("phi", "psi"), _torsions(), strict=True):
        bare.addCollectiveVariable(name, force)
    plain, unbiased, frozen, ours, metadynamics, opes, their_opes = in_turns(
        _plain(),
        _plain(bare),
        _plain(BiasForce(engine_of(tempered).model, _torsions()).force),
        timed(partial(tempered.run, STEPS), STEPS),
        _peer(app.Metadynamics, 0.35, 10, 1.2, PACE),
        timed(partial(_ours(ms.OPES(50, PACE), 0.15).run, STEPS), STEPS),
        _peer(OPES, 0.15, 50, PACE, None),
        rounds=31,
    )
    micro = (1e6, "µs a step")
    yield ratio("Alanine dipeptide on two CVs over no bias", plain, ours, *micro, least=0.92)
    yield ratio(
        "OpenMM alone, with the two CVs and no table, over no bias", plain, unbiased, *micro
    )
    yield ratio("OpenMM alone, with our force in it, over no bias", plain, frozen, *micro)
    yield ratio("The dipeptide over OpenMM's `Metadynamics`", metadynamics, ours, *micro, least=1)
    yield ratio("The dipeptide with OPES over openmm-opes", their_opes, opes, *micro)
