"""How honest and how prompt ``until_converged`` is, on problems with exact answers.

    python benchmarks/stopping.py [FOLDER] [PROBLEM ...]

Each finished problem and set-up is kept in FOLDER, so a call that was stopped goes on where it was.
Empty the folder after changing the package.
"""

import itertools
import json
import sys
import warnings
from pathlib import Path

import accuracy
import numpy as np
import suite
from honesty import SET_ASIDE

import metashus as ms
from metashus.drivers.driver import engine_of
from metashus.estimators.findings import is_converged
from metashus.estimators.question import Question
from metashus.estimators.recorded import analyse
from metashus.estimators.stopping import Goal, check_steps

#: The number of passes that the rule needs was chosen on runs with the seed 1.
RUNS, SEED = 16, 2
SETUPS = ("tempered hills", "SHUS strata", "Auto hills")
#: Each problem's tolerance in kT, and its longest run as a multiple of its `steps`. The tolerance
#: is the default, except where a run would then take more than 5·10⁷ steps.
LIMITS = {
    "wolfe-quapp": (0.5, 3),
    "three-hole": (0.2, 6),
    "muller-brown-y": (0.2, 15),
    "oblique": (0.2, 15),
    "deep": (0.2, 60),
    "three-wells": (0.2, 40),
    "muller-brown-x": (0.2, 0.5),
}
U = "cos(0.8)*x + sin(0.8)*y"
U_SIDES = ("u < -0.5", "u > 0.5")


def checks_of(sim, longest, question):
    """Yield each check's step, the analysis of each run there, and which runs stop at it.

    The runs share the lanes of one batch, and record as a single run does. One that has stopped
    goes on with the others, which shows how its true error falls.
    """
    engine, question = engine_of(sim), Question.of_option(question)
    batch, goals = (
        engine.new_batch(range(RUNS), engine.schedule()),
        [Goal(longest, question)] * RUNS,
    )
    going = set(range(RUNS))
    for step in itertools.takewhile(lambda step: step < longest, check_steps()):
        if not going:
            return
        batch.advance_to(step)
        runs = [analyse(engine.description, batch.record(lane)) for lane in range(RUNS)]
        for lane in going:
            goals[lane] = goals[lane].after_check(step, is_converged(runs[lane], question))
        stopped = {lane for lane in going if goals[lane].is_answered(step)}
        going -= stopped
        yield step, runs, stopped


def measure(problem, setup):
    """Return the runs that stopped, and the length that the tolerance really needs."""
    given, (tolerance, most) = suite.PROBLEMS[problem], LIMITS[problem]
    sides = [f"{given['cv']} {sign} {given['border']}" for sign in "<>"]
    question, longest = {"between": sides, "tolerance": tolerance}, int(most * given["steps"])
    sim = suite.simulation(problem, setup, SEED)
    exact = ms.exact_free_energy(sim.potential, sim.cvs, kT=1).difference(*sides).value
    results, needed = [], []
    for step, runs, stopped in checks_of(sim, longest, question):
        if results or stopped:
            found = [ms.Run(run).difference(*sides) for run in runs]
            off = np.array([each.value for each in found]) - exact
            results += [{"steps": step, "off": off[k], "bar": found[k].error} for k in stopped]
            needed.append(step * np.mean(off**2) / tolerance**2)  # The error falls as 1/√length.
    return {"runs": results, "needed": float(np.median(needed)) if needed else None}


def lopsided(method):
    """Return for each run whether it reached the second basin, and whether it stopped."""
    sim = accuracy.simulation("lopsided", method, SEED).replace(monitor={"u": U})
    longest, results = accuracy.PROBLEMS["lopsided"]["steps"], {}
    for _, runs, stopped in checks_of(sim, longest, {"between": U_SIDES}):
        for lane, run in enumerate(runs):
            if not results.get(lane, {}).get("converged"):
                reached = bool(run.samples.columns["u"].max() > 0.9)
                results[lane] = {"reached": reached, "converged": lane in stopped}
    return list(results.values())


def kept(path, function, *arguments):
    if not path.exists():
        path.write_text(json.dumps(function(*arguments)))
    return json.loads(path.read_text())


def row(name, cells):
    runs = [run | {"needed": cell["needed"]} for cell in cells for run in cell["runs"]]
    words = [name, f"{len(runs)} of {RUNS * len(cells)}"]
    if runs:
        steps, off, bar, needed = (
            np.array([run[key] for run in runs]) for key in ("steps", "off", "bar", "needed")
        )
        words += [np.sum(np.abs(off) > 3 * bar + 0.1), f"{np.sqrt(np.mean((off / bar) ** 2)):.2f}"]
        words.append(f"{np.median(steps / needed):.1f}")
    return "| " + " | ".join(map(str, words)) + " |"


def main():
    warnings.simplefilter("ignore", ms.MetashusWarning)
    folder = Path(sys.argv[1] if sys.argv[1:] else "build/stopping")
    chosen = sys.argv[2:] or [*LIMITS, "lopsided"]
    folder.mkdir(parents=True, exist_ok=True)
    print("| | Converged | Of those, wrong | RMS of error over bar | Length over that needed |")
    cells = {}
    for problem in (name for name in LIMITS if name in chosen):
        for setup in SETUPS:
            cell = kept(folder / f"{problem} {setup}.json", measure, problem, setup)
            cells.setdefault(problem, []).append(cell)
            print(row(f"{problem}, {setup}", [cell]), flush=True)
    for problem, of_problem in cells.items():
        print(row(problem, of_problem))
    for name, problems in (("Set aside", SET_ASIDE), ("All", LIMITS)):
        print(row(name, [cell for problem in problems for cell in cells.get(problem, ())]))
    for method in ("Auto", "WT 1, 1", "OPES") if "lopsided" in chosen else ():
        runs = kept(folder / f"lopsided {method}.json", lopsided, method)
        missed = [run["converged"] for run in runs if not run["reached"]]
        print(
            f"lopsided, {method}: {len(missed)} of {RUNS} runs missed the second basin, and "
            f"{sum(missed)} of those are converged."
        )


if __name__ == "__main__":
    main()
