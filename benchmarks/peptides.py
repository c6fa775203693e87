"""Molecules in the built-in engine, with a bias on two torsions, beside OpenMM with no bias.

    python benchmarks/peptides.py [speed] [sizes] [threads] [start] [memory]

With NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES="" our code is compiled for AVX2 only.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from scaling import process_time
from timing import Row, in_turns, ratio, timed

import metashus as ms

PEPTIDES = Path(__file__).parents[1] / "tests/data/peptides"
KELVIN, DT, FRICTION, LANES = 300, 0.004, 1, 16
MICRO = (1e6, "µs a step")


def build(name, water, copies=1):
    """Return a peptide, or several copies of it, 3 nm apart. The cost depends only on the size."""
    pdb = app.PDBFile(str(PEPTIDES / f"{name}.pdb"))
    model = app.Modeller(pdb.topology, pdb.positions)
    for shift in list(np.ndindex(3, 3, 3))[1:copies]:
        moved = [x + openmm.Vec3(*shift) * 3 * unit.nanometer for x in pdb.positions]
        model.add(pdb.topology, moved)
    force_field = app.ForceField("amber99sb.xml", *(["amber99_obc.xml"] if water else []))
    options = {"constraints": app.HBonds, "hydrogenMass": 3 * unit.amu}
    return model.topology, force_field.createSystem(model.topology, **options), model.positions


def simulation(molecule, walkers=1):
    angles = ms.cv.phi(1), ms.cv.psi(1)
    cvs = [ms.CV(angle, ("-pi", "pi"), sigma=0.35, periodic=True) for angle in angles]
    method = ms.WellTempered(bias_factor=10, height=1.2, pace=500)
    options = {"temperature": KELVIN, "walkers": walkers, "stride": 500, "seed": 1}
    return ms.Simulation(molecule, cvs, method, ms.integrators.Langevin(DT, FRICTION), **options)


def steps_for(atoms, water, pairs):
    """Return a number of steps in which about this many pairs are computed."""
    return max(int(pairs / (atoms + 25) ** 2 / (4 if water else 1)), 3)


def ours(parts, water):
    """Return the timers of one walker, of 16 walkers and of 16 replicas, for each of them."""
    molecule, steps = ms.potentials.Molecule(*parts), steps_for(len(parts[2]), water, 1e8)
    one, walkers, replicas = (simulation(molecule, count) for count in (1, LANES, 1))
    return (
        timed(partial(one.run, steps), steps),
        timed(partial(walkers.run, steps), LANES * steps),
        timed(partial(ms.run_ensemble, replicas, steps, replicas=LANES, threads=1), LANES * steps),
    )


def theirs(parts, water):
    """Return the timers of OpenMM's Reference platform, and of its CPU platform on one thread."""
    _, system, positions = parts
    for name, properties in ("Reference", {}), ("CPU", {"Threads": "1"}):
        integrator = openmm.LangevinMiddleIntegrator(KELVIN, FRICTION, DT)
        platform = openmm.Platform.getPlatformByName(name)
        context = openmm.Context(system, integrator, platform, properties)
        context.setPositions(positions)
        steps = min(steps_for(len(positions), water, 1e7), 200 if name == "CPU" else 10_000)
        yield timed(lambda held=context, count=steps: held.getIntegrator().step(count), steps)


def measure(name, water, copies=1, rounds=5):
    """Return the number of atoms, the times of OpenMM's faster platform, and then `ours`.

    Replicas are left out for several copies, since they then cost as much as walkers.
    """
    parts = build(name, water, copies)
    timers = ours(parts, water)[: 3 if copies == 1 else 2]
    reference, cpu, *times = in_turns(*theirs(parts, water), *timers, rounds=rounds)
    return len(parts[2]), min(reference, cpu, key=np.median), *times


def against_openmm():
    for water, least in (False, 10), (True, 8):
        for name in "ala2", "ala4", "enkephalin":
            atoms, peer, one, walkers, replicas = measure(name, water)
            case = f"{atoms} atoms in {'OBC2' if water else 'vacuum'}"
            yield ratio(f"{case}, one walker over OpenMM", peer, one, *MICRO, least=1)
            yield ratio(f"{case}, 16 walkers over OpenMM", peer, walkers, *MICRO, least=least)
            yield ratio(f"{case}, 16 replicas over OpenMM", peer, replicas, *MICRO, least=least)


def sizes():
    for water in False, True:
        for copies in 2, 4, 12, 23:
            atoms, peer, one, walkers = measure("enkephalin", water, copies, rounds=3)
            case = f"{atoms} atoms in {'OBC2' if water else 'vacuum'}"
            yield ratio(f"{case}, one walker over OpenMM", peer, one, *MICRO)
            yield ratio(f"{case}, 16 walkers over OpenMM", peer, walkers, *MICRO)


def threads():
    sim, steps = simulation(ms.potentials.Molecule(*build("ala4", False))), 50_000
    runs = (
        partial(ms.run_ensemble, sim, steps, replicas=2 * LANES, threads=count) for count in (1, 2)
    )
    times = in_turns(*(timed(run, 2 * LANES * steps) for run in runs))
    yield ratio("42 atoms, two threads over one", *times, *MICRO, least=1.8)


def _code(copies, walkers, steps):
    """Return a script that runs some copies of enkephalin in OBC2."""
    molecule = f"ms.potentials.Molecule(*build('enkephalin', True, {copies}))"
    return (
        f"import sys; sys.path.insert(0, {str(Path(__file__).resolve().parent)!r})\n"
        f"from peptides import *; simulation({molecule}, {walkers}).run({steps})"
    )


def start_up():
    """Time a new process from its start to the end of its first step. The first fills the cache."""
    for copies in 1, 23:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (process_time(_code(copies, 1, 1), cache=cache) for _ in range(2))
        name = f"{84 * copies} atoms: time to the first step, over 5 s"
        detail = f"{warm:.1f} s, or {cold:.1f} s with an empty cache"
        yield Row(name, warm / 5, detail, most=1 if copies == 1 else None)


def memory():
    """Measure the peak memory of a whole process with 16 walkers. The first run fills the cache."""
    peaks = {}
    for copies in 1, 12, 23:
        code = _code(copies, LANES, 10) + "; print(open('/proc/self/status').read())"
        for _ in range(2):
            status = subprocess.check_output([sys.executable, "-c", code], text=True)
        peaks[copies] = int(status.partition("VmHWM:")[2].split()[0]) / 1000
        name = f"{84 * copies} atoms: peak memory over that for 84"
        yield Row(name, peaks[copies] / peaks[1], f"{peaks[copies]:.0f} MB")


if __name__ == "__main__":
    groups = {
        "speed": against_openmm,
        "sizes": sizes,
        "threads": threads,
        "start": start_up,
        "memory": memory,
    }
    for group in sys.argv[1:] or groups:
        for row in groups[group]():
            print(row, flush=True)
