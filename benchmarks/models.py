"""The built-in engine on model surfaces: beside plain C, PLUMED and OpenMM, and beside itself."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from cases import CASES, SHUS, WOLFE_QUAPP, replicas
from openmm import app
from timing import in_turns, ratio, three_hole, timed
from versions import HERE, worker

import metashus as ms

#: The code of most laptops' processors, whatever this one has.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
PESMD = """temperature 1\ntstep {dt}\nfriction 10\ndimension 2\nnstep {steps}\nipos {x},{y}
periodic true\nmin -50,-50\nmax 50,50"""
PLUMED = """UNITS NATURAL
p: DISTANCE ATOMS=1,2 COMPONENTS
u: CUSTOM ARG=p.x,p.y FUNC={formula} PERIODIC=NO
BIASVALUE ARG=u
METAD ARG=p.x PACE=500 HEIGHT=1 BIASFACTOR=10 SIGMA={sigma} TEMP=1 GRID_MIN=-4 GRID_MAX=4"""


def _plain_c(folder, processor, shus):
    program = Path(folder) / processor
    libraries, source = ["-lgsl", "-lgslcblas", "-lm"], HERE / "shus_ref.c"
    subprocess.run(
        ["gcc", "-O3", f"-march={processor}", source, "-o", program, *libraries], check=True
    )
    command = [program, "run", *map(str, (4, *shus, 0.1, 5e6, 1))]
    return lambda: 1e-9 * float(subprocess.check_output(command).split()[0])


def against_c():
    shus = SHUS[1]
    alone, lanes = f"SHUS {shus}", f"SHUS {shus}, replicas"
    with tempfile.TemporaryDirectory() as folder, worker(HERE.parent, **AVX2) as narrow:
        c, one, many, narrow_c, narrow_many = in_turns(
            _plain_c(folder, "native", shus),
            CASES[alone],
            CASES[lanes],
            _plain_c(folder, "haswell", shus),
            partial(narrow, lanes),
        )
    yield ratio("One walker over plain C", c, one, least=1)
    yield ratio("Replicas on one core over plain C", c, many, least=5)
    yield ratio("The same with AVX2", narrow_c, narrow_many)


def _pesmd(folder, steps):
    x, y = WOLFE_QUAPP["start"]
    formula = WOLFE_QUAPP["formula"].replace(" ", "")
    Path(folder, "plumed.dat").write_text(
        PLUMED.format(formula=formula, sigma=WOLFE_QUAPP["sigma"])
    )
    text = PESMD.format(dt=WOLFE_QUAPP["dt"], steps=steps, x=x, y=y) + "\n"
    command = [os.environ.get("PLUMED", "plumed"), "pesmd"]
    quietly = {"capture_output": True, "env": os.environ | {"PLUMED_MAXBACKUP": "0"}}
    return timed(
        partial(subprocess.run, command, input=text.encode(), cwd=folder, check=True, **quietly)
    )()


def _metadynamics(steps):
    system, kelvin = openmm.System(), 1 / 0.008314462618
    system.addParticle(1)
    energy, x = map(openmm.CustomExternalForce, (WOLFE_QUAPP["formula"] + " + z^2", "x"))
    for force in (energy, x):
        force.addParticle(0)
    system.addForce(energy)
    variable = app.BiasVariable(x, -3, 3, WOLFE_QUAPP["sigma"])
    theirs = app.Metadynamics(system, [variable], kelvin, 10, 1, 500)
    integrator = openmm.LangevinMiddleIntegrator(kelvin, 10, WOLFE_QUAPP["dt"])
    reference = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, reference)
    simulation.context.setPositions([[*WOLFE_QUAPP["start"], 0]])
    return timed(partial(theirs.step, simulation, steps), steps)


def against_engines():
    """PLUMED's time leaves out that of starting it."""
    with tempfile.TemporaryDirectory() as folder:
        plumed, metadynamics, ours = in_turns(
            lambda: (_pesmd(folder, 100_001) - _pesmd(folder, 1)) / 100_000,
            _metadynamics(200_000),
            CASES["one CV"],
        )
    yield ratio("Hills with Langevin dynamics over PLUMED's `pesmd`", plumed, ours)
    yield ratio("The same over OpenMM's `Metadynamics`", metadynamics, ours)


def lanes():
    names = ("two CVs", "two CVs, replicas", "one CV", "16 walkers")
    times = in_turns(*(CASES[name] for name in names))
    yield ratio("Replicas on two CVs over one run", *times[:2], least=3.5)
    yield ratio("16 walkers over one, for each", *times[2:], least=3)


def threads_and_exits():
    make = partial(three_hole, ms.SHUS(*SHUS[1]))
    search = partial(ms.exit_times, make(beta=12), "x > 1", 2048, threads=1)
    one, two, exits = in_turns(
        *(replicas(make, 4e5, 256, threads) for threads in (1, 2)),
        timed(search, search().steps.sum()),
    )
    yield ratio("Two threads over one", one, two, least=1.7)
    yield ratio("`exit_times` over an ensemble", one, exits, least=0.7)


def energy(point):
    x, y = point[0], point[1]
    u = y - 1 / 3
    bumps = 3 * np.exp(-(x**2) - u**2) - 3 * np.exp(-(x**2) - (y - 5 / 3) ** 2)
    wells = np.exp(-((x - 1) ** 2) - y**2) + np.exp(-((x + 1) ** 2) - y**2)
    return bumps - 5 * wells + 0.2 * x**4 + 0.2 * u**4


def python_functions():
    """The function's time leaves out its compilation, which each new simulation pays once."""
    method = ms.WellTempered(bias_factor=5, height=0.1)
    sims = (
        three_hole(method, potential=ms.Potential(energy, bounds={"x": (-1.2, 1.2)})),
        three_hole(method),
    )
    times = in_turns(*(timed(partial(sim.run, 5e6), 5e6) for sim in sims))
    yield ratio("Time with a Python function over its formula", *times, most=2)


def auto_against_tempering():
    """Both deposit every 50 steps on the same grid. Auto's time holds its revisions."""
    for count, runs, steps in ((1, 1, 1e7), (1, 16, 2e6), (2, 1, 1e7), (2, 16, 2e6)):
        cvs = [ms.CV(name, (-3, 3), sigma=0.24) for name in "xy"[:count]]
        kernel, measures = ms.integrators.Langevin(0.005, 10), []
        for method in (ms.Auto(10), ms.WellTempered(bias_factor=10, height=1, pace=50)):
            sim = ms.Simulation(
                ms.potentials.WolfeQuapp(scale=1.5), cvs, method, kernel, kT=1, seed=1
            )
            run = partial(ms.run_ensemble, sim, steps, runs, threads=1)
            measures.append(timed(run, steps * runs))
        name = f"A step of Auto over one of tempering, {count} CV(s), {runs} replica(s)"
        yield ratio(name, *in_turns(*measures, rounds=3), most=1.3)
