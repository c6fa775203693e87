"""From ``metashus init`` to the states of five peptides: does a run stop, and is it then right?

    python benchmarks/peptide_states.py [--seeds 8] [--tolerance 0.2] [--folder F] [PEPTIDE ...]

The populations in peptide_populations.json come from long runs of an independent program, under a
frozen bias, with amber99sb.xml in vacuum at 300 K. Its states are cut at its own borders, so ours
are too. Each finished run is kept in the folder, which must be emptied after changing the package.
"""

import argparse
import json
import math
import time
import warnings
from pathlib import Path

import numpy as np

import metashus as ms
from metashus.base import units
from metashus.config.file import Config
from metashus.config.from_structure import configuration

HERE = Path(__file__).parent
REFERENCE = json.loads((HERE / "peptide_populations.json").read_text())
#: The rules of the verdict were chosen on the first three. The others were set aside.
PEPTIDES = ("ala2", "ala4", "val-phe", "ala-pro", "leu-thr")


def populations(run, sim, entry):
    """Return the run's estimate for each state of the reference that it has seen, by its number."""
    # The reference lists the same torsions in the same order, but counts residues from 0.
    names = dict(zip(entry["torsions"], (cv.name for cv in sim.cvs), strict=True))
    borders, found = {names[name]: cuts for name, cuts in entry["borders"].items()}, {}
    for state in run.states(borders=borders):
        number = 0
        for name, cuts in borders.items():
            well = np.searchsorted(cuts, state.position[name], "right")  # As states() cuts them.
            number = number * len(cuts) + well % len(cuts)
        if number in found:
            raise RuntimeError(f"{state} and another state both have the number {number}.")
        found[int(number)] = state.population
    return found


def measure(name, seed, tolerance, folder):
    structure = HERE.parent / f"tests/data/peptides/{name}.pdb"
    path = folder / f"{name}.toml"
    path.write_text(configuration([structure], ["amber99sb.xml"], folder)[0], encoding="utf-8")
    config, entry = Config(path), REFERENCE[name]
    config.simulation(seed=seed).run(10)  # Compiling is not timed.
    start = time.process_time()
    sim = config.simulation(seed=seed)
    run = sim.run(config.steps, until_converged={"tolerance": tolerance})
    seconds, found, rows = time.process_time() - start, populations(run, sim, entry), []
    for number, truth in enumerate(entry["populations"]):
        if truth > 0.01:
            own = found.get(number, ms.Estimate(0.0, 0.0))
            rows.append(
                [truth, own.value, math.hypot(own.error, truth * entry["error_in_kT"]["0.01"])]
            )
    has_stopped = run.times[-1] < 0.99 * units.plain("steps", config.steps, "time")
    return {
        "stopped": bool(has_stopped),
        "ns": run.times[-1] / 1e3,
        "seconds": seconds,
        "rows": rows,
    }


def row(name, runs):
    stopped = [run for run in runs if run["stopped"]]
    truth, found, errors = np.concatenate([run["rows"] for run in stopped or runs]).T
    cells = [name, f"{len(stopped)} of {len(runs)}"]
    cells += [f"{np.median([run[key] for run in runs]):.3g}" for key in ("ns", "seconds")]
    cells.append(f"{np.sum(np.abs(found - truth) <= 2 * errors)} of {len(truth)}")
    cells.append(f"{np.sqrt(np.mean(np.log(np.maximum(found, 1e-9) / truth) ** 2)):.2f}")
    cells.append(np.sum((truth > 0.02) & (found < 0.01)))
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    warnings.simplefilter("ignore", ms.MetashusWarning)
    parser = argparse.ArgumentParser()
    parser.add_argument("peptides", nargs="*", default=PEPTIDES)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--tolerance", type=float, default=0.2)
    parser.add_argument("--folder", type=Path, default=Path("build/peptide_states"))
    given, everything = parser.parse_args(), []
    given.folder.mkdir(parents=True, exist_ok=True)
    print(
        "| | Stopped | ns for each walker | Seconds | Within two errors | RMS error, kT | Missed |"
    )
    for name in given.peptides:
        runs = []
        for seed in range(given.first_seed, given.first_seed + given.seeds):
            path = given.folder / f"{name} {given.tolerance} {seed}.json"
            if not path.exists():
                path.write_text(json.dumps(measure(name, seed, given.tolerance, given.folder)))
            runs.append(json.loads(path.read_text()))
        print(row(name, runs), flush=True)
        everything += runs
    print(row("All", everything))


if __name__ == "__main__":
    main()
