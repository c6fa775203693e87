"""Short runs of every built-in method. Version 0.2.0 wrote their paths to version-2/paths.json.

A case is named method/integrator/CVs/mode. The mode is one walker alone, the last of 16 replicas in
SIMD lanes, or 16 walkers in lanes. On OpenMM, which has no lanes, it is one walker or two.
"""

import itertools

import numpy as np
import released_paths
from support import particle

import metashus as ms

STEPS = 1500
METHODS = released_paths.METHODS | {
    "paper-schedule": ms.WellTempered(bias_factor=5, height=0.1, alpha=0.7, schedule="paper"),
    "auto-switch": ms.WellTempered(bias_factor=5, height=0.5, pace=3, alpha=0.6, switch_at="auto"),
    "shus-plain": ms.SHUS(),
    "auto": ms.Auto(4, pace=3),
    "opes": ms.OPES(5, pace=10),
    "opes-explore": ms.OPES(5, pace=10, explore=True),
    "static": ms.Static("-2*(x^2 - 1)^2"),
}
CVS = released_paths.CVS | {
    "two-hills": [ms.CV("x", (-1.4, 1.4), sigma=0.3), ms.CV("y", (-1, 1), None, 0.25, True)]
}
POTENTIAL = ms.Potential("5*(x^2 - 1)^2 + x + cos(pi*y)")


def _cases():
    one_cv = [(m, cv) for m in METHODS for cv in ("strata", "hills")]
    one_cv = [(m, cv) for m, cv in one_cv if cv == "hills" or "opes" not in m]
    two_cvs = [(m, "two-hills") for m in ("accelerated", "auto", "opes")]
    for method, cv in one_cv + two_cvs:
        for kernel, mode in itertools.product(("metropolis", "langevin"), ("alone", "replicas")):
            yield f"{method}/{kernel}/{cv}/{mode}"
        # The first hills of SHUS are too steep for dynamics without a Metropolis test.
        yield f"{method}/{'mala' if 'shus' in method else 'overdamped'}/{cv}/walkers"
        yield f"{method}/openmm/{cv}/alone"
        if (method, cv) != ("shus", "hills"):
            yield f"{method}/openmm/{cv}/walkers"


CASES = list(_cases())


def simulation(case, **options):
    method, kernel, cv, mode = case.split("/")
    options = {"seed": 7, "stride": 50} | options
    if kernel == "openmm":
        cvs = [
            ms.CV(f"{one.definition}0", one.bounds, one.bins, one.sigma, one.periodic, name=name)
            for one, name in zip(np.ravel(CVS[cv]), "xy", strict=False)
        ]
        return particle(METHODS[method], cvs, mass=1, walkers=1 + (mode == "walkers"), **options)
    options |= {"kT": 1, "start": [-1, 1], "walkers": 16 if mode == "walkers" else 1}
    integrator = released_paths.KERNELS[kernel]
    return ms.Simulation(POTENTIAL, CVS[cv], METHODS[method], integrator, **options)


def run_of(case):
    if case.endswith("replicas"):
        return ms.run_ensemble(simulation(case), STEPS, 16)[-1]
    return simulation(case).run(STEPS)


def summary_of(run):
    """Return numbers that depend on every frame, on the last bias, and on the estimates."""
    surface = run.free_energy()
    sums = [run.cv_values, run.frame_bias, run.log_weights, run.heights, run.bias, run.log_theta]
    sums += [surface.values[surface.visited], run.mean("x").value]
    last = [run.cv_values[-1, 0], run.step_size, run.switched_at or 0, run.transient]
    return [float(np.sum(values)) for values in sums + last]
