"""The picture of a run's history: the bias, the weights θ_n and the step size γ_n over time.

It shows the paper's three limits at once. `Run.plot_history` draws it.
"""

from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.logs import log_normalised
from metashus.bias.form import Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.history import BiasHistory
from metashus.estimators.limits import log_rho_of, log_theta_limit, step_size_law
from metashus.estimators.surface import Surface
from metashus.pictures.labels import energy_label, label_cv
from metashus.pictures.style import Axes, axes_or_new, colour, literal, panels

#: The most curves of the bias, and the most strata whose θ_n is drawn. More would be hard to read.
_CURVES, _STRATA = 6, 5
#: Each legend lies beside its panel, where it hides no data.
_LEGEND: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def _plot_bias(run: Analysis, history: BiasHistory, limit: np.ndarray, ax: Axes) -> None:
    """Draw V_bias along the first CV. Any other CVs are held at the most probable cell."""
    from matplotlib import colormaps

    grid, states = history.grid, history.states
    axis, others = run.grid.axes[0], grid.size // grid.shape[0]
    cells = limit.argmax() % others + others * np.arange(axis.size)
    cells = cells[history.visited[cells]] if axis.labels else cells
    x = axis.typical_values[cells // others]
    style: dict[str, Any] = {"marker": "o", "markersize": 3} if len(x) < 30 else {}
    later = states[np.isfinite(states[:, 1])] if np.isfinite(states[:, 1]).any() else states
    rows = later[np.unique(np.linspace(0, len(later) - 1, _CURVES + 1)[1:].round().astype(int))]
    for row, shade in zip(
        rows, colormaps["plasma"](np.linspace(0.85, 0.3, len(rows))), strict=True
    ):
        label = run.samples.clock.moment(row[0])
        ax.plot(x, row[2 + grid.size + cells], color=shade, label=label, **style)
    if history.form.learning is Learning.DEPOSITED:
        # The limit has an arbitrary constant. It is placed on the last bias, where θ⋆ is large.
        final = history.form.kT * log_rho_of(history, limit[cells])
        known = np.isfinite(final)
        gaps = rows[-1, 2 + grid.size + cells][known] - final[known]
        final += np.average(gaps, weights=np.exp(limit[cells][known]))
        name = "kT ln ρ(θ⋆)" if history.form.has_rho or history.form.floor else "−aF"
        ax.plot(x, np.where(known, final, np.nan), label=f"{name} + constant", **_LIMIT)
        ax.set_ylim(bottom=max(ax.get_ylim()[0], rows[:, 2 + grid.size :].min() - history.form.kT))
    held = literal(run.grid.place(np.unravel_index(cells[0], grid.shape)).partition(", ")[2])
    ax.set_title(f"The bias at {held}" if len(grid.axes) > 1 else "The bias")
    ax.set_ylabel(energy_label("$V_\\mathrm{bias}$", run.samples))
    label_cv(ax.xaxis, axis)


def _plot_weights(run: Analysis, history: BiasHistory, limit: np.ndarray, ax: Axes) -> None:
    """Draw θ_n of some strata, from the most probable to the least."""
    grid, states = run.grid, history.states[history.states[:, 0] > 0]
    known = np.flatnonzero(np.isfinite(limit) & history.visited)
    # The chosen strata are spaced evenly in ln θ⋆, so that their curves end apart.
    wanted = np.linspace(limit[known].max(), limit[known].min(), _STRATA)
    chosen = dict.fromkeys(known[np.abs(limit[known] - wanted[:, None]).argmin(axis=1)])
    log_theta = log_normalised(states[:, 2 : 2 + grid.size])[0]
    for k, cell in enumerate(chosen):
        label = literal(grid.place(np.unravel_index(cell, grid.shape)))
        ax.semilogx(states[:, 0], log_theta[:, cell], color=colour(k), label=label)
        ax.axhline(limit[cell], label="θ⋆" if k == len(chosen) - 1 else None, **_LIMIT)
    ax.set(title="The weights", xlabel="step", ylabel=r"ln $\theta_n$")


def _plot_step_size(run: Analysis, history: BiasHistory, limit: np.ndarray, ax: Axes) -> None:
    states = history.states[np.isfinite(history.states[:, 1])]
    ax.set(title="The step size", xlabel="step", ylabel=r"$\gamma_n$")
    if not len(states):
        ax.text(0.5, 0.5, "This method has none.", ha="center", transform=ax.transAxes)
        return
    ax.loglog(states[:, 0], np.exp(np.clip(states[:, 1], -700, 700)), color=colour(0), label="run")
    if (law := step_size_law(run, history, limit, states[:, 0])) is not None:
        ax.loglog(states[:, 0], law, label="predicted", **_LIMIT)


def plot_history(run: Analysis, exact: Surface | None, ax: Axes | None) -> Axes:
    """Draw the three panels in the room of `ax`, or in a new figure. Return the first."""
    history = run.history
    if not run.has_joint_grid:
        raise SettingError(
            "A parallel bias has no such plot. Use run.history, or plot_convergence()."
        )
    if history is None or history.earlier is None or not len(history.earlier):
        raise SettingError(
            "This run has no history of a bias that learns. Use plot_convergence() instead."
        )
    surface = run.surface() if exact is None else exact
    pairs = zip(surface.axes, run.grid.axes, strict=False)
    if surface.grid.shape != run.grid.shape or not all(np.allclose(x, a.points) for x, a in pairs):
        raise SettingError("exact= is on another grid. Compute it with the simulation's own CVs.")
    if ax is None:
        ax = axes_or_new(None)
        ax.figure.set_size_inches(6.4, 8)  # type: ignore[union-attr]
    limit = log_theta_limit(surface)
    draws = (_plot_bias, _plot_weights, _plot_step_size)
    for draw, panel in zip(draws, panels(ax, 3), strict=True):
        draw(run, history, limit, panel)
        if panel.get_legend_handles_labels()[1]:
            panel.legend(fontsize="small", **_LEGEND)
    return ax
