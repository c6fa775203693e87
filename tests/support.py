"""Set-ups that the tests share. Sharing them also shares their compiled code."""

import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

import metashus as ms
from metashus.base.thermostat import Thermostat
from metashus.bias.external import ExternalBias, follow
from metashus.bias.model import BiasModel
from metashus.bias.schedule import OutputSchedule
from metashus.bias.setup import RunSetup
from metashus.cv.variable import as_cvs, grid_of

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
REFERENCE = json.loads((DATA / "reference.json").read_text())

ROOM_KT = 300 * 0.00831446261815324
STRATA = ms.CV("x", (-1.6, 1.6), bins=64)
HILLS = ms.CV("x", (-1.6, 1.6), sigma=0.1)
TEMPERED = ms.WellTempered(bias_factor=10, height=0.2, pace=3)
METROPOLIS = ms.integrators.Metropolis(0.15)


def long_unless(quick, *values):
    """A case that only ``pytest -m long`` runs, unless it is `quick`."""
    return pytest.param(*values, marks=() if quick else pytest.mark.long)


def well(method=TEMPERED, cv=STRATA, kernel=METROPOLIS, barrier=10, **options):
    """A double well with a tilt of 1 kT."""
    options = {"kT": 1, "seed": 1} | options
    return ms.Simulation(ms.potentials.DoubleWell(barrier, 1), cv, method, kernel, **options)


def well_integral(function, low=-3.0, high=3.0):
    return integrate.quad(lambda x: function(x) * math.exp(-10 * (x * x - 1) ** 2 - x), low, high)[
        0
    ]


WELL_DELTA_F = math.log(well_integral(np.ones_like, high=0) / well_integral(np.ones_like, low=0))
WELL_MEAN_X = well_integral(float) / well_integral(np.ones_like)


def three_hole(method, beta=4.0, cv=None, kernel=None, **options):
    cv, kernel = cv or ms.CV("x", (-1.2, 1.2), bins=24), kernel or ms.integrators.Metropolis(0.1)
    return ms.Simulation(
        ms.potentials.ThreeHole(), cv, method, kernel, beta=beta, **{"seed": 1} | options
    )


def assert_near(estimate, expected, slack=0.0, *, most):
    """Within four standard errors, and a stated systematic error.

    `most` is the ceiling on the error: about twice its typical value over several seeds.
    """
    if not 0 < most < math.inf:
        raise ValueError(f"most={most} is no ceiling. Give about twice the typical error.")
    assert estimate.error <= most, (estimate, most)
    assert abs(estimate.value - expected) <= 4 * estimate.error + slack, (estimate, expected)


def with_error_of_spread(runs, estimator=None):
    """The pooled F(x > 0) − F(x < 0), with the standard error of the replicas' own answers.

    The pooled error also has a term for what the replicas share, which is too noisy for a ceiling.
    """
    pooled, *singles = (
        each.free_energy(estimator).difference("x < 0", "x > 0").value for each in (runs, *runs)
    )
    return ms.Estimate(pooled, np.std(singles, ddof=1) / math.sqrt(len(singles)))


def assert_same_run(first, second):
    assert first.steps == second.steps
    for name in ("times", "positions", "cv_values", "log_weights", "log_theta", "step_size"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)
    np.testing.assert_array_equal(first.free_energy().values, second.free_energy().values)


def bias_model(cvs, method, kT=1.0, parallel=False):
    cvs = as_cvs(cvs, parallel=parallel)
    sigmas = [cv.sigma for cv in cvs] if cvs[0].sigma else None
    setup = RunSetup(grid_of(cvs, parallel=parallel), Thermostat(kT), 1.0, sigmas)
    return BiasModel(method, setup, [0.0] * len(cvs), needs_forces=True)


def deposited(model, points, walkers=1):
    """The bias after a deposit at each point."""
    return follow(model, np.reshape(points, (-1, walkers, len(model.grid.axes))).astype(float))


def bias_at(bias, points):
    """V_bias and its slopes as dynamics feels them. Reading deposits nothing."""
    points = np.reshape(points, (len(points), -1))
    reader = ExternalBias(bias.model, OutputSchedule.no_output(), len(points))
    reader.table[...] = bias.table
    reader.prepare(1)
    reader.cv_values[...] = points
    reader.update(0)
    return reader.energies.copy(), reader.slopes.copy()


def snippets(page):
    """The language and the code of each block in the text of a page."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def python(*arguments, cwd=None, **environment):
    """Run a new interpreter that imports the package under test."""
    path = os.pathsep.join([str(Path(ms.__file__).parents[1]), str(ROOT / "tests")])
    env = os.environ | {"PYTHONPATH": path} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=env, text=True, **pipes
    )


def output_of(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out


def particle(method, cv=None, formula="6*(x^2 - 1)^2 + x + y^2 + z^2", mass=12, **options):
    """One particle on OpenMM at 300 K. By default it is in a double well along x, in kJ/mol."""
    import openmm
    from openmm import app

    system, topology = openmm.System(), app.Topology()
    system.addParticle(mass)
    topology.addAtom("C", app.element.carbon, topology.addResidue("A", topology.addChain()))
    force = openmm.CustomExternalForce(formula)
    force.addParticle(0)
    system.addForce(force)
    cv = cv or ms.CV("x0", (-1.6, 1.6), sigma=0.4)
    integrator = options.pop("integrator", None) or openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    options = {"positions": [[-1, 0, 0]], "seed": 1, "platform": "Reference"} | options
    return ms.openmm.Simulation(topology, system, cv, method, integrator, **options)


def particle_in_the_well(method, cv, **options):
    """The double well of `well`, in units of kT, on OpenMM."""
    import openmm

    formula = f"{ROOM_KT}*(10*(x^2 - 1)^2 + x + y^2 + z^2)"
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.02)
    return particle(method, cv, formula, integrator=integrator, **options)
