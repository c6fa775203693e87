"""Parallel bias on all torsions of five peptides: the error of `Auto`, and the cost of a step.

    python benchmarks/parallel.py [cost] [PEPTIDE ...]

The error is the RMS error of ln(population) over 32 runs of 10 ns, for the states of the reference.
A state that a run missed, or that is off by more, counts as off by 3.
"""

import sys
import warnings
from functools import partial

import numpy as np
from peptide_states import PEPTIDES, REFERENCE
from peptides import DT, FRICTION, KELVIN, LANES, MICRO, build
from timing import in_turns, ratio, timed

import metashus as ms

KT = KELVIN * 0.00831446261815324
METHODS = {
    "well-tempered": ms.WellTempered(bias_factor=15, height=0.5 * KT, pace=50),
    "auto": ms.Auto(barrier=80),
}
REPLICAS, LENGTH, WORST = 32, "10 ns", 3


def simulation(name, choose_cvs, method, **options):
    topology, system, positions = build(name, water=False)
    molecule, cvs = ms.potentials.Molecule(topology, system, positions), ms.cv.torsions(topology)
    kernel = ms.integrators.Langevin(DT, FRICTION)
    options |= {"temperature": KELVIN, "seed": 1}
    return ms.Simulation(molecule, cvs[choose_cvs], ms.Parallel(method), kernel, **options)


def populations(run, entry):
    """Return the probability of each state of the reference, whose torsions are in our order."""
    angles, state = dict(zip(entry["torsions"], run.cv_values.T, strict=True)), 0
    for name, cuts in entry["borders"].items():
        state = state * len(cuts) + np.searchsorted(cuts, angles[name]) % len(cuts)
    return np.bincount(state, run.weights, len(entry["populations"]))


def errors(name, method):
    """Return the errors of the states above 1% and above 0.1%, and the first's standard error."""
    entry, sim = (
        REFERENCE[name],
        simulation(name, slice(None), method, stride=50, frame_atoms="none"),
    )
    found = np.array([populations(run, entry) for run in ms.run_ensemble(sim, LENGTH, REPLICAS)])
    truth = np.array(entry["populations"])
    misses = np.clip(np.log((found + 1e-30) / (truth + 1e-30)), -WORST, WORST)
    common, rare = (np.mean(misses[:, truth > least] ** 2, axis=1) for least in (0.01, 0.001))
    error = np.sqrt(common.mean())
    return error, np.sqrt(rare.mean()), common.std(ddof=1) / np.sqrt(REPLICAS) / (2 * error)


def accuracy(names):
    print("| Peptide | Well-tempered | Auto | Ratio | Ratio above 0.1% |\n|---|---|---|---|---|")
    ratios = []
    for name in names:
        tempered, auto = (errors(name, method) for method in METHODS.values())
        ratios.append(np.divide(auto, tempered)[:2])
        cells = [f"{error:.3f} ± {spread:.3f}" for error, _, spread in (tempered, auto)]
        print("|", " | ".join([name, *cells, *(f"{r:.2f}" for r in ratios[-1])]), "|", flush=True)
    print("Geometric means of the ratios:", np.exp(np.log(ratios).mean(axis=0)).round(2))


def cost(steps=5000):
    unbiased = simulation("enkephalin", slice(1), ms.Unbiased(), walkers=LANES, stride=500)
    for name, method in METHODS.items():
        biased = simulation("enkephalin", slice(16), method, walkers=LANES, stride=500)
        timers = [timed(partial(sim.run, steps), LANES * steps) for sim in (biased, unbiased)]
        print(ratio(f"16 CVs, {name}, over no bias", *in_turns(*timers), *MICRO, most=1.3))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No torsion covers the puckering")
    chosen = sys.argv[1:] or ["cost", *PEPTIDES]
    if "cost" in chosen:
        cost()
    if peptides := [name for name in chosen if name != "cost"]:
        accuracy(peptides)
