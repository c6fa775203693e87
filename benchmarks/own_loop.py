"""What `ms.Bias` and `ms.ase.attach` cost in each step, and whether memory stays flat."""

import tempfile
import time

import numpy as np
import psutil
from timing import in_turns, timed

import metashus as ms

STEPS = 50_000
TEMPERED = ms.WellTempered(bias_factor=10, height=0.2, pace=100)


def circle(k, **options):
    return ms.CV(f"s{k}", (-np.pi, np.pi), periodic=True, **options)


#: The CVs, the method, and the number of monitors.
CASES = {
    "Hills on one CV": ([circle(0, sigma=0.2)], TEMPERED, 0),
    "SHUS on strata, a deposit at each step": ([circle(0, bins=50)], ms.SHUS(0.8), 0),
    "Hills on two CVs": ([circle(k, sigma=0.35) for k in range(2)], TEMPERED, 0),
    "A wall and a monitor": ([ms.CV("s0", (-3, 3), sigma=0.2, wall=10)], TEMPERED, 1),
    "Parallel on 12 CVs": ([circle(k, sigma=0.35) for k in range(12)], ms.Parallel(TEMPERED), 0),
}


def loop(cvs, method, monitors, **options):
    """Return a function that takes `STEPS` more steps along a random path."""
    bias = ms.Bias(cvs, method, kT=1, monitor=["m"] * monitors, **options)
    path = list(np.random.default_rng(0).uniform(-3.1, 3.1, (STEPS, len(cvs))))
    monitor = [1.0] if monitors else None

    def steps():
        for values in path:
            bias.evaluate(values)
            bias.update(values, monitor)

    return steps


def step_costs(folder):
    print("| `evaluate` and `update` | µs | With `output` |\n|---|---|---|")
    for k, (name, case) in enumerate(CASES.items()):
        loops = loop(*case), loop(*case, output=f"{folder}/{k}")
        times = in_turns(*(timed(each, STEPS) for each in loops), rounds=3)
        print(f"| {name} | " + " | ".join(f"{1e6 * t:.1f}" for t in np.median(times, 1)) + " |")


def memory(folder):
    for options in ({}, {"output": f"{folder}/long", "stride": 10}):
        steps, sizes = loop(*CASES["Hills on two CVs"], **options), []
        for _ in range(60):
            steps()
            sizes.append(psutil.Process().memory_info().rss / 1e6)
        print(f"MB after 0.5 and 3 million steps, {[*options]}: {sizes[9]:.0f}, {sizes[-1]:.0f}")


def ase_costs():
    """Time dynamics on a calculator that does nothing, so that only the bias's cost shows."""
    from ase import units
    from ase.build import bulk
    from ase.calculators.idealgas import IdealGas
    from ase.md.nose_hoover_chain import IsotropicMTKNPT, NoseHooverChainNVT

    cv = ms.CV(ms.cv.coordination(r0=0.3), (0, 2000), sigma=20)
    for kind, more in ((NoseHooverChainNVT, ()), (IsotropicMTKNPT, (0.0,))):
        seconds = []
        for is_biased in (False, True):
            atoms = bulk("Cu", cubic=True) * (3, 3, 3)
            atoms.calc = IdealGas()
            dynamics = kind(atoms, units.fs, 300, *more, 100, *(1000 for _ in more))
            if is_biased:
                ms.ase.attach(dynamics, cv, ms.WellTempered(bias_factor=10, height=0.1, pace=5))
            dynamics.run(10)
            started = time.perf_counter()
            dynamics.run(300)
            seconds.append((time.perf_counter() - started) / 300)
        print(f"{kind.__name__}, 108 atoms: {1e3 * (seconds[1] - seconds[0]):.2f} ms more a step")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        step_costs(scratch)
        memory(scratch)
    ase_costs()
