"""A GIF of the walker on the potential, while the bias fills the wells."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter

from metashus.analysis.plots import COLOUR_MAP, colour, literal, new_figure, with_unit
from metashus.analysis.run import Run
from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.text import PathLike, replacing

#: Redraws a panel, given the frames of the walker's trail and V_bias on the grid.
Update = Callable[[slice, np.ndarray], None]
_TRAIL = 60


def _walker_panel(run: Run, ax: Any) -> Update:
    """The walker over the potential where that can be drawn, and else over the free energy."""
    description = run._description
    space, potential = description.space, description.surface
    if potential is None or space.size > 2 or space.particles is not None:
        surface = run.free_energy()
        surface.plot(ax)
        points = run.cv_values[:, :2]
        if surface.values.ndim == 1:
            points = np.column_stack(
                [points, np.interp(points[:, 0], surface.axes[0], surface.values)]
            )
    else:
        points, label = run.positions, with_unit("potential", description.energy_unit)
        energies = potential(points[:: max(len(points) // 3000, 1)])
        lines = np.linspace(points.min(axis=0), points.max(axis=0), 120).T
        heights = potential(np.stack(np.meshgrid(*lines), axis=-1))
        if space.size == 1:
            ax.plot(lines[0], heights, color=colour(0))
            points = np.column_stack([points, np.interp(points[:, 0], lines[0], heights)])
        else:
            levels = np.linspace(np.nanmin(heights), energies.max() + run.kT, 20)
            filled = ax.contourf(*lines, heights, levels, cmap=COLOUR_MAP, extend="max")
            ax.figure.colorbar(filled, ax=ax, label=label, format="%.3g")
        ax.set(xlabel=space.names[0], ylabel=label if space.size == 1 else space.names[1])
    (trail,) = ax.plot([], [], ".", color=colour(4), markersize=3)
    (head,) = ax.plot([], [], "o", color=colour(1), markeredgecolor="white", markersize=9)

    def update(rows: slice, _bias: np.ndarray) -> None:
        trail.set_data(*points[rows].T)
        head.set_data(*points[rows][-description.walkers :].T)

    return update


def _bias_panel(run: Run, ax: Any) -> Update:
    """The free energy along the first CV, with the bias poured into it."""
    surface, kT = run.free_energy(), run.kT
    others = tuple(range(1, surface.values.ndim))

    def along_first(values: np.ndarray) -> np.ndarray:
        summed = -kT * np.logaddexp.reduce(-values / kT, axis=others)
        return np.where(np.isfinite(summed), summed, np.nan)

    x, floor = surface.axes[0], along_first(surface.values)
    ax.plot(x, floor, color="black", label="free energy")
    fills = [ax.fill_between(x, floor, floor, color=colour(5), label="bias")]
    top = np.nanmax(along_first(surface.values + run.bias))
    ax.set(xlabel=literal(surface.grid.axes[0].label), ylim=(np.nanmin(floor) - kT, top + kT))
    ax.set_ylabel(with_unit("energy", surface.energy_unit))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

    def update(_rows: slice, bias: np.ndarray) -> None:
        fills.pop().remove()
        fills.append(ax.fill_between(x, floor, along_first(surface.values + bias), color=colour(5)))

    return update


def animate(run: Run, path: PathLike, frames: int) -> Path:
    """Write the animation. The bias is interpolated between the means of the run's blocks."""
    frames, description, history = (
        checks.count("frames", frames, 2, 1000),
        run._description,
        run._history,
    )
    if Path(path).suffix.lower() != ".gif" or not len(run.times):
        raise SettingError(
            f"An animation needs a name that ends in .gif, unlike {path}, and a run with frames."
        )
    figure, (left, right) = new_figure(1, 2, size=0.85)
    updates = _walker_panel(run, left), _bias_panel(run, right)
    means = description.a * run.kT * (history.log_theta + history.log_sums[:, None])
    biases = np.vstack([np.zeros_like(means[0]), means, run.bias.ravel()])
    knots = np.r_[0, history.middles, run.steps]
    writer, title = PillowWriter(fps=10), figure.suptitle("step")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    count = len(run.times) // description.walkers
    with replacing(path) as scratch, writer.saving(figure, str(scratch), dpi=90):
        # The wells fill early, so the early part gets more of the pictures.
        for frame in np.ceil(count * np.linspace(0, 1, frames + 1)[1:] ** 2).astype(int):
            place = float(np.interp(frame * run.stride, knots, range(len(knots))))
            k = min(int(place), len(knots) - 2)
            bias = biases[k] + (place - k) * (biases[k + 1] - biases[k])
            rows = slice(max(frame - _TRAIL, 0) * description.walkers, frame * description.walkers)
            for update in updates:
                update(rows, bias.reshape(description.grid.shape))
            title.set_text(f"step {frame * run.stride:,}")
            writer.grab_frame()
    return Path(path)
