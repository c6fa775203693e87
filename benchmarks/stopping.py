"""How honest and how prompt ``until_converged`` is, on problems with exact answers.

    python benchmarks/stopping.py [FOLDER] [PROBLEM ...]

Each finished problem and set-up is kept in FOLDER, so a call that was stopped goes on where it was.
Empty the folder after changing the package.
"""

import json
import sys
import warnings
from pathlib import Path

import accuracy
import numpy as np
import suite
from honesty import SET_ASIDE

import metashus as ms

RUNS, REPLICAS = 12, 32
SETUPS = ("tempered hills", "accelerated hills", "SHUS strata", "Auto hills", "OPES hills")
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


def measure(problem, setup):
    """Run until converged with several seeds, and find the length that the tolerance needs."""
    given, (tolerance, most) = suite.PROBLEMS[problem], LIMITS[problem]
    sides = [f"{given['cv']} {sign} {given['border']}" for sign in "<>"]
    question, longest = {"between": sides, "tolerance": tolerance}, int(most * given["steps"])
    sim = suite.simulation(problem, setup, 0)
    exact = ms.exact_free_energy(sim.potential, sim.cvs, kT=1).difference(*sides).value
    runs = []
    for seed in range(1, RUNS + 1):
        run = sim.replace(seed=seed).run(longest, until_converged=question)
        if run.steps < longest:
            found = run.difference(*sides)
            runs.append({"steps": run.steps, "off": found.value - exact, "bar": found.error})
    if not runs:
        return {"runs": [], "needed": None}
    # Other replicas of a fixed length give the true error, which falls as 1/√length.
    length = int(np.median([run["steps"] for run in runs]))
    off = [
        run.difference(*sides).value - exact for run in ms.run_ensemble(sim, length, REPLICAS, 1)
    ]
    return {"runs": runs, "needed": length * float(np.mean(np.square(off))) / tolerance**2}


def lopsided(method):
    """Return for each run whether it reached the second basin, and whether it is converged."""
    given, runs = accuracy.PROBLEMS["lopsided"], []
    for seed in range(1, RUNS + 1):
        sim = accuracy.simulation("lopsided", method, seed).replace(monitor={"u": U})
        run = sim.run(given["steps"], until_converged={"between": U_SIDES})
        converged = run.verdict(between=U_SIDES).converged
        runs.append({"reached": bool(run.values("u").max() > 0.9), "converged": converged})
    return runs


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
