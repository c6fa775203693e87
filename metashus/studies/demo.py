"""The command ``metashus demo``: compares `Auto` with the paper's methods on a small model.

On the three-hole potential, it measures each method's error in the free energy, and the number of
steps that each needs to leave a deep well. With α = 1 that number grows exponentially with β. With
α < 1 it grows only as a power of β, which is the paper's main finding.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.text import PathLike, table
from metashus.drivers.replicas import many_exit_times
from metashus.drivers.simulation import Simulation
from metashus.methods import Auto, Method, WellTempered
from metashus.pictures.facets import readable_log_ticks, style_of
from metashus.pictures.style import new_figure, save_figure
from metashus.results.exits import ExitTimes
from metashus.studies import three_hole
from metashus.studies.comparing import compare

#: Errors are compared at the paper's inverse temperature.
_WARM_BETA = 4.0
#: Exit times are measured at these. More or higher ones would slow the demo down.
_BETAS = (4.0, 8.0, 12.0, 16.0, 22.0)
#: The table has the exit times at this one. Beyond it, plain well-tempering is too slow for a demo.
_COLD_BETA = 16.0
_STEPS, _REPLICAS = 1_000_000, 32


def _methods(beta: float) -> dict[str, Method]:
    """Return the methods of the demo by name, for the inverse temperature `beta`."""
    plain = WellTempered(bias_factor=5, height=0.5 / beta)
    faster, fastest = (replace(plain, alpha=alpha, switch_at="auto") for alpha in (0.8, 0.6))
    return {
        "Auto": Auto(barrier=3),
        "well-tempered": plain,
        "accelerated, alpha=0.6": fastest,
        "SHUS, alpha=0.8": faster.to_shus(beta=beta, strata=three_hole.STRATA.bins),
    }


def _simulations(beta: float) -> dict[str, Simulation]:
    return {name: three_hole.simulation(method, beta) for name, method in _methods(beta).items()}


def _exit_times() -> dict[str, dict[float, ExitTimes]]:
    """Return the exit times by method and by β."""
    sims = {
        (name, beta): sim
        for beta in _BETAS
        for name, sim in _simulations(beta).items()
        if beta <= _COLD_BETA or name != "well-tempered"
    }
    limits, found = [None] * len(sims), dict[str, dict[float, ExitTimes]]()
    exits = many_exit_times([*sims.values()], three_hole.EXIT, _REPLICAS, limits, None, None)
    for (name, beta), times in zip(sims, exits, strict=True):
        found.setdefault(name, {})[beta] = times
    return found


def _plot_exit_times(exits: dict[str, dict[float, ExitTimes]], ax: Any) -> None:
    """Draw the exit times against β. Both axes are logarithmic, so a power law is straight."""
    for k, times in enumerate(exits.values()):
        mean, error = np.array([(each.mean, each.error) for each in times.values()]).T
        ax.errorbar(list(times), mean, 2 * error, elinewidth=0.8, capsize=2, **style_of(k))
    for k, (name, method) in enumerate(_methods(_COLD_BETA).items()):
        if (alpha := getattr(method, "alpha", 1)) < 1:  # The paper's law is β^(1/(1 − α)).
            power, last = 1 / (1 - alpha), exits[name][_BETAS[-1]].mean
            betas = _BETAS[-1] * np.array([0.6, 1.15])
            times, colour = last * (betas / _BETAS[-1]) ** power, style_of(k)["color"]
            ax.plot(betas, times, color=colour, linewidth=5, alpha=0.25)
            ax.text(betas[1], times[1], rf" $\beta^{{{power:g}}}$", color=colour, va="center")
    ax.set_xlim(0.9 * _BETAS[0], 1.5 * _BETAS[-1])
    ax.set(xscale="log", yscale="log", xlabel="β", ylabel="mean steps to exit, ±2 errors")
    ax.set_title("Exit time: α < 1 turns an\nexponential into a power law")
    ax.set_xticks(_BETAS, [f"{beta:g}" for beta in _BETAS])
    ax.set_xticks([], minor=True)
    readable_log_ticks(ax.yaxis)


def demo(path: PathLike) -> str:
    """Run the demo, save its figure to `path`, and return the text to print."""
    comparison = compare(_simulations(_WARM_BETA), _STEPS, _REPLICAS)
    exits = _exit_times()
    figure, (profiles, errors, exit_times, key) = new_figure(2, 2)
    figure.set_size_inches(7.2, 6.2)
    comparison.plot("free_energy", profiles).set_title(f"Three-hole potential, β = {_WARM_BETA:g}")
    comparison.plot("error", errors).set_title(f"Error of one run, β = {_WARM_BETA:g}")
    _plot_exit_times(exits, exit_times)
    # The methods look the same in all three panels, so one legend serves them all.
    handles, labels = errors.get_legend_handles_labels()
    for legend in (profiles.get_legend(), errors.get_legend()):
        if legend:
            legend.remove()
    key.set_axis_off()
    style: dict[str, Any] = {"loc": "center", "frameon": False, "fontsize": "large"}
    key.legend([profiles.lines[0], *handles], ["exact", *labels], handlelength=3, **style)
    save_figure(figure, path)
    rows = [[n, str(comparison[n].error), str(times[_COLD_BETA])] for n, times in exits.items()]
    header = ["method", f"error in kT, beta={_WARM_BETA:g}", f"steps to exit, beta={_COLD_BETA:g}"]
    return (
        f"Three-hole potential, 24 strata, {_REPLICAS} replicas. "
        f"Errors are after {_STEPS:,} steps.\n\n"
        + table(header, rows)
        + "\n\nalpha < 1 leaves a deep well sooner. With switch_at='auto', alpha returns to 1\n"
        "once the walker goes back and forth. Auto is told only a rough barrier."
    )
