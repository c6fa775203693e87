"""Draws an animated GIF of a run, which shows how the bias fills the free-energy wells.

One panel shows the walkers on the potential or on the free energy. Another shows the bias on top of
the free energy along the first CV. A run with atoms gets a third panel that shows them.
``Run.export`` calls `animate` for a file name that ends in .gif.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.text import PathLike, replacing
from metashus.estimators.analysis import Analysis
from metashus.estimators.history import BiasHistory
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.surface import Surface, require_kT
from metashus.pictures.atoms import atoms_panel
from metashus.pictures.filling import Filling, chosen_frames, filled_by
from metashus.pictures.labels import energy_label, label_cv, symbol
from metashus.pictures.style import COLOUR_MAP, LEGEND_ABOVE, colour, new_figure
from metashus.pictures.surfaces import plot_surface, visited_span
from metashus.record.samples import Samples

#: A function that redraws a panel, from the frames of the walkers' trail and V_bias on the grid.
Update = Callable[[slice, np.ndarray], None]
#: The number of recent frames that are drawn as a trail, and the resolution in dots per inch.
_TRAIL, _DPI = 60, 130


def _walker_panel(frames: Samples, surface: Surface, ax: Any) -> Update:
    """Draw the panel of the walkers, and return the function that moves them.

    The background is the potential if it has one or two coordinates, and otherwise the free energy.
    """
    from matplotlib.ticker import MaxNLocator

    coordinates = frames.configurations
    space, potential = coordinates.space, coordinates.potential
    if potential is None or space.size > 2 or space.particles is not None:
        plot_surface(surface, ax, Landmarks(surface))
        points = frames.values(surface.names[:2])
        if surface.values.ndim == 1:
            heights = np.interp(points[:, 0], surface.grid.axes[0].typical_values, surface.values)
            points = np.column_stack([points, heights])
    else:
        points, label = coordinates.points, energy_label("potential", frames)
        energies = potential(points[:: max(len(points) // 3000, 1)])
        lines = np.linspace(points.min(axis=0), points.max(axis=0), 120).T
        heights = potential(np.stack(np.meshgrid(*lines), axis=-1))
        if space.size == 1:
            ax.plot(lines[0], heights, color=colour(0))
            points = np.column_stack([points, np.interp(points[:, 0], lines[0], heights)])
        else:
            levels = MaxNLocator(18).tick_values(np.nanmin(heights), energies.max() + frames.kT)
            filled = ax.contourf(*lines, heights, levels, cmap=COLOUR_MAP, extend="max")
            ax.figure.colorbar(filled, ax=ax, label=label)
        ax.set_xlabel(symbol(space.names[0]))
        ax.set_ylabel(label if space.size == 1 else symbol(space.names[1]))
    (trail,) = ax.plot([], [], ".", color=colour(4), markersize=3)
    (head,) = ax.plot([], [], "o", color=colour(1), markeredgecolor="white", markersize=9, zorder=6)

    def update(rows: slice, _bias: np.ndarray) -> None:
        trail.set_data(*points[rows].T)
        head.set_data(*points[rows][-frames.walkers :].T)

    return update


def _bias_panel(surface: Surface, last_bias: np.ndarray, ax: Any) -> Update:
    """Draw the free energy along the first CV, and return the function that draws the bias on it.

    `last_bias` is V_bias on the grid at the end of the run. It sets the range of the vertical axis.
    """
    kT = require_kT(surface)
    others = tuple(range(1, surface.values.ndim))

    def marginal(values: np.ndarray) -> np.ndarray:
        """Integrate out all CVs but the first. Points that were never visited become NaN."""
        summed = -kT * np.logaddexp.reduce(-values / kT, axis=others)
        return np.where(np.isfinite(summed), summed, np.nan)

    x, span = surface.grid.axes[0].typical_values, visited_span(surface, 0)
    free_energy = marginal(surface.values)
    lowest = np.nanmin(free_energy)
    free_energy -= lowest
    ax.plot(x, free_energy, color="black", label="free energy")
    fills = [ax.fill_between(x, free_energy, free_energy, color=colour(5), label="bias")]
    top = np.nanpercentile(marginal(surface.values + last_bias), 90) - lowest
    ax.set(
        xlim=span,
        ylim=(-0.03 * top - 0.1 * kT, 1.08 * top + kT),
        ylabel=energy_label("energy", surface),
    )
    label_cv(ax.xaxis, surface.grid.axes[0], span)
    ax.legend(ncols=2, **LEGEND_ABOVE)

    def update(_rows: slice, bias: np.ndarray) -> None:
        fills.pop().remove()
        filled_level = marginal(surface.values + bias) - lowest
        fills.append(ax.fill_between(x, free_energy, filled_level, color=colour(5)))

    return update


def animate(path: PathLike, pictures: int, run: Analysis) -> Path:
    """Write a GIF of the `run` with this many `pictures`, and return its path."""
    from matplotlib.animation import PillowWriter

    frames, surface, walkers = run.samples, run.surface(), run.samples.walkers
    if not isinstance(run.blocks, BiasHistory):
        raise SettingError("The bias along these CVs is not known, so it cannot be drawn.")
    filling, space = Filling(frames, run.blocks), frames.configurations.space
    chosen = chosen_frames(pictures, filled_by(frames, surface), len(frames) // walkers)
    has_atoms = space.particles is not None and space.size > 0
    ratios, width = ([0.7, 1.1, 1], 10.8) if has_atoms else ([1.1, 1], 8.4)
    figure, axes = new_figure(1, len(ratios))
    figure.set_size_inches(width, 3.7)
    axes[0].get_gridspec().set_width_ratios(ratios)  # type: ignore[union-attr]
    if has_atoms:
        draw_atoms = atoms_panel(frames[(chosen - 1) * walkers].configurations, axes[0])
    updates = (
        _walker_panel(frames, surface, axes[-2]),
        _bias_panel(surface, filling.at(run.blocks.steps), axes[-1]),
    )
    writer, title = PillowWriter(fps=8), figure.suptitle("step", fontsize="x-large")
    # The layout is computed once and then frozen, so that the panels do not move between pictures.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    with replacing(path) as scratch, writer.saving(figure, str(scratch), dpi=_DPI):
        for number, frame in enumerate(chosen):
            step = frame * frames.stride
            trail, bias = slice(max(frame - _TRAIL, 0) * walkers, frame * walkers), filling.at(step)
            for update in updates:
                update(trail, bias)
            if has_atoms:
                draw_atoms(number)
            title.set_text(frames.clock.moment(step))
            writer.grab_frame()
    return Path(path)
