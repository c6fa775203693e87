"""All parts together, on both engines: alone, in an ensemble and across a resume."""

import itertools

import numpy as np
import openmm
import pytest
from support import assert_same_run, long_unless, particle

import metashus as ms
from metashus.integrators import MALA, Langevin, Metropolis, OverdampedLangevin


def energy(x):
    return 10 * (x[0] ** 2 - 1) ** 2


def gradient(x):
    return 40 * x * (x**2 - 1)


METHODS = {
    "tempered": ms.WellTempered(bias_factor=5, height=0.1, pace=3, alpha=0.7, switch_at="auto"),
    "shus": ms.SHUS(0.8, pace=3),
    "wang-landau": ms.WangLandau(0.1),
    "unbiased": ms.Unbiased(),
    "auto": ms.Auto(10, pace=5),
    "opes": ms.OPES(10, pace=20),
    "static": ms.Static("-z^2"),
}
KERNELS = {
    "metropolis": Metropolis(0.03),
    "overdamped": OverdampedLangevin(1e-4),
    "mala": MALA(1e-3),
    "langevin": Langevin(0.005, 1),
}
SYSTEMS = {
    "formula": (ms.potentials.DoubleWell(10), "x", (-1.6, 1.6), [-1]),
    "function": (ms.Potential(energy, gradient=gradient), "x", (-1.6, 1.6), [-1]),
    "particles": (ms.potentials.LennardJones(3), ms.cv.distance(0, 1), (0.8, 2.5), None),
}
INTEGRATORS = {
    "middle": lambda: openmm.LangevinMiddleIntegrator(300, 1, 0.002),
    "brownian": lambda: openmm.BrownianIntegrator(300, 10, 0.002),
}
RESOLUTIONS = {"strata": {"bins": 20}, "hills": {"sigma": 0.1}}
#: The last is the number of walkers. Runs of two also have a restraint and a monitor.
FACTORS = (METHODS, KERNELS, RESOLUTIONS, SYSTEMS, (1, 2))
ON_OPENMM = (METHODS, INTEGRATORS, RESOLUTIONS, ["openmm"], (1, 2))
#: The upper wall of the restraint. The start lies beyond it.
WALL = {"formula": -1.1, "function": -1.1, "particles": 1.1, "openmm": -1.1}


def works(case):
    return case[2] == "hills" or case[0] != "opes"


def simulation(case, stiffness=1000, **options):
    method, kernel, bias, system, walkers = case
    potential, definition, bounds, start = SYSTEMS.get(system, (None, "x0", (-1.6, 1.6), None))
    cv = ms.CV(definition, bounds, name="z", **RESOLUTIONS[bias])
    options |= {"seed": 1, "stride": 7, "walkers": walkers}
    if walkers > 1:
        options["restraints"] = [ms.Restraint(definition, k=stiffness, upper=WALL[system])]
        options["monitor"] = {"again": definition}
    if system == "openmm":
        return particle(METHODS[method], cv, integrator=INTEGRATORS[kernel](), **options)
    return ms.Simulation(
        potential, cv, METHODS[method], KERNELS[kernel], kT=0.5, start=start, **options
    )


EVERY_CASE = [*itertools.product(*FACTORS), *itertools.product(*ON_OPENMM)]
CASES = list(filter(works, EVERY_CASE))
#: Each kernel meets each system. Each method meets both kinds of bias and of kernel, and lanes.
QUICK = [
    ("tempered", "metropolis", "strata", "formula", 1),
    ("tempered", "langevin", "hills", "function", 2),
    ("shus", "mala", "hills", "formula", 1),
    ("shus", "overdamped", "strata", "particles", 2),
    ("wang-landau", "metropolis", "hills", "function", 2),
    ("wang-landau", "langevin", "strata", "particles", 1),
    ("unbiased", "mala", "strata", "particles", 1),
    ("unbiased", "overdamped", "hills", "function", 2),
    ("auto", "mala", "strata", "function", 1),
    ("auto", "overdamped", "hills", "formula", 2),
    ("opes", "metropolis", "hills", "particles", 1),
    ("opes", "langevin", "hills", "formula", 2),
    ("unbiased", "middle", "strata", "openmm", 2),
    ("static", "brownian", "strata", "openmm", 2),
    ("opes", "middle", "hills", "openmm", 2),
]


@pytest.mark.long_except("static-brownian-strata-openmm-2")
@pytest.mark.parametrize(
    "case",
    [long_unless(case in QUICK, case) for case in CASES],
    ids=lambda case: "-".join(map(str, case)),
)
def test_a_combination_is_one_run_alone_in_an_ensemble_and_across_a_resume(case, tmp_path):
    simulation(case, output=tmp_path).run(701)
    pickles_of_given = {"potential": SYSTEMS["function"][0]} if case[3] == "function" else {}
    resumed = ms.resume(tmp_path, **pickles_of_given).run(1299)
    runs = ms.run_ensemble(simulation(case), 2000, 4)
    assert_same_run(resumed, runs[0])
    assert not np.array_equal(runs[0].positions, runs[1].positions)
    assert resumed.bias.any() == (case[0] != "unbiased") and resumed.acceptance > 0.2
    if case[4] > 1:
        np.testing.assert_allclose(resumed.values("again"), resumed.cv_values[:, 0], atol=1e-9)
        loose = simulation(case, stiffness=1e-3).run(70)
        assert resumed.cv_values[:20].mean() < loose.cv_values.mean()


def test_the_other_combinations_are_refused_at_construction():
    for case in itertools.filterfalse(works, EVERY_CASE):
        with pytest.raises(ms.MetashusError, match="not strata"):
            simulation(case)
