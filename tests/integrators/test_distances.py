"""Langevin dynamics with fixed distances, against OpenMM's solver and against equipartition."""

import copy
import math

import numpy as np
import openmm
import pytest
from openmm import app
from peptides import alanine, molecule_of, simulation
from support import DATA, ROOM_KT

import metashus as ms
from metashus.integrators.distances import TOLERANCE
from metashus.jit.streams import variates

#: No hill is added in so short a run, and the compiled code is that of the other tests.
NO_HILLS_YET = ms.WellTempered(bias_factor=10, height=1.2, pace=10**6)


def ring(constraints):
    pdb = app.PDBFile(str(DATA / "peptides/ala-pro.pdb"))
    return molecule_of(pdb.topology, pdb.positions, constraints)


def alanine_and_waters():
    topology, positions = alanine().topology, alanine().start
    model, water = app.Modeller(topology, positions.tolist()), app.Topology()
    residue = water.addResidue("HOH", water.addChain())
    for name in ("O", "H1", "H2"):
        water.addAtom(name, app.Element.getBySymbol(name[0]), residue)
    water.createStandardBonds()
    shape = np.array([[0, 0, 0], [0.096, 0, 0], [-0.024, 0.093, 0]])
    for shift in (0.3, 0.55):
        model.add(
            water, (shape + positions.max(axis=0) + shift / 2).tolist() * openmm.unit.nanometer
        )
    return molecule_of(model.topology, model.positions, files=("amber99sb.xml", "tip3p.xml"))


MOLECULES = {
    "HBonds": alanine,
    "AllBonds": lambda: ring(app.AllBonds),
    "HAngles": lambda: ring(app.HAngles),
    "water": alanine_and_waters,
}


def distance_errors(molecule, positions):
    first, second = molecule.constrained_pairs.T
    distances = np.linalg.norm(positions[:, first] - positions[:, second], axis=2)
    return np.abs(distances / molecule.constraint_lengths - 1)


def middle_scheme(dt, friction):
    """OpenMM's LangevinMiddleIntegrator as its manual writes it out, with noise that we give."""
    decay = math.exp(-friction * dt)
    integrator = openmm.CustomIntegrator(dt)
    integrator.addPerDofVariable("noise", 0)
    integrator.addPerDofVariable("free", 0)
    integrator.addComputePerDof("v", "v + dt*f/m")
    integrator.addConstrainVelocities()
    integrator.addComputePerDof("x", "x + dt*v/2")
    integrator.addComputePerDof("v", f"{decay}*v + sqrt({(1 - decay**2) * ROOM_KT}/m)*noise")
    integrator.addComputePerDof("x", "x + dt*v/2")
    integrator.addComputePerDof("free", "x")
    integrator.addConstrainPositions()
    integrator.addComputePerDof("v", "v + (x - free)/dt")
    integrator.setConstraintTolerance(1e-9)
    return integrator


@pytest.mark.long_except("HBonds")
@pytest.mark.parametrize("name", MOLECULES)
def test_the_path_is_that_of_openmm_under_the_same_noise(name):
    molecule, steps = MOLECULES[name](), 30
    ours = simulation(molecule, method=NO_HILLS_YET, friction=20, stride=1).run(steps).positions
    noise = variates(1, steps, molecule.start.size)[1].reshape(ours.shape)
    integrator = middle_scheme(0.004, 20)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(molecule.system, integrator, reference)
    # The first step draws the velocities from the Maxwell-Boltzmann distribution.
    context.setPositions(ours[0])
    context.setVelocities(np.sqrt(ROOM_KT / molecule.masses)[:, None] * noise[0])
    for normals in noise[1:]:
        integrator.setPerDofVariableByName("noise", normals)
        integrator.step(1)
    theirs = context.getState(getPositions=True).getPositions(asNumpy=True)._value
    assert np.abs(ours[-1] - ours[0]).max() > 0.02
    assert np.abs(ours[-1] - theirs).max() < 2e-5


@pytest.mark.statistical
@pytest.mark.long_except("HBonds")
@pytest.mark.parametrize("name", MOLECULES)
def test_distances_and_temperature_hold_at_4_fs_without_an_alarm(name):
    molecule, dt, friction = MOLECULES[name](), 0.004, 10
    run = simulation(molecule, method=NO_HILLS_YET, friction=friction, stride=1).run(40_000)
    assert distance_errors(molecule, run.positions).max() <= TOLERANCE
    # A displacement is dt times the mean of the velocities before and after the friction.
    velocities = np.diff(run.positions[1000:], axis=0) / dt
    twice_kinetic = np.einsum("a,nak->n", molecule.masses, velocities**2)
    freedom = molecule.start.size - len(molecule.constraint_lengths)
    ratios = twice_kinetic / (freedom * ROOM_KT * (1 + math.exp(-friction * dt)) / 2)
    blocks = [block.mean() for block in np.array_split(ratios, 20)]
    error = np.std(blocks, ddof=1) / math.sqrt(len(blocks))
    assert error < 0.012
    assert abs(ratios.mean() - 1) < 4 * error
    assert "time step" not in str(run.verdict())


@pytest.mark.long
@pytest.mark.statistical
def test_the_check_of_the_time_step_works_with_constraints():
    assert "time step" not in str(simulation().run(1_000_000).verdict())
    with pytest.warns(ms.MetashusWarning, match="time step is too long"):
        simulation(dt=0.0054).run(600_000)  # It blows up at 5.8 fs.


def test_a_step_that_blows_up_is_an_error_with_the_usual_limits():
    with pytest.raises(ms.MetashusError, match=r"blew up .* 4 fs with hydrogens of mass 3"):
        simulation(dt=0.008).run(1000)


def test_a_start_with_short_bonds_to_hydrogen_is_corrected_without_heat():
    molecule = alanine()
    start, light = molecule.start.copy(), molecule.constrained_pairs
    for pair in light:
        heavy, hydrogen = sorted(pair, key=lambda atom: -molecule.masses[atom])
        start[hydrogen] = start[heavy] + 0.85 * (start[hydrogen] - start[heavy])
    run = simulation(dt=0.0005, start=start, stride=1).run(50)
    assert distance_errors(molecule, run.positions).max() <= TOLERANCE
    assert np.abs(np.diff(run.positions, axis=0)).max() / 0.0005 < 6  # nm/ps


@pytest.mark.parametrize(
    "kernel",
    [
        ms.integrators.MALA(1e-6),
        ms.integrators.Metropolis(0.001),
        ms.integrators.OverdampedLangevin(1e-6),
        ms.integrators.MetropolisHastings(lambda x, random: 0.0),
    ],
)
def test_other_kernels_refuse_constraints(kernel):
    with pytest.raises(ms.MetashusError, match=f"{type(kernel).__name__} cannot keep"):
        simulation().replace(integrator=kernel)


def test_a_start_far_from_the_constraints_is_refused():
    with pytest.raises(ms.MetashusError, match="a constraint holds them at"):
        simulation(start=2 * alanine().start)


def test_redundant_constraints_are_refused():
    molecule = alanine()
    system = copy.deepcopy(molecule.system)
    system.addConstraint(*system.getConstraintParameters(0))
    with pytest.raises(ms.MetashusError, match="redundant"):
        simulation(ms.potentials.Molecule(molecule.topology, system, molecule.start))


@pytest.mark.long
def test_a_cv_that_the_constraints_hold_still_is_refused():
    bond = ms.cv.distance(*alanine().constrained_pairs[0].tolist())
    with pytest.raises(ms.MetashusError, match="hold the CV 'r' still"):
        simulation(cvs=ms.CV(bond, (0.05, 0.2), sigma=0.01, name="r"))
