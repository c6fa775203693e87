"""How often the error bars and the verdict are right, on problems with exact answers.

    python benchmarks/honesty.py [FOLDER]

Each finished problem and set-up is kept in FOLDER, so a call that was stopped goes on where it was.
Empty the folder after changing the package.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from suite import LENGTHS, PROBLEMS, SETUPS, simulation

import metashus as ms
from metashus.drivers.replicas import run_ensembles
from metashus.estimators.findings import findings_of

REPLICAS, SEED = 64, 1
#: The problems that played no part in choosing the rule for the error that replicas share.
SET_ASIDE = {"oblique", "three-wells"}


class Questions:
    """ΔF across the border, and the barrier from the lower of the two sides' deepest points."""

    def __init__(self, problem, sim):
        given, self.exact = PROBLEMS[problem], ms.exact_free_energy(sim.potential, sim.cvs, kT=1)
        self.sides = [f"{given['cv']} {sign} {given['border']}" for sign in "<>"]
        values, right = self.exact.values, self.exact.axes[0] > given["border"]
        first, last = (np.where(side, values, np.inf).argmin() for side in (~right, right))
        self.bottom, self.top = (
            min(first, last, key=values.item),
            first + values[first:last].argmax(),
        )

    def answers(self, surface):
        """Return rows of (value, error bar): for ΔF, and for the barrier."""
        difference = surface.difference(*self.sides)
        rises = np.nan if surface.deviations is None else surface.deviations @ self._ends(surface)
        barrier = surface.values[self.top] - surface.values[self.bottom]
        return np.array([[difference.value, difference.error], [barrier, np.linalg.norm(rises)]])

    def _ends(self, surface):
        points = np.arange(surface.values.size)
        return (points == self.top) * 1.0 - (points == self.bottom)

    def marks(self, surface):
        """Return how far off the two answers are, and their error bars."""
        (values, bars), truth = self.answers(surface).T, self.answers(self.exact)[:, 0]
        return {"off": (values - truth).tolist(), "bar": bars.tolist()}


def judged(questions, analysis):
    run, findings = ms.Run(analysis), findings_of([analysis])
    cv, (axis,) = run.cv_values[run.frame_steps > run.transient, 0], questions.exact.axes
    side = np.sign(cv - axis[questions.top])[np.abs(cv - axis[questions.top]) > 0.15 * np.ptp(axis)]
    return questions.marks(run.free_energy()) | {
        "converged": findings.verdict.converged,
        "hidden": findings.hidden.found,
        "crossings": int(np.count_nonzero(np.diff(side))),
    }


def measure(problem, setup):
    sim = simulation(problem, setup, SEED)
    questions = Questions(problem, sim)
    stops = [round(factor * PROBLEMS[problem]["steps"]) for factor in LENGTHS[problem]]
    ((runs, marks),) = run_ensembles(
        [(sim, stops)], REPLICAS, None, None, partial(judged, questions)
    )
    pooled = questions.marks(runs.free_energy()) | {"converged": runs.verdict().converged}
    return {"stops": stops, "runs": list(zip(*marks, strict=True)), "pooled": pooled}


class Cell:
    """The replicas of one problem, set-up and length."""

    def __init__(self, problem, setup, steps, runs):
        self.problem, self.setup, self.steps = problem, setup, steps
        column = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        off, bar = np.nan_to_num(np.abs(column["off"]), nan=np.inf, posinf=np.inf), column["bar"]
        self.converged, self.hidden = column["converged"], column["hidden"]
        self.wrong = self.converged & ((off > 3 * bar) & (off > 0.3)).any(axis=1)
        self.far = self.converged & (off > 1).any(axis=1)
        self.error = np.sqrt(np.mean(off**2, axis=0))
        self.crossed = column["crossings"] >= 10
        crossed = self.crossed & np.isfinite(off + bar).all(axis=1)
        self.ratio = np.full(2, np.nan)
        if crossed.mean() >= 0.5:
            self.ratio = np.median(bar[crossed], axis=0) / np.sqrt(
                np.mean(off[crossed] ** 2, axis=0)
            )


def summary(name, cells):
    converged, wrong, far = (
        sum(getattr(c, n).sum() for c in cells) for n in ("converged", "wrong", "far")
    )
    precise = [cell.converged.mean() for cell in cells if cell.error.max() < 0.1]
    ratios = np.array([cell.ratio for cell in cells]).ravel()
    ratios = ratios[np.isfinite(ratios)]
    fair = np.sum((ratios >= 0.75) & (ratios <= 1.35))
    spread = (
        f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})" if len(ratios) else ""
    )
    return (
        f"| {name} | {converged:,} of {len(cells) * REPLICAS:,} | {wrong} | {far} | "
        f"{f'{np.mean(precise):.0%}' if precise else ''} | {spread} | {fair} of {len(ratios)} | "
        f"{np.mean([cell.hidden for cell in cells]):.0%} |"
    )


def coverage(name, ensembles):
    """Return a row with the shares of pooled answers that are within two and three errors."""
    off, bar = (np.array([ensemble[key] for ensemble in ensembles]) for key in ("off", "bar"))
    shares = [np.mean(np.abs(off) <= errors * bar, axis=0) for errors in (2, 3)]
    return f"| {name} | {len(off)} | " + " | ".join(f"{a:.0%}, {b:.0%}" for a, b in shares) + " |"


def main():
    warnings.simplefilter("ignore", ms.MetashusWarning)
    folder, cells = Path(sys.argv[1] if sys.argv[1:] else "build/honesty"), []
    ensembles = {problem: [] for problem in PROBLEMS}
    folder.mkdir(parents=True, exist_ok=True)
    print(
        "| Problem | Set-up | Steps | RMS error | Bar over it | Converged | Pooled ΔF is off by |"
    )
    for setup in SETUPS:
        for problem in PROBLEMS:
            path = folder / f"{problem} {setup}.json"
            if not path.exists():
                path.write_text(json.dumps(measure(problem, setup)))
            found = json.loads(path.read_text())
            ensembles[problem].append(found["pooled"])
            pooled = ms.Estimate(found["pooled"]["off"][0], found["pooled"]["bar"][0])
            for steps, runs in zip(found["stops"], found["runs"], strict=True):
                cells.append(cell := Cell(problem, setup, steps, runs))
                last = f"{pooled}{', converged' * found['pooled']['converged']}"
                row = [problem, setup, f"{steps:.1e}", cell.error.round(2), cell.ratio.round(2)]
                row += [f"{cell.converged.mean():.0%}", last * (steps == found["stops"][-1])]
                print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(
        "\n| | Converged | Of those, wrong | Over 1 kT off | Converged, where the error is "
        "under 0.1 | Bar over error | Of those, 0.75 to 1.35 | Hidden motion found |\n"
        + "|---" * 8
        + "|"
    )
    for problem in PROBLEMS:
        print(summary(problem, [cell for cell in cells if cell.problem == problem]))
    for setup in SETUPS:
        print(summary(setup, [cell for cell in cells if cell.setup == setup]))
    print(summary("All", cells))
    print("\n| | Ensembles | ΔF, barrier within 2 errors | Within 3 errors |\n" + "|---" * 4 + "|")
    for name, problems in (("Set aside", SET_ASIDE), ("Others", set(PROBLEMS) - SET_ASIDE)):
        print(coverage(name, [each for problem in problems for each in ensembles[problem]]))


if __name__ == "__main__":
    main()
