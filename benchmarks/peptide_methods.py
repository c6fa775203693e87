"""Runs the two comparisons of examples/peptides, and makes the manual's table and picture.

    python benchmarks/peptide_methods.py FOLDER [ala2] [ala-pro]

The results are kept in FOLDER, and whatever is there already is not run again.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot, ticker

import metashus as ms
from metashus.config.file import Config

ROOT = Path(__file__).parents[1]
#: For each molecule: its title, the exit, and the rarer state with its ΔF in kJ/mol. That ΔF is
#: from long runs of an independent program in C, under a fixed bias.
CASES = {
    "ala2": ("Alanine dipeptide", "φ > 0", "-0.07 < phi < 2.23", 9.12),
    "ala-pro": ("Ace-Ala-Pro-Nme", "cis", "-1.51 < omega < 1.77", 5.07),
}
MARKERS = {"well-tempered": "o", "accelerated": "s", "SHUS": "^", "OPES": "D"}


def results(folder, name):
    def command(*words):
        subprocess.run([sys.executable, "-m", "metashus", *words], cwd=folder, check=True)

    if not (folder / f"{name}-compared/report.html").exists():
        command("run", f"{name}-reference.toml", "-o", f"{name}-reference", "--resume")
        command("compare", f"{name}.toml", "-o", f"{name}-compared")
    return ms.load(folder / f"{name}-reference"), ms.load_comparison(folder / f"{name}-compared")


def error_of(outcome):
    return outcome.error.value, outcome.error.error, False


def exit_of(outcome):
    """Return the mean exit time in ps, its error, and whether it is only a lower bound."""
    exits = outcome.exit_times
    bound = exits.lower_bound
    return bound.value * outcome.dt, bound.error * outcome.dt, bool(exits.censored.any())


def explain_opes(folder, name, replicas=16):
    """Print how much of the error of OPES comes from the points at which its histogram is empty."""
    arguments = Config(folder / f"{name}.toml").comparison()
    exact = arguments["reference"].values / arguments["reference"].kT
    low = exact < 10
    for method in (each for each in arguments["sims"] if each.startswith("OPES")):
        found = []
        for run in ms.run_ensemble(arguments["sims"][method], arguments["time"], replicas):
            default, from_bias = (
                (run.free_energy(estimator).values / run.kT - exact)[low]
                for estimator in (None, "bias")
            )
            known = np.isfinite(default), np.isfinite(from_bias)
            errors = default[known[0]].std(), from_bias[known[1]].std()
            found.append([1 - known[0].mean(), errors[0], 1 - known[1].mean(), errors[1]])
        print(
            "{}: the histogram lacks {:.0%} of the points, and is off by {:.2f} kT on the others. "
            "For the bias, that is {:.0%} and {:.2f} kT.".format(method, *np.mean(found, axis=0))
        )


def draw(ax, comparison, measure):
    for method, marker in MARKERS.items():
        names = [name for name in comparison.outcomes if name.startswith(method)]
        factors = np.array([int(name.split()[-1]) for name in names])
        values, errors, censored = np.array([measure(comparison[name]) for name in names]).T
        ax.errorbar(factors, values, 2 * errors, marker=marker, capsize=2, label=method)
        hollow = {"markerfacecolor": "none", "markersize": 13}
        ax.plot(factors[censored > 0], values[censored > 0], "ko", **hollow)
    value, error, _ = measure(comparison["Auto"])
    ax.axhline(value, color="black", linestyle="--", label="Auto")
    ax.axhspan(value - 2 * error, value + 2 * error, color="black", alpha=0.1, linewidth=0)
    ax.set(xscale="log", yscale="log", xlabel="bias factor")
    ax.set_xticks(factors, factors)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5, 7)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def main(folder, names):
    shutil.copytree(ROOT / "examples/peptides", folder, dirs_exist_ok=True)
    figure, axes = pyplot.subplots(
        len(names), 2, figsize=(8, 3 * len(names)), layout="constrained", squeeze=False
    )
    for name, row in zip(names, axes, strict=True):
        title, exit_name, state, expected = CASES[name]
        reference, comparison = results(folder, name)
        found = reference.free_energy("reweight").difference(f"not ({state})", state)
        print(f"\n{title}: the reference has ΔF = {found}, for an independent {expected}\n")
        print("| Method | RMS error (kT) | Exit time (ps) |\n|---|---|---|")
        for method in comparison.outcomes:
            time, error, censored = exit_of(comparison[method])
            exit_text = ("over " if censored else "") + str(ms.Estimate(time, error))
            print(f"| {method} | {comparison[method].error} | {exit_text} |")
        explain_opes(folder, name)
        draw(row[0], comparison, error_of)
        draw(row[1], comparison, exit_of)
        length = comparison["Auto"].times[-1] / 1000
        row[0].set(title=title, ylabel=f"RMS error after {length:g} ns (kT)")
        row[1].set(title=title, ylabel=f"mean time to reach {exit_name} (ps)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(folder / "peptide-methods.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(CASES))
