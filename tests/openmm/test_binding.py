"""Centres under a barostat, restraints and monitors, on OpenMM."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from fluids import ATOMS, PAIR, fluid, nearest
from openmm import app, unit
from support import ROOM_KT, ROOT, assert_near, assert_same_run

import metashus as ms
from metashus import cv
from metashus.cli.main import cli
from metashus.estimators.batches import weighted_mean
from metashus.fields.space import Space

#: In kJ/mol/nm³.
BAR = 0.0602214076
PRESSURE = 0.48
A, B = [0, 1], [2, 3]
needs_callbacks = pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="OpenMM is old.")


def ideal_gas(variable, molecules, **options):
    """Diatomic molecules that do not see each other, in a box of about 12 nm."""
    topology, system, bonds = app.Topology(), openmm.System(), openmm.HarmonicBondForce()
    chain = topology.addChain()
    for _ in range(molecules):
        residue = topology.addResidue("CO", chain)
        topology.addBond(*(topology.addAtom(s, app.Element.getBySymbol(s), residue) for s in "CO"))
        bonds.addBond(system.addParticle(12), system.addParticle(16), 0.15, 2000)
    bonds.setUsesPeriodicBoundaryConditions(True)
    system.addForce(bonds)
    system.addForce(openmm.MonteCarloBarostat(PRESSURE, 300, 3))
    system.setDefaultPeriodicBoxVectors(*(12 * np.eye(3)))
    centres = np.random.default_rng(0).uniform(0, 12, (molecules, 1, 3))
    centres[1] = centres[0] + 0.3
    return ms.openmm.Simulation(
        topology,
        system,
        variable,
        ms.WellTempered(bias_factor=5, height=0.5, pace=50),
        openmm.LangevinMiddleIntegrator(300, 1, 0.02),
        positions=(centres + np.array([[0, 0, 0], [0.15, 0, 0]])).reshape(-1, 3),
        **{"seed": 1, "platform": "Reference", "stride": 50} | options,
    )


@pytest.mark.long
@pytest.mark.statistical
@needs_callbacks
def test_two_ideal_molecules_under_a_barostat_give_minus_2_kt_ln_r_and_the_ideal_volume():
    """With a wall between two of them, N molecules have the volume of N − 1 free ones: N·kT/P.

    With far fewer, OpenMM's barostat soon tries a negative volume.
    """
    apart = ms.CV(cv.distance(A, B), (0.2, 0.9), sigma=0.05, name="r", wall=2000)
    run = (sim := ideal_gas(apart, 20)).run(50_000)
    found = run.free_energy().difference("r < 0.45", "r > 0.65")
    assert_near(
        found, -ROOM_KT * math.log((0.9**3 - 0.65**3) / (0.45**3 - 0.2**3)), most=0.2 * ROOM_KT
    )
    volumes = run.to_mdtraj().unitcell_volumes * PRESSURE * BAR / ROOM_KT
    volume = weighted_mean(volumes, np.full(len(volumes), 1 / len(volumes)))
    assert_near(volume, 20, most=0.35)
    assert len(sim.contexts[0].getMolecules()) == 20


@needs_callbacks
def test_a_force_that_joins_two_molecules_of_few_is_refused_with_advice_that_works():
    force = openmm.CustomCentroidBondForce(2, "distance(g1, g2)")
    force.addBond([force.addGroup(A), force.addGroup(B)])
    force.setUsesPeriodicBoundaryConditions(True)
    biased, held = ms.CV(force, (0, 1), sigma=0.1), ms.Restraint(force, 10, upper=1)
    for variable, restraints in ((biased, None), (PAIR, held)):
        with pytest.raises(ms.MetashusError, match=r"10 for 11 .*ms\.cv\.distance\(\["):
            ideal_gas(variable, 11, restraints=restraints)
    assert ideal_gas(biased, 300).run(1).steps == 1


def bond(i, j):
    force = openmm.CustomCompoundBondForce(2, "distance(p1, p2)")
    force.addBond([i, j])
    return force


@pytest.mark.long
def test_restraints_add_their_energy_and_come_back_from_a_folder(tmp_path):
    restraints = [
        ms.Restraint(PAIR, 300, upper=0.5),
        ms.Restraint(cv.dihedral(0, 1, 4, 9), 20, at=-3),
        ms.Restraint("x5", 100, lower=1, upper=2),
        ms.Restraint(bond(2, 3), 50, at=0.4),
    ]
    monitor = {
        "far": bond(0, 21),
        "turn": cv.dihedral(0, 1, 4, 9),
        "x": "x5",
        "d": cv.distance(7, 8),
    }
    options = {"restraints": restraints, "monitor": monitor, "stride": 20, "walkers": 2}
    sim, free = fluid(**options), fluid()
    states = [each.contexts[0].getState(getEnergy=True, getPositions=True) for each in (sim, free)]
    x = states[0].getPositions(asNumpy=True)._value
    torsion = restraints[1].definition.field(
        Space.of_particles(ms.Particles(["Ar"] * ATOMS, box=2))
    )
    gaps = [
        np.linalg.norm(x[0] - x[1]) - 0.5,
        math.remainder(torsion.evaluate(x.reshape(1, -1))[0][0] + 3, 2 * math.pi),
        x[5, 0] - 1,
        np.linalg.norm(x[2] - x[3]) - 0.4,
    ]
    added = states[0].getPotentialEnergy() - states[1].getPotentialEnergy()
    expected = 0.5 * np.dot([300, 20, 100, 50], np.square(gaps))
    assert added / unit.kilojoule_per_mole == pytest.approx(expected)

    whole = sim.run(200)
    x = whole.positions
    np.testing.assert_allclose(whole.values("far"), np.linalg.norm(x[:, 0] - x[:, 21], axis=1))
    np.testing.assert_allclose(whole.values("d"), nearest(x[:, 7] - x[:, 8], 2 * np.eye(3)))
    np.testing.assert_array_equal(whole.values("x"), x[:, 5, 0])
    exits = ms.exit_times(sim, f"abs(d - {whole.values('d')[8]}) < 1e-9", 1, 200)
    assert exits.steps[0] == 100
    fluid(**options, output=tmp_path, colvar_stride=10).run(70)
    with ThreadPoolExecutor(2) as threads:
        run = ms.resume(tmp_path, executor=threads).run(130)
    assert_same_run(run, whole)
    columns = ms.read_colvar(tmp_path / "COLVAR")
    np.testing.assert_allclose(columns["far"].reshape(10, 2, 2)[:, 1].ravel(), whole.values("far"))
    assert "#! SET min_turn -pi" in (tmp_path / "COLVAR").read_text()


@pytest.mark.long
def test_nacl_in_water_runs_from_gromacs_files_and_a_configuration_alone(tmp_path):
    text = (ROOT / "examples/nacl/nacl.toml").read_text()
    text = text.replace('"nacl.', f'"{(ROOT / "examples/nacl").as_posix()}/nacl.')
    for key, value in (("steps", 100), ("stride", 50), ("colvar_stride", 10), ("pace", 20)):
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
    (tmp_path / "a.toml").write_text(text)
    cli.main(["run", str(tmp_path / "a.toml"), "-o", str(tmp_path / "run")], standalone_mode=False)
    run, columns = ms.resume(tmp_path / "run").run(50), ms.read_colvar(tmp_path / "run/COLVAR")
    assert len(columns["time"]) == 15 and np.all((columns["waters"] > 3) & (columns["waters"] < 7))
    table = np.loadtxt(tmp_path / "run/fes-kcal.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(4.184 * table[:, 1], run.free_energy().values)
    frames = run.to_mdtraj()
    assert frames.n_atoms == 2 and np.ptp(frames.unitcell_volumes) > 0
    np.testing.assert_allclose(run.values(cv.distance(0, 1)), run.cv_values[:, 0], atol=1e-5)
