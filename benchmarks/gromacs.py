"""METASHUS in unpatched GROMACS. The programs gmx and plumed must be on PATH.

python benchmarks/gromacs.py alanine   # four methods, against the same model on OpenMM
python benchmarks/gromacs.py nacl      # constant pressure, with a wall and a monitor
python benchmarks/gromacs.py speed     # against PLUMED's METAD on a grid. Add 'on' to pin.
python benchmarks/gromacs.py memory
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import psutil
from openmm import app
from timing import ratio, timed

import metashus as ms
from metashus.plugin.build import library
from metashus.plugin.installation import Installation

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ANGLES = {"phi": (4, 6, 8, 14), "psi": (6, 8, 14, 16)}
STATES = "not (0 < phi < 2.3)", "0 < phi < 2.3"
TEMPERED = "SIGMA=0.35,0.35 BIASFACTOR=10 HEIGHT=1.2 PACE=500"
GRID = "GRID_MIN=-pi,-pi GRID_MAX=pi,pi GRID_BIN=90,90"
#: The keywords, the same method in Python, and σ.
METHODS = {
    "Well-tempered": (TEMPERED, ms.WellTempered(bias_factor=10, height=1.2, pace=500), 0.35),
    "Accelerated, α = 0.7": (
        f"{TEMPERED} ALPHA=0.7",
        ms.WellTempered(bias_factor=10, height=1.2, pace=500, alpha=0.7),
        0.35,
    ),
    "SHUS, α = 0.7": (
        "METHOD=shus SIGMA=0.35 A=0.9 ALPHA=0.7 PACE=100",
        ms.SHUS(a=0.9, alpha=0.7, pace=100),
        0.35,
    ),
    "Auto": ("BARRIER=50", ms.Auto(barrier=50), None),
}


def start(line):
    with open("output", "w") as output:
        return subprocess.Popen(["gmx", *line.split()], stdout=output, stderr=output)


def gmx(line):
    if start(line).wait():
        sys.exit(Path("output").read_text())


def prepare(name, inputs):
    with open(f"{name}.mdp", "a") as mdp:
        mdp.write("gen-seed = 1\nld-seed = 1\n")
    if name == "alanine":
        gmx("pdb2gmx -f alanine.gro -ff amber99sb -water none")
    gmx(f"grompp -f {name}.mdp -o md.tpr {inputs}")


def mdrun(action, options=""):
    """Return the command that runs the dipeptide under a PLUMED action."""
    shutil.rmtree("run", ignore_errors=True)
    lines = Path("alanine.dat").read_text().splitlines()[:-1]
    Path("plumed.dat").write_text("\n".join([*lines, f"b: {action} ARG=phi,psi TEMP=300\n"]))
    return f"mdrun -deffnm md -nt 1 -plumed plumed.dat {options}"


def on_openmm(method, sigma, steps):
    top = app.GromacsTopFile("whole.top")
    cvs = [
        ms.CV(ms.cv.dihedral(*atoms), ("-pi", "pi"), sigma=sigma, periodic=True, name=name)
        for name, atoms in ANGLES.items()
    ]
    return ms.openmm.Simulation(
        top.topology,
        top.createSystem(constraints=app.HBonds),
        cvs,
        method,
        openmm.LangevinMiddleIntegrator(300, 1, 0.002),
        positions=app.GromacsGroFile("conf.gro").positions,
        seed=1,
        platform="Reference",
    ).run(steps)


def alanine():
    prepare("alanine", "-pp whole.top")
    print("| Method | GROMACS | OpenMM | Apart, in errors |\n|---|---|---|---|")
    worst = 0
    for name, (keywords, method, sigma) in METHODS.items():
        gmx(mdrun(f"METASHUS {keywords}"))
        run = ms.load("run")
        ours, theirs = (r.difference(*STATES) for r in (run, on_openmm(method, sigma, run.steps)))
        apart = abs(ours.value - theirs.value) / math.hypot(ours.error, theirs.error)
        print(f"| {name} | {ours} | {theirs} | {apart:.1f} |", flush=True)
        worst = max(worst, apart)
    return worst > 3


def nacl():
    prepare("nacl", f"-c {EXAMPLES}/nacl/nacl.gro -p {EXAMPLES}/nacl/nacl.top")
    gmx("mdrun -deffnm md -nt 1 -plumed nacl.dat")
    run = ms.load("ions")
    print(f"From contact to separated: {run.difference('r < 0.36', '0.36 < r < 0.6')} kJ/mol")
    for region in ("r < 0.33", "r > 0.42"):
        waters = np.average(run.values("waters"), weights=run.weights * run.values(region))
        print(f"Waters round Na where {region}: {waters:.2f}")
    frames = mdtraj.load("md.xtc", top=EXAMPLES / "nacl/nacl.gro")[1:]
    rows = np.searchsorted(run.times, frames.time - 0.002)
    volume = np.average(frames.unitcell_volumes, weights=run.weights[rows])
    print(f"The mean volume is {volume:.3f} nm³. The largest r is {run.values('r').max():.3f} nm.")
    distances = mdtraj.compute_distances(frames, [[0, 1]])[:, 0]
    return not np.allclose(run.values("r")[rows], distances, atol=2e-3)


def speed(pin="off", steps=200_000, rounds=4):
    """GROMACS times its own steps. The helper's start and its last analysis lie outside them."""
    prepare("alanine", "")
    gmx(mdrun(f"METASHUS {TEMPERED} {GRID}", "-nsteps 1000"))  # This fills the cache.

    def seconds(action):
        line = mdrun(f"{action} {TEMPERED} {GRID}", f"-pin {pin} -nsteps {steps}")
        whole = timed(lambda: gmx(line))()
        in_steps = float(Path("md.log").read_text().split(" Time:")[-1].split()[1])
        return in_steps / steps, whole - in_steps

    inside, outside = np.array([[seconds("METASHUS"), seconds("METAD")] for _ in range(rounds)]).T
    row = ratio(f"Time over METAD, -pin {pin}", *inside, 1e6, "µs a step", most=1.1)
    print(f"{row}\nStart and end take {np.median(outside[0] - outside[1]):.1f} s more.")
    return not row.met


def memory(steps="3000000"):
    prepare("alanine", "")
    process, sizes = start(mdrun(f"METASHUS {TEMPERED}", f"-nsteps {steps}")), []
    while process.poll() is None:
        if helpers := psutil.Process(process.pid).children():
            both = psutil.Process(process.pid), helpers[0]
            sizes.append([each.memory_info().rss / 1e6 for each in both])
        time.sleep(0.5)
    quarters = [np.median(part, axis=0) for part in np.array_split(np.array(sizes), 4)]
    for name, column in zip(("GROMACS", "The helper"), np.transpose(quarters), strict=True):
        print(f"{name}, in each quarter of the run: {np.round(column)} MB")
    return (quarters[3] > 1.05 * quarters[1]).any()


def main(name, *arguments):
    os.environ |= {"PLUMED_KERNEL": str(Installation.find().kernel), "GMX_MAXBACKUP": "-1"}
    os.environ["PLUMED_MAXBACKUP"] = "1000"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(EXAMPLES / "gromacs", folder, dirs_exist_ok=True)
        os.chdir(folder)
        Path("metashus-plumed.so").symlink_to(library())
        benchmarks = {"alanine": alanine, "nacl": nacl, "speed": speed, "memory": memory}
        sys.exit(int(benchmarks[name](*arguments)))


if __name__ == "__main__":
    main(*sys.argv[1:])
