"""Timings that any version of the package can run. Each gives the seconds per unit of work.

Run as a script, it answers each name on its input with that case's time.
"""

import math
import sys
import warnings
from functools import cache, partial

import openmm
from suite import PROBLEMS
from timing import one_walker, three_hole, timed

import metashus as ms

WOLFE_QUAPP = PROBLEMS["wolfe-quapp"]
#: The paper's three kinds of SHUS, as (a, α, μ).
SHUS = ((1, 1, 1), (0.8, 1, 0.2), (0.8, 0.8, 1))


def wolfe_quapp(cvs=1, pace=500, walkers=1):
    """Return well-tempered hills with Langevin dynamics on the suite's first problem."""
    return ms.Simulation(
        ms.Potential(WOLFE_QUAPP["formula"], coords=["x", "y"]),
        [ms.CV(name, (-3, 3), sigma=WOLFE_QUAPP["sigma"]) for name in "xy"[:cvs]],
        ms.WellTempered(bias_factor=10, height=1, pace=pace),
        ms.integrators.Langevin(WOLFE_QUAPP["dt"], friction=10),
        kT=1,
        start=WOLFE_QUAPP["start"],
        seed=1,
        walkers=walkers,
    )


def replicas(make, steps, count=16, threads=1):
    return timed(lambda: ms.run_ensemble(make(), steps, count, threads=threads), steps * count)


def hill_on_two_cvs():
    """The time that 24 more hills add to 500 steps, for each."""
    often, seldom = (one_walker(partial(wolfe_quapp, 2, pace), 2e6)() for pace in (20, 500))
    return (often - seldom) * 500 / 24


@cache
def dipeptide():
    """Return alanine dipeptide on OpenMM, with hills on its two backbone torsions."""
    topology, system, positions = ms.openmm.alanine_dipeptide()
    torsions = (ms.cv.phi(1), ms.cv.psi(1))
    cvs = [ms.CV(each, (-math.pi, math.pi), sigma=0.35, periodic=True) for each in torsions]
    method = ms.WellTempered(bias_factor=10, height=1.2, pace=500)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    options = {"positions": positions, "platform": "Reference", "seed": 1}
    return ms.openmm.Simulation(topology, system, cvs, method, integrator, **options)


CASES = {
    "one CV": one_walker(wolfe_quapp, 4e6),
    "one CV, replicas": replicas(wolfe_quapp, 4e6),
    "two CVs": one_walker(partial(wolfe_quapp, 2), 4e6),
    "two CVs, replicas": replicas(partial(wolfe_quapp, 2), 4e6),
    "a hill on two CVs": hill_on_two_cvs,
    "16 walkers": timed(lambda: wolfe_quapp(walkers=16).run(1e6), 16e6),
    "Auto": one_walker(lambda: wolfe_quapp().replace(method=ms.Auto(10)), 4e6),
    "OPES": one_walker(lambda: wolfe_quapp().replace(method=ms.OPES(10, 500)), 4e6),
    "alanine dipeptide on OpenMM": timed(lambda: dipeptide().run(20_000), 20_000),
}
for shus in SHUS:
    CASES[f"SHUS {shus}"] = one_walker(partial(three_hole, ms.SHUS(*shus)), 5e6)
    CASES[f"SHUS {shus}, replicas"] = replicas(partial(three_hole, ms.SHUS(*shus)), 4e5, 64)

if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MetashusWarning)
    for line in sys.stdin:
        print(CASES[line.strip()](), flush=True)
