"""Whether the verdict notices a time step that is too long, on problems with exact answers.

    python benchmarks/time_step.py [tuning | set-aside] [built-in | openmm]

Each integrator's step grows by a factor √2 from an ordinary one, until two steps running blow up.
The limit on the energy error was chosen on the problems for tuning, before the others were run.
"""

import itertools
import sys
import warnings

import numpy as np

import metashus as ms

#: Each problem has its energy in kT, the bounds of x, the start, and its wells' largest curvature.
PROBLEMS = {
    "tuning": {
        "double well": ("10*(x^2 - 1)^2 + x + y^2", (-1.6, 1.6), -1.0, 80),
        "narrow and wide": (
            "-log(exp(-100*(x + 0.7)^2) + 0.3*exp(-8*(x - 0.8)^2)) + y^2", (-1.1, 2), -0.7, 200
        ),
        "stiffening": ("5*(x^2 - 1)^2 + 20*exp(1.5*tanh(2*x))*y^2", (-1.7, 1.7), -1.0, 180),
    },
    "set-aside": {
        "sextic": ("7*(x^2 - 1)^2*(1 + 0.5*x + 0.5*x^2) + 0.6*x + y^2", (-1.6, 1.5), -1.0, 112),
        "bent valley": ("6*(x^2 - 1)^2 - 0.8*x + 15*(y - 0.5*x^2 + 0.5)^2", (-1.7, 1.7), -1.0, 90),
        "rippled": ("6*(x^2 - 1)^2 + x + 0.7*cos(12*x) + 2*y^2", (-1.7, 1.7), -1.0, 150),
    },
}  # fmt: skip
#: Each set-up has its method, and the resolution of its CV.
SETUPS = {
    "tempered hills": (ms.WellTempered(bias_factor=12, height=0.5, pace=100), {"sigma": 0.1}),
    "Wang-Landau strata": (ms.WangLandau(pace=20), {"bins": 32}),
}
#: The longest ordinary step in a well of curvature k. With inertia, a period has 20 steps. Without
#: it, the walker moves as far in one step.
ORDINARY = {"inertial": lambda k: 0.3 / k**0.5, "overdamped": lambda k: 0.3**2 / 2 / k}
STEPS = {"built-in": 3_000_000, "openmm": 500_000}
#: On OpenMM, kT is 1 kJ/mol at this temperature.
KELVIN = 1 / 0.00831446261815324


def openmm_integrator(name, *arguments):
    import openmm

    return lambda dt: getattr(openmm, name)(KELVIN, *arguments, dt)


def integrators(engine):
    """Return the kind of each integrator, and a function that makes it from dt."""
    if engine == "openmm":
        return {
            "Brownian": ("overdamped", openmm_integrator("BrownianIntegrator", 1)),
            "LangevinMiddle": ("inertial", openmm_integrator("LangevinMiddleIntegrator", 5)),
        }
    return {
        "OverdampedLangevin": ("overdamped", ms.integrators.OverdampedLangevin),
        "Langevin, friction 5": ("inertial", lambda dt: ms.integrators.Langevin(dt, 5)),
        "Langevin, friction 0.5": ("inertial", lambda dt: ms.integrators.Langevin(dt, 0.5)),
    }


def simulation(engine, problem, setup, integrator, seed):
    (formula, bounds, start, _), (method, resolution) = problem, SETUPS[setup]
    if engine == "built-in":
        potential, cv = ms.Potential(formula, coords=["x", "y"]), ms.CV("x", bounds, **resolution)
        return ms.Simulation(potential, cv, method, integrator, kT=1, start=[start, 0], seed=seed)
    import openmm
    from openmm import app

    system, topology = openmm.System(), app.Topology()
    system.addParticle(1)
    topology.addAtom("C", app.element.carbon, topology.addResidue("A", topology.addChain()))
    system.addForce(force := openmm.CustomExternalForce(f"{formula} + z^2"))
    force.addParticle(0)
    cv = ms.CV("x0", bounds, name="x", **resolution)
    options = {"positions": [[start, 0, 0]], "seed": seed, "platform": "Reference"}
    return ms.openmm.Simulation(topology, system, cv, method, integrator, **options)


def sweep(engine, problem, setup, kind, make):
    """Yield (is ordinary, is alarmed, is converged, error of ΔF) for each run that ends."""
    formula, bounds, _, curvature = problem
    potential = ms.Potential(formula, coords=["x", "y"])
    exact = ms.exact_free_energy(potential, ms.CV("x", bounds, bins=200), kT=1)
    truth, failures = exact.difference("x < 0", "x > 0").value, 0
    ordinary = ORDINARY[kind](curvature)
    for k in itertools.count(-1):
        try:
            sim = simulation(engine, problem, setup, make(ordinary * 2 ** (k / 2)), seed=k + 2)
            run = sim.run(STEPS[engine])
            off = run.difference("x < 0", "x > 0").value - truth
        except ms.MetashusError:
            if (failures := failures + 1) == 2:
                return
            continue
        verdict, failures = run.verdict(), 0
        yield k <= 0, "time step" in str(verdict), verdict.converged, abs(off)


def main():
    warnings.simplefilter("ignore", ms.MetashusWarning)
    group, engine = [*sys.argv[1:], *["set-aside", "built-in"][len(sys.argv) - 1 :]]
    print(
        "| Integrator | Runs | Over 0.3 kT off | Converged | Their largest error | "
        "Alarms at ordinary steps | Of those, false |"
    )
    print("|---" * 7 + "|")
    for name, (kind, make) in integrators(engine).items():
        cases = itertools.product(PROBLEMS[group].values(), SETUPS)
        rows = np.array([row for case in cases for row in sweep(engine, *case, kind, make)])
        (ordinary, alarmed, converged), off = rows.T[:3] > 0, rows[:, 3]
        row = [name, len(rows), np.sum(off > 0.3), converged.sum()]
        row += [f"{off[converged].max(initial=0):.2f}"]
        row += [f"{alarmed[ordinary].sum()} of {ordinary.sum()}"]
        row += [np.sum(ordinary & alarmed & (off <= 0.3))]
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
