"""The examples in unpatched GROMACS and LAMMPS, with their restarts and their failures."""

import contextlib
import math
import os
import resource
import shutil
import signal
import sys
import time

import mdtraj
import numpy as np
import pytest
from engines import copy_example, finish, gmx, helpers, program, start, start_lammps, wait_until
from scipy import integrate
from support import ROOT, assert_near, snippets

import metashus as ms
from metashus.base import units

AUTO = "METHOD=auto BARRIER=10"
#: The dimer under the method and the monitor that the driver's tests have compiled.
TEMPERED = [
    (AUTO, "SIGMA=0.05 HEIGHT=0.3 BIASFACTOR=8 PACE=100 MONITOR=d.x"),
    ("b: ", "d: DISTANCE ATOMS=1,2 COMPONENTS\nb: "),
]


def dimer_energy(r):
    return 128 * (r - 2) ** 4 - 64 * (r - 2) ** 2 - 2 * np.log(r)


def assert_exact_dimer(run, length=1.0, most=0.15):
    """Check ΔF and the whole profile. `length` is that of the CV in the unit of the input."""
    weights = (
        integrate.quad(lambda r: math.exp(-dimer_energy(r)), *ends)[0]
        for ends in ((1.2, 2), (2, 2.8))
    )
    found = run.difference(f"r < {2 * length}", f"r > {2 * length}")
    in_kT = ms.Estimate(found.value / run.kT, found.error / run.kT)
    assert_near(in_kT, math.log(next(weights) / next(weights)), most=most)
    surface = run.free_energy()
    r = surface.axes[0] / length
    excess = (surface.values / run.kT - dimer_energy(r))[(r > 1.35) & (r < 2.65)]
    assert excess.std() < most


def dumped_distances(folder, name="dimer.dump"):
    """The distance at each step of a dump file. Of a step that comes twice, the last is taken."""
    frames = (folder / name).read_text().split("ITEM: TIMESTEP\n")[1:]
    found = {}
    for lines in (frame.splitlines() for frame in frames if frame.count("\n") == 10):
        first, second = (np.array(line.split()[1:], float) for line in lines[-2:])
        found[int(lines[0])] = np.linalg.norm((first - second + 5) % 10 - 5)
    return found


def assert_frames_match(run, distances, dt=0.005):
    steps = np.rint(run.times / dt).astype(int)
    assert (np.diff(steps) > 0).all()
    shared = np.isin(steps, list(distances))
    assert shared.sum() >= len(steps) // 11
    expected = [distances[step] for step in steps[shared]]
    np.testing.assert_allclose(run.values("r")[shared], expected, atol=1e-4)


def test_lammps_minimises_and_runs_in_parts_and_each_step_counts_once(tmp_path):
    minimise = "displace_atoms all random 0.2 0.2 0.2 1\nminimize 0 1e-6 50 500\nreset_timestep 0\n"
    script = [
        ("dump frames", f"{minimise}dump frames"),
        ("run ${steps}", "run 1234\nrun 0\nrun 1766"),
    ]
    copy_example("lammps", tmp_path, dat=TEMPERED, **{"in": script})
    finish(start_lammps(tmp_path), tmp_path)
    run = ms.load(tmp_path / "run")
    assert run.steps == 3000 and run.kT == 1
    assert len(ms.read_hills(tmp_path / "run/HILLS")) >= 30
    np.testing.assert_allclose(run.times, 0.5 * np.arange(1, 31))
    assert_frames_match(run, dumped_distances(tmp_path))


@pytest.mark.long
def test_steps_that_lammps_numbers_anew_are_all_recorded(tmp_path):
    script = [("run ${steps}", "run 1000\nundump frames\nreset_timestep 0\nrun 2000")]
    copy_example("lammps", tmp_path, dat=TEMPERED, **{"in": script})
    finish(start_lammps(tmp_path), tmp_path)
    assert ms.load(tmp_path / "run").steps == 3000
    assert "went back from 1,000 to 0" in (tmp_path / "plumed.log").read_text()


@pytest.mark.long
def test_the_energy_of_lammps_has_a_note_whose_advice_gives_the_unbiased_energy(tmp_path):
    dat = [*TEMPERED, ("b: ", "e: ENERGY\nb: "), ("MONITOR=d.x", "MONITOR=e")]
    script = [("run ${steps}", "fix_modify bias energy no\nrun 20000")]
    copy_example("lammps", tmp_path, dat=dat, **{"in": script})
    finish(start_lammps(tmp_path), tmp_path)
    run = ms.load(tmp_path / "run")
    assert "fix_modify ID energy no" in str(run.verdict()) and run.frame_bias.max() > 1
    r = run.values("r")
    np.testing.assert_allclose(run.values("e"), dimer_energy(r) + 2 * np.log(r), atol=1e-6)


def start_long_dimer(folder, **options):
    copy_example("lammps", folder, dat=TEMPERED)
    return start_lammps(folder, "-var", "steps", "1000000000", **options)


def has_rows(folder):
    return (folder / "run/frames.bin").exists() and (folder / "run/frames.bin").stat().st_size


def test_a_dead_helper_stops_lammps(tmp_path):
    process = start_long_dimer(tmp_path)
    wait_until(lambda: has_rows(tmp_path))
    helpers(tmp_path)[0].kill()
    message = "The helper process of metashus was killed by signal 9"
    assert message in finish(process, tmp_path, fails=True)
    assert message in (tmp_path / "plumed.log").read_text()


@pytest.mark.long
@pytest.mark.parametrize("has_begun", [False, True])
def test_the_helper_ends_with_a_killed_engine_and_saves_its_steps(tmp_path, has_begun):
    process = start_long_dimer(tmp_path)
    wait_until(lambda: has_rows(tmp_path) if has_begun else helpers(tmp_path))
    process.kill()
    process.communicate()
    wait_until(lambda: not helpers(tmp_path), 30)
    assert not has_begun or ms.load(tmp_path / "run").steps > 0


@pytest.mark.long
def test_a_full_disk_stops_lammps(tmp_path):
    process = start_long_dimer(tmp_path)
    wait_until(lambda: has_rows(tmp_path))
    helpers(tmp_path)[0].rlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    assert "File too large. The last checkpoint is intact" in finish(process, tmp_path, fails=True)


def in_metal_units(plumeds_units, energy, length):
    """The dimer at 300 K. `energy` is PLUMED's unit in kJ/mol, and `length` is 1 Å in its unit."""
    kT = 300 * units.BOLTZMANN
    in_eV = kT / units.ELECTRONVOLT
    script = [
        ("units lj", "units metal"),
        ("-64.0 0.0 128.0", f"{-64 * in_eV} 0.0 {128 * in_eV}"),
        ("timestep 0.005", "timestep 0.0003"),
        ("1.0 1.0 0.5", "300 300 0.03"),
    ]
    plumed = [
        ("r: ", f"{plumeds_units}\nr: "),
        ("BARRIER=10 TEMP=1", f"BARRIER={10 * kT / energy} TEMP=300"),
        ("GRID_MIN=1.2 GRID_MAX=2.8", f"GRID_MIN={1.2 * length} GRID_MAX={2.8 * length}"),
    ]
    return {"in": script, "dat": plumed}, length


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("changes", "length"),
    [
        ({}, 1.0),
        in_metal_units("", 1, 0.1),
        in_metal_units("UNITS ENERGY=eV LENGTH=A TIME=fs", units.ELECTRONVOLT, 1),
    ],
    ids=["lj", "metal", "metal-with-UNITS"],
)
def test_the_dimer_has_its_exact_profile(tmp_path, shifted, changes, length):
    seed = [("48279", str(shifted(48279) % 899_999_999))]
    copy_example("lammps", tmp_path, **changes | {"in": changes.get("in", []) + seed})
    finish(start_lammps(tmp_path), tmp_path, seconds=1500)
    run = ms.load(tmp_path / "run")
    assert run.times[-1] == pytest.approx(600 if changes else 10_000)
    print(run.difference(f"r < {2 * length}", f"r > {2 * length}"), run.kT)
    assert_exact_dimer(run, length)


@pytest.mark.long
def test_after_twenty_kills_no_stretch_counts_twice_and_the_profile_is_right(tmp_path):
    """Half of the kills take the helper too, so that its checkpoint is older than the engine's."""
    script = [
        ("restart 100000 dimer.restart.a dimer.restart.b", "restart 10000 restart.*"),
        ("dimer.dump id x y z", "dimer.dump id x y z\ndump_modify frames append yes"),
        ("48279", "${seed}"),
        ("run ${steps}", "run 5000000 upto"),
    ]
    plumed = [("r: ", "RESTART\nr: "), ("OUTPUT=", "CHECKPOINT_SECONDS=5 OUTPUT=")]
    random, rows = np.random.default_rng(1), tmp_path / "run/frames.bin"
    for kill in range(21):
        # The newest file may be cut short.
        saved = sorted(tmp_path.glob("restart.*"), key=lambda path: int(path.suffix[1:]))[-2:-1]
        begin = [("read_data dimer.data", f"read_restart {path.name}") for path in saved]
        copy_example("lammps", tmp_path, dat=plumed, **{"in": script + begin})
        before = rows.stat().st_size if rows.exists() else 0
        process = start_lammps(tmp_path, "-var", "seed", str(kill + 1))
        if kill < 20:
            if kill % 5:  # The others strike while the engine and the helper start.
                size = before + random.integers(1, 100_000)
                wait_until(lambda size=size: rows.exists() and rows.stat().st_size > size)
            time.sleep(random.uniform(0, 0.3 if kill % 5 else 2))
            for each in [process, *(helpers(tmp_path) if kill % 2 else ())]:
                each.kill()
            assert process.wait() == -signal.SIGKILL
            process.stdout.close()
            with contextlib.suppress(FileNotFoundError), open(tmp_path / "dimer.dump", "a") as dump:
                dump.write("\n" * 11)  # This ends a frame that was cut short.
    finish(process, tmp_path, seconds=1500)
    run = ms.load(tmp_path / "run")
    assert 2_000_000 < run.steps < 5_000_000 and run.times[-1] == 25_000
    assert len(run.times) == run.steps // 100
    assert_frames_match(run, dumped_distances(tmp_path))
    print(run.steps, run.difference("r < 2", "r > 2"))
    assert_exact_dimer(run)


def prepare_alanine(folder, **changes):
    copy_example("gromacs", folder, **changes)
    finish(gmx(folder, "pdb2gmx -f alanine.gro -ff amber99sb -water none"), folder)
    finish(gmx(folder, "grompp -f alanine.mdp -o md.tpr"), folder)


MDRUN = "mdrun -deffnm md -nt 1 -plumed alanine.dat"
ON_DISTANCE = [
    ("b: ", "r: DISTANCE ATOMS=6,18\nb: "),
    ("phi,psi METHOD=auto BARRIER=50", "r MONITOR=phi SIGMA=0.02 GRID_MIN=0.1 GRID_MAX=0.6"),
    ("TEMP=300", "HEIGHT=1 BIASFACTOR=8 PACE=100"),
]


def assert_frames_are_those_of_the_trajectory(folder):
    run = ms.load(folder / "run")
    trajectory = mdtraj.load(folder / "md.xtc", top=folder / "conf.gro")[1:]
    _, ours, theirs = np.intersect1d(
        np.rint(run.times / 0.002), np.rint(trajectory.time / 0.002), return_indices=True
    )
    assert len(theirs) == len(trajectory)
    distances = mdtraj.compute_distances(trajectory, [[5, 17]])[:, 0]
    np.testing.assert_allclose(run.values("r")[ours], distances[theirs], atol=2e-3)
    return run


def test_gromacs_gives_the_temperature_and_restarts_the_run(tmp_path):
    prepare_alanine(tmp_path, dat=ON_DISTANCE)
    finish(gmx(tmp_path, f"{MDRUN} -nsteps 1200"), tmp_path)
    finish(gmx(tmp_path, f"{MDRUN} -nsteps 1800 -cpi"), tmp_path)
    run = assert_frames_are_those_of_the_trajectory(tmp_path)
    assert run.steps == 3000 and run.kT == 300 * units.BOLTZMANN


@pytest.mark.long
def test_gromacs_stops_on_a_signal_to_all_its_processes_and_goes_on_after_a_kill(tmp_path):
    prepare_alanine(tmp_path, dat=ON_DISTANCE, mdp=[("2000000", "150000")])
    process = gmx(tmp_path, MDRUN)
    wait_until(lambda: has_rows(tmp_path))
    for each in (*helpers(tmp_path), process):
        each.terminate()
    process.communicate()
    first = assert_frames_are_those_of_the_trajectory(tmp_path).steps
    process, size = gmx(tmp_path, f"{MDRUN} -cpi"), has_rows(tmp_path)
    wait_until(lambda: has_rows(tmp_path) > size)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    finish(gmx(tmp_path, f"{MDRUN} -cpi"), tmp_path)
    assert f"and the engine is at {first:,}." in (tmp_path / "PLUMED.OUT").read_text()
    assert assert_frames_are_those_of_the_trajectory(tmp_path).steps == 150_000


@pytest.mark.long
def test_a_dead_helper_stops_gromacs(tmp_path):
    prepare_alanine(tmp_path, dat=ON_DISTANCE)
    process = gmx(tmp_path, MDRUN)
    wait_until(lambda: has_rows(tmp_path))
    helpers(tmp_path)[0].kill()
    finish(process, tmp_path, fails=True, seconds=30)
    assert "was killed by signal 9" in (tmp_path / "PLUMED.OUT").read_text()


@pytest.mark.long
def test_a_minimisation_by_gromacs_leaves_no_run_in_the_way(tmp_path):
    minimiser = [("= sd", "= cg"), ("2000000", "50"), ("h-bonds", "none"), ("= yes", "= no")]
    prepare_alanine(tmp_path, dat=[*ON_DISTANCE, ("HEIGHT", "TEMP=300 HEIGHT")], mdp=minimiser)
    finish(gmx(tmp_path, MDRUN), tmp_path)
    prepare_alanine(tmp_path, dat=ON_DISTANCE)
    finish(gmx(tmp_path, f"{MDRUN} -nsteps 1000"), tmp_path)
    assert ms.load(tmp_path / "run").steps == 1000


@pytest.mark.long
@pytest.mark.parametrize(("name", "engine"), [("gromacs", "gmx"), ("lammps", "lmp")])
def test_an_engines_page_leads_from_its_example_to_a_report(tmp_path, monkeypatch, name, engine):
    shutil.copytree(ROOT / "examples/nacl", tmp_path / "nacl")
    (tmp_path := tmp_path / name).mkdir()
    shorter = [("2000000", "200000"), ("250000", "2000")]
    copy_example(name, tmp_path, mdp=shorter, **{"in": shorter})
    plumed = program(engine).with_name("plumed") if name == "lammps" else None
    monkeypatch.chdir(tmp_path)
    for language, code in snippets((ROOT / f"docs/{name}.md").read_text()):
        if language == "sh" or code.startswith("gmx"):
            code = code.replace("ln -s", "ln -sf")  # `start` has made that link already.
            script = f'metashus() {{ {sys.executable} -m metashus "$@"; }}\n{code}'
            finish(start(tmp_path, ["bash", "-ec", script], plumed), tmp_path)
        elif language == "python":
            exec(code, {})
        elif code.startswith("LOAD"):
            assert any(code in path.read_text() for path in tmp_path.glob("*.dat"))
    assert "converged" in (tmp_path / "run/report.html").read_text()
