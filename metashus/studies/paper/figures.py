"""Draws the figures of Section 5 of the paper from the results of our own experiments.

`reproduction` calls these functions, and each writes its PNG files to a folder.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from metashus.pictures.style import COLOUR_MAP, colour, new_figure, save_figure
from metashus.potentials import ThreeHole
from metashus.studies import three_hole
from metashus.studies.paper.experiments import BETA, Curves, Family


def _greek(text: str) -> str:
    """Typeset a label: "alpha=1" becomes "α = 1"."""
    return text.replace("alpha", "α").replace("mu", "μ").replace("=", " = ")


def draw_potential(folder: Path) -> None:
    """Draw the contours of the three-hole potential, with its walls."""
    figure, (ax,) = new_figure()
    x, y = np.meshgrid(np.linspace(-1.8, 1.8, 200), np.linspace(-1.2, 2.3, 200))
    energies = ThreeHole()(np.stack([x, y], -1))
    filled = ax.contourf(x, y, energies, np.arange(-4, 2.1, 0.25), cmap=COLOUR_MAP, extend="max")
    figure.colorbar(filled, label="potential")
    ax.vlines([-1.2, 1.2], y.min(), y.max(), "white", "--")
    ax.set(xlabel="x", ylabel="y", title="The three-hole potential and its walls")
    save_figure(figure, folder / "potential.png")


def draw_step_sizes(curves: Curves, limits: Mapping[float, float], folder: Path) -> None:
    """Draw the convergence of n·γ_n^(1/α) to its limit 𝔤(a). `limits` maps each a to 𝔤(a).

    One figure has a panel for each a, with μ = 1. A second figure shows μ = 0.25.
    """
    figure, axes = new_figure(2, 2, 0.85)
    mu_figure, (mu_ax,) = new_figure()
    for k, (ax, (a, limit)) in enumerate(zip(axes, limits.items(), strict=True)):
        for j, alpha in enumerate(key[1] for key in curves if key[0] == a and key[2] == 1):
            curve = curves[a, alpha, 1.0]
            ax.plot(curve.n, curve.mean, color=colour(j), label=f"α = {alpha:g}")
        ax.axhline(limit, color="black", linestyle=":", label="g(a)")
        ax.set(xscale="log", xlabel="step n", ylabel=r"$n\,\gamma_n^{1/\alpha}$")
        ax.set_title(f"a = {a:g}")
        curve = curves[a, 1.0, 0.25]
        mu_ax.plot(curve.n, curve.mean / limit, color=colour(k), label=f"a = {a:g}")
    axes[0].legend()
    mu_ax.axhline(1, color="black", linestyle=":")
    mu_ax.set(xscale="log", xlabel="step n", ylabel=r"$\mu\,n\,\gamma_n/g(a)$")
    mu_ax.set_title("α = 1, μ = 0.25")
    mu_ax.legend()
    save_figure(figure, folder / "step-sizes.png")
    save_figure(mu_figure, folder / "step-sizes-mu.png")


def draw_family(family: Family, folder: Path) -> None:
    """Draw a family's exit times with their fitted lines, and its slopes beside the paper's."""
    figure, (times, slopes) = new_figure(1, 2, 0.9)
    for k, ladder in enumerate(family.ladders):
        beta, mean, error, _ = np.array(ladder.rungs).T
        slope, line = ladder.fit()
        times.errorbar(beta, mean, 2 * error, fmt=".", color=colour(k), label=_greek(ladder.label))
        times.plot([rung.beta for rung in ladder.fitted], line, color=colour(k))
        slopes.errorbar(ladder.parameter, slope.value, 2 * slope.error, fmt="o", color=colour(k))
    ordered = sorted(family.ladders, key=lambda ladder: ladder.parameter)
    values, power_law = [ladder.parameter for ladder in ordered], ordered[0].power_law
    reported = [ladder.paper for ladder in ordered]
    slopes.plot(values, reported, "kx--", label=f"paper: {_greek(family.law)}")
    if ordered[0].paper != ordered[0].predicted:
        slopes.axhline(ordered[0].predicted, color="grey", linestyle=":", label="1/(1 − α)")
    variable = "ln(1/ε)" if family.name.startswith("three-state") else "β"
    times.set(xlabel=variable, ylabel="mean exit step", yscale="log", title=_greek(family.title))
    if power_law:
        times.set_xscale("log", base=2)
        times.xaxis.set_major_formatter("{x:g}")
        variable = f"ln {variable}"
    slopes.set(xlabel=_greek(family.parameter), ylabel=f"slope of ln t in {variable}")
    times.legend(fontsize="small")
    slopes.legend()
    save_figure(figure, folder / f"{family.name}.png")


def draw_efficiency(curves: Curves, folder: Path) -> None:
    """Draw the exact efficiency factor EF(a) at several β, and the values that runs measured."""
    figure, (ax,) = new_figure()
    a_values = np.linspace(0, 1, 51)
    for k, beta in enumerate((1, 2, 4, 8, 16)):
        surface = three_hole.exact(beta)
        exact = [surface.efficiency_factor(a) for a in a_values]
        ax.plot(a_values, exact, color=colour(k), label=f"β = {beta}")
    measured = [curves[a, 1.0, 1.0].efficiency.value for a in three_hole.PAPER_G]
    ax.plot([*three_hole.PAPER_G], measured, "ko", label=f"measured, β = {BETA:g}")
    ax.set(xlabel="a", ylabel="efficiency factor EF(a)")
    ax.legend()
    save_figure(figure, folder / "efficiency.png")
