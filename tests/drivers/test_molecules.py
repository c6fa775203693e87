"""A `Molecule` in the built-in engine: replicas, walkers, stored runs, exports and TOML files."""

import shutil
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app
from peptides import PHI, TEMPERED, alanine, simulation
from support import DATA, assert_near, assert_same_run

import metashus as ms
from metashus import cv

ENDS = cv.distance("resname ACE and name CH3", "resname NME and name C")
#: F(−0.07 < φ < 2.23) minus F of the rest, in kJ/mol, from long runs of another program.
ALANINE_DELTA_F = 9.12
CONFIG = """
steps = 600
temperature = 300
seed = 1
stride = 100
cv = { kind = "phi", residue = 1, bounds = ["-pi", "pi"], sigma = 0.35, periodic = true }
method = { kind = "well-tempered", bias_factor = 10, height = 1.2, pace = 100 }
integrator = { kind = "langevin", dt = "4 fs" }
[molecule]
engine = "built-in"
pdb = "alanine.pdb"
forcefield = "amber99sb.xml"
hydrogen_mass = 3
"""


def write_inputs(config=CONFIG):
    with open("alanine.pdb", "w") as file:
        app.PDBFile.writeFile(alanine().topology, 10 * alanine().start, file)
    Path("run.toml").write_text(config)


def test_a_stored_run_goes_on_bit_for_bit_without_its_input_files(command):
    write_inputs()
    assert command("run run.toml -o whole")[0] == 0
    assert command("run run.toml -o parts --steps 250")[0] == 0
    assert command("run run.toml -o parts --steps 333 --resume")[0] == 0
    Path("alanine.pdb").unlink()
    assert command("resume parts --to 600")[0] == 0
    assert_same_run(ms.load("whole"), ms.load("parts"))
    assert ms.resume("parts").potential.masses.min() == 3
    Path("parts/openmm-system.xml").write_text("<System/>")
    assert "has changed since the run began" in command("resume parts --steps 1")[0]


def test_another_system_does_not_continue_a_run_but_may_overwrite_it(tmp_path):
    simulation(output=tmp_path).run(100)
    other = ms.potentials.Molecule(*ms.openmm.alanine_dipeptide())
    with pytest.raises(ms.MetashusError, match="has other settings"):
        simulation(other, output=tmp_path, resume=True)
    simulation(other, dt=0.002, output=tmp_path, overwrite=True).run(100)
    assert ms.resume(tmp_path).potential.masses.min() < 1.1


def test_an_export_has_the_topology_and_does_not_drift(tmp_path):
    run = simulation(start=alanine().start + 5000, stride=100).run(2000)
    frames = mdtraj.load(run.export(tmp_path / "t.pdb"))
    assert [residue.name for residue in frames.top.residues] == ["ACE", "ALA", "NME"]
    assert frames.top.n_bonds == 21 and frames.unitcell_lengths is None
    np.testing.assert_allclose(mdtraj.compute_phi(frames)[1], run.cv_values, atol=0.01)
    assert np.abs(frames.xyz).max() < 1
    np.testing.assert_allclose(run.to_mdtraj(wrap=False).xyz, run.positions, rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"built-in"', '"builtn"', "Did you mean 'built-in'"),
        ("hydrogen_mass = 3", 'platform = "CPU"', "platform has no effect"),
        ("hydrogen_mass = 3", "pressure = 1", "pressure needs a periodic box"),
        ("hydrogen_mass = 3", "box = [3, 3, 3]", "OpenMM"),
        ('"langevin"', '"nose-hoover"', "only OpenMM has"),
        ('"4 fs"', "4", "If you meant femtoseconds"),
        ('"langevin", dt = "4 fs"', '"mala", dt = 1e-6', "MALA cannot keep"),
        ("seed = 1", 'executor = "processes"', "executor is only for"),
    ],
)
def test_what_the_built_in_engine_cannot_do_is_refused(command, old, new, message):
    write_inputs(CONFIG.replace(old, new))
    assert message in command("run run.toml -o run")[0]
    assert not Path("run").exists()


@pytest.mark.long
def test_selections_serve_restraints_monitors_and_frames(tmp_path):
    options = {"restraints": [ms.Restraint(ENDS, k=5000, upper=0.45)], "stride": 100}
    options["monitor"] = {"ends": ENDS, "U": cv.energy()}
    whole = simulation(**options).run(20_000)
    simulation(**options, frame_atoms="not element H", output=tmp_path).run(7777)
    heavy = ms.resume(tmp_path).run(to=20_000)
    np.testing.assert_array_equal(heavy.positions, whole.positions[:, alanine().masses > 3])
    np.testing.assert_allclose(heavy.values("ends"), heavy.values(ENDS), rtol=1e-12)
    np.testing.assert_allclose(heavy.values("U"), alanine()(whole.positions), atol=1e-3)
    assert heavy.to_mdtraj().n_atoms == 10


@pytest.mark.long
@pytest.mark.statistical
def test_a_restraint_on_a_selection_acts_as_it_does_on_openmm():
    options = {"restraints": [ms.Restraint(ENDS, k=5000, upper=0.45)], "stride": 100}
    options["monitor"] = {"ends": ENDS, "U": cv.energy()}
    ours = simulation(**options).run(200_000).mean("ends")
    topology, system, positions = ms.openmm.alanine_dipeptide()
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    theirs = ms.openmm.Simulation(
        topology, system, PHI, TEMPERED, integrator, positions=positions, seed=1, **options
    )
    other = theirs.run(200_000).mean("ends")
    apart = ms.Estimate(ours.value - other.value, np.hypot(ours.error, other.error))
    assert_near(apart, 0, most=0.005)
    assert simulation().run(20_000).mean(ENDS).value > ours.value + 0.05


@pytest.mark.long
@pytest.mark.parametrize("walkers", [1, 8])
def test_replicas_are_the_same_in_lanes_on_threads_and_on_dask(walkers):
    from distributed import Client

    sim = simulation(walkers=walkers, stride=100)
    runs = ms.run_ensemble(sim, 1000, 32, threads=2)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        assert_same_run(ms.run_ensemble(sim, 1000, 32, executor=client)[31], runs[31])
    assert_same_run(sim.run(1000), runs[0])


@pytest.mark.long
def test_walkers_in_lanes_resume_bit_for_bit(tmp_path):
    simulation(walkers=16, stride=100, output=tmp_path / "parts").run(333)
    whole = simulation(walkers=16, stride=100, output=tmp_path / "whole").run(1000)
    assert_same_run(ms.resume(tmp_path / "parts").run(667), whole)


@pytest.mark.long
@pytest.mark.statistical
def test_alanine_dipeptide_has_the_reference_free_energy():
    runs = ms.run_ensemble(simulation(), "8 ns", 16)
    inside = "phi > -0.07 and phi < 2.23"
    assert_near(runs.difference(f"not ({inside})", inside), ALANINE_DELTA_F, most=0.3)


@pytest.mark.long
@pytest.mark.statistical
def test_a_biased_rate_agrees_with_plain_exit_times():
    start = simulation(stride=100).run("2 ns")
    start = start.positions[np.abs(start.cv_values[:, 0] - 1.1).argmin()]
    hot = {"temperature": 500, "start": start, "dt": 0.003}
    plain = ms.exit_times(simulation(method=ms.Unbiased(), **hot), "phi < -1", 64).lower_bound
    rare = ms.WellTempered(bias_factor=5, height=1.2, pace=2000)
    biased = ms.rate(simulation(method=rare, **hot), "phi < -1", 64).mean_time
    error = np.hypot(biased.error, plain.error * 0.003)
    assert_near(ms.Estimate(biased.value, error), plain.value * 0.003, most=0.4 * biased.value)


@pytest.mark.long
def test_a_hidden_torsion_is_named():
    psi = ms.CV(cv.psi(1), ("-pi", "pi"), sigma=0.35, periodic=True)
    runs = ms.run_ensemble(simulation(cvs=psi, temperature=400, dt=0.003), "6 ns", 16)
    assert any("phi" in str(run.verdict()) or "φ" in str(run.verdict()) for run in runs)


@pytest.mark.long
def test_methods_are_compared_and_kernels_are_swept_from_a_file(command):
    write_inputs(CONFIG + "[compare]\nreplicas = 2\nsweep = { dt = [0.002, 0.004] }")
    status, text = command("compare run.toml -o compared")
    assert status == 0 and "dt=0.002" in text and Path("compared/report.html").exists()


@pytest.mark.long
def test_a_drug_runs_from_amber_files_in_implicit_water(command):
    for suffix in ("prmtop", "inpcrd"):
        shutil.copy(DATA / f"inputs/erlotinib.{suffix}", ".")
    files = 'prmtop = "erlotinib.prmtop"\ncoordinates = "erlotinib.inpcrd"\nhydrogen_mass = 3\n'
    config = CONFIG[: CONFIG.index("pdb =")] + files + 'implicit_solvent = "OBC2"'
    lines = [line for line in config.splitlines() if not line.startswith(("cv", "method"))]
    lines[:0] = ['cv = { kind = "torsions" }', 'method = { kind = "auto", barrier = 50 }']
    Path("run.toml").write_text("\n".join(lines))
    status, text = command("run run.toml -o run --steps 100000")
    assert status == 0 and "time step" not in text
    assert ms.resume("run").run(100).cv_values.shape[1] >= 4
