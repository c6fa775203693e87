"""How the cost grows with the grid, the run and the ensemble, and what starting costs."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from timing import HILLS, in_turns, one_walker, ratio, three_hole, timed
from versions import EARLIER, HERE, RELEASE, checked_out

import metashus as ms

FIRST_STEP = """
import metashus as ms
cv, method = ms.CV("x", (-1.2, 1.2), 24), ms.WellTempered(bias_factor=5, height=0.1)
kernel = ms.integrators.Metropolis(0.1)
ms.Simulation(ms.potentials.ThreeHole(), cv, method, kernel, beta=4, start=[-1, 0]).run(1)
"""


def _peak_memory(steps):
    tracemalloc.start()
    three_hole(ms.SHUS(0.8, 0.6)).run(steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([peak])


def costs():
    for alpha in (1, 0.8):
        sims = [
            partial(three_hole, ms.SHUS(0.8, alpha), ms.CV("x", (-1.2, 1.2), n))
            for n in (10_000, 24)
        ]
        times = in_turns(*(one_walker(sim, 1e7) for sim in sims))
        yield ratio(f"A step on 10,000 strata over one on 24, α = {alpha}", *times, most=1.5)
    ensemble = partial(ms.run_ensemble, three_hole(ms.SHUS(0.8, 0.8)), threads=1)
    base, wide, long = in_turns(
        *(timed(partial(ensemble, *size)) for size in ((2e5, 64), (2e5, 640), (2e6, 64)))
    )
    yield ratio("Time for ten times the replicas", wide, base, 1, "s", most=11)
    yield ratio("Time for ten times the steps", long, base, 1, "s", most=11)
    make = partial(three_hole, ms.WellTempered(bias_factor=5, height=0.1, alpha=0.8), HILLS)
    old = make()
    old.run(1e7)
    times = in_turns(timed(partial(old.run, 1e6), 1e6), one_walker(make, 1e6))
    yield ratio("A hill after 10⁷ others over one of the first 10⁶", *times, unit="ns", most=1.2)
    yield ratio(
        "Peak memory for 10⁸ steps over 10⁶",
        _peak_memory(1e8),
        _peak_memory(1e6),
        1e-6,
        "MB",
        most=1.5,
    )


def process_time(code, package=HERE.parent, cache=None):
    """Return the seconds that a new process takes for `code`. With no `cache`, it compiles anew."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"METASHUS_CACHE": cache or empty, "PYTHONPATH": str(package)}
        # Python's bytecode is kept, as that of an installed package is.
        environment |= {"PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", code]
        return timed(partial(subprocess.run, command, env=environment, cwd=empty, check=True))()


def start_up():
    with tempfile.TemporaryDirectory() as warm, checked_out(EARLIER) as earlier:
        for name, code, cache, rounds in (
            ("`import metashus`", "import metashus", None, 7),
            ("A first step with a warm cache", FIRST_STEP, warm, 7),
            ("A first step with a cold cache", FIRST_STEP, None, 3),
        ):
            both = (partial(process_time, code, folder, cache) for folder in (HERE.parent, earlier))
            times = in_turns(*both, rounds=rounds)
            yield ratio(f"{name}, time over {RELEASE}'s", *times, 1, "s", most=1.2)
