"""Plots of a run against time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.analysis.plots import UNVISITED, axes_or_new, colour, literal, with_unit
from metashus.analysis.run import Run
from metashus.base.errors import SettingError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 6000


def _against_time(run: Run, ax: "Axes | None") -> tuple["Axes", np.ndarray]:
    """Return axes with the transient shaded, and the frames to draw."""
    ax, description = axes_or_new(ax), run._description
    if run.transient:
        ax.axvspan(0, run.transient * description.dt, color=UNVISITED, zorder=0, label="transient")
    unit = "steps" if description.dt == 1 else "ps" if description.molecular else "time units"
    ax.set(xlabel=f"time ({unit})", xlim=(0, max(run.steps, 1) * description.dt))
    count = len(run.times)
    return ax, np.unique(np.linspace(0, count - 1, min(count, _MAX_POINTS)).astype(int))


def plot_cvs(run: Run, ax: "Axes | None" = None) -> "Axes":
    """Draw each CV against time."""
    ax, rows = _against_time(run, ax)
    axes = run._description.grid.axes
    for k, (axis, values) in enumerate(zip(axes, run.cv_values[rows].T, strict=True)):
        style: dict[str, Any] = {"color": colour(k), "markersize": 1.5, "rasterized": True}
        ax.plot(run.times[rows], values, ".", label=literal(axis.label), **style)
    ax.set_ylabel(literal(axes[0].label) if len(axes) == 1 else "CV")
    ax.legend(markerscale=5, loc="upper right")
    return ax


def plot_deposits(run: Run, ax: "Axes | None" = None) -> "Axes":
    """Draw the rise of the bias at a deposit against time."""
    ax, rows = _against_time(run, ax)
    rows = rows[run.heights[rows] > 0]
    ax.plot(
        run.times[rows], run.heights[rows], ".", color=colour(0), markersize=1.5, rasterized=True
    )
    ax.set(
        ylabel=with_unit("deposit", run._description.energy_unit),
        yscale="log" if len(rows) else "linear",
    )
    return ax


def plot_difference(run: Run, a: Any, b: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw F(b) − F(a) of each block of the run, and the final estimate with ±2 errors."""
    final = run.free_energy()._quiet_difference(a, b)
    ax, history, values = _against_time(run, ax)[0], run._history, []
    for k in range(len(history.starts)):
        try:
            block = history.estimate(run._estimator(None), k, k + 1)
            values.append(block._quiet_difference(a, b).value)
        except SettingError:
            values.append(np.nan)
    times = history.middles * run._description.dt
    ax.plot(times, values, ".-", color=colour(0), label="each block")
    if np.isfinite(final.value):
        ax.axhline(final.value, color=colour(1), label=f"estimate: {final}")
    if np.isfinite(final.error):
        band = final.value - 2 * final.error, final.value + 2 * final.error
        ax.axhspan(*band, color=colour(1), alpha=0.25, linewidth=0)
    ax.set_ylabel(with_unit("ΔF", run._description.energy_unit))
    ax.legend()
    return ax
