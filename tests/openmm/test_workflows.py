"""Restarts, ensembles, reports and exports of runs on OpenMM."""

import multiprocessing
import random
import signal
import time
from concurrent.futures import ProcessPoolExecutor

import mdtraj
import numpy as np
import pytest
from molecules import PHI, POSITIONS, TOPOLOGY, alanine, bond_force
from openmm import app
from support import assert_same_run, python

import metashus as ms
from metashus import cv


def test_a_blow_up_is_an_error_and_leaves_the_last_checkpoint(tmp_path):
    sim = alanine(output=tmp_path)
    sim.run(100)
    sim.contexts[0].setVelocities(np.full((22, 3), np.nan))
    with pytest.raises(ms.MetashusError, match=r"Between steps 100 and 1.. OpenMM failed"):
        sim.run(100)
    assert ms.resume(tmp_path).run().steps == 200


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_kill_and_resume_is_bit_for_bit_on_the_reference_platform(tmp_path):
    cvs, moments = [PHI, ms.CV(bond_force(), (0.4, 0.8), sigma=0.03)], random.Random(1)
    alanine(cvs, walkers=2, stride=30, output=tmp_path / "broken", checkpoint_seconds=0.01).run(1)
    for _ in range(5):
        process = multiprocessing.get_context("fork").Process(
            target=lambda: ms.resume(tmp_path / "broken").run(10**9)
        )
        before = ms.load(tmp_path / "broken").steps
        process.start()
        while process.is_alive() and ms.load(tmp_path / "broken").steps == before:
            time.sleep(0.01)
        time.sleep(moments.uniform(0, 0.05))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    run = ms.resume(tmp_path / "broken").run(200)
    assert_same_run(
        run, alanine(cvs, walkers=2, stride=30, output=tmp_path / "whole").run(run.steps)
    )
    for name in ("HILLS", "COLVAR"):
        assert (tmp_path / "broken" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.long
def test_ensembles_exits_comparisons_and_reports_work_on_molecules(tmp_path):
    sim = alanine(PHI)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        runs = ms.run_ensemble(sim, 1000, 2, executor=executor)
    assert_same_run(runs[0], sim.run(1000))
    assert not np.array_equal(runs[0].bias, runs[1].bias)
    result = ms.compare(ms.sweep(sim, alpha=[1, 0.7]), 5000, 2, "phi < -2.5")
    assert result["alpha=1"].exit_times.mean % 50 == 0
    # Whether the page's text has an energy depends on the path, and so on OpenMM's version.
    run = alanine().run(20_000)
    page = run.report(tmp_path / "r.html").read_text(encoding="utf-8")
    assert "20,000" in page and "accepted" not in page
    assert run.free_energy().energy_unit == "kJ/mol"


@pytest.mark.long
def test_a_solvated_system_with_pme_and_a_barostat_runs_resumes_and_exports_whole(tmp_path):
    field, modeller = (
        app.ForceField("amber99sb.xml", "tip3p.xml"),
        app.Modeller(TOPOLOGY, POSITIONS),
    )
    modeller.addSolvent(field, boxSize=[1.9] * 3)
    with open(tmp_path / "wet.pdb", "w") as file:
        app.PDBFile.writeFile(modeller.topology, modeller.positions, file)
    (tmp_path / "wet.toml").write_text("""
        steps = 150
        temperature = 300
        stride = 50
        molecule.pdb = "wet.pdb"
        molecule.forcefield = ["amber99sb.xml", "tip3p.xml"]
        molecule.cutoff = 0.8
        molecule.pressure = 1
        cv = { kind = "phi", residue = 1, bounds = ["-pi", "pi"], sigma = 0.35, periodic = true }
        method = { kind = "well-tempered", bias_factor = 10, height = 1.2, pace = 50 }
        integrator = { kind = "langevin-middle", dt = 0.002 }
    """)
    out, err = python(
        "-m",
        "metashus",
        "run",
        tmp_path / "wet.toml",
        "-o",
        tmp_path / "run",
        OPENMM_CPU_THREADS="1",
    ).communicate()
    assert "150 steps" in out and "platform" in err
    run = ms.resume(tmp_path / "run").run(150)
    frames = mdtraj.load(run.export(tmp_path / "t.xtc"), top=tmp_path / "t.pdb")
    assert (
        len(frames) == 6
        and np.ptp(frames.unitcell_volumes) > 0
        and frames.top.residue(1).name == "ALA"
    )
    bonds = [[bond[0].index, bond[1].index] for bond in frames.top.bonds]
    assert len(bonds) > 300 and mdtraj.compute_distances(frames, bonds, periodic=False).max() < 0.17
    np.testing.assert_allclose(mdtraj.compute_phi(frames)[1], run.cv_values, atol=0.03)
    assert run.mean(cv.phi(1)).value == pytest.approx(run.mean("phi").value, abs=1e-4)
