"""Plots of a run against time: its CVs, its deposits, and how its estimates changed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.grid import MAX_AXES
from metashus.estimators.analysis import Analysis
from metashus.estimators.estimate import Estimate
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.surface import Surface, marginal
from metashus.pictures.labels import energy_label, label_cv
from metashus.pictures.style import (
    LEGEND_ABOVE,
    UNVISITED,
    Axes,
    axes_or_new,
    colour,
    panels,
    with_unit,
)
from metashus.pictures.surfaces import (
    ceiling,
    limit_energy_axis,
    plot_curve,
    plot_map,
    visited_span,
)
from metashus.record.samples import Samples

#: More points than this only overlap in a plot, and make its file large.
_MAX_POINTS = 6000
DOTS: dict[str, Any] = {"markersize": 1.5, "rasterized": True}
#: Some steps, and the free energy as it was known by each.
Stages = Sequence[tuple[int, Surface]]


def _thinned(samples: Samples) -> Samples:
    """Return as many samples as a plot can show, without their coordinates, which can be large."""
    count, samples = len(samples), replace(samples, coordinates=None)
    return samples[np.unique(np.linspace(0, count - 1, min(count, _MAX_POINTS)).astype(int))]


def time_axes(run: Analysis, ax: Axes | None) -> Axes:
    """Return axes with the run's time along x, and its transient shaded."""
    ax, clock = axes_or_new(ax), run.samples.clock
    start = clock.time(0)
    if run.transient:
        end = clock.time(run.transient)
        ax.axvspan(start, end, color=UNVISITED, zorder=0, label="transient", linewidth=0)
    ax.set_xlabel("step" if clock.shows_steps else with_unit("time", clock.unit))
    ax.set_xlim(start, max(clock.time(run.blocks.steps), start + clock.dt))
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
    return ax


def layout(count: int) -> tuple[int, int]:
    """Return the rows and the columns of panels for so many CVs."""
    columns = 1 if count <= MAX_AXES else 2 if count <= 8 else 3
    return math.ceil(count / columns), columns


def plot_cvs(run: Analysis, ax: Axes | None = None, marks: Landmarks | None = None) -> Axes:
    """Draw each CV against time in a panel of its own, and return the first.

    With `marks`, each frame has the colour of its basin.
    """
    frames, axes = _thinned(run.samples), run.grid.axes if run.has_joint_grid else run.axes
    groups: dict[str, Any] = {"": slice(None)}
    if marks and len(marks.basins) > 1:
        groups = {basin.name: basin.contains(frames.columns) for basin in marks.basins[:6]}
        groups[""] = ~np.any(list(groups.values()), axis=0)
    columns = layout(len(axes))[1]
    stack = panels(axes_or_new(ax), len(axes), columns)
    for k, (axis, panel) in enumerate(zip(axes, stack, strict=True)):
        time_axes(run, panel)
        for number, (name, chosen) in enumerate(groups.items()):
            shade = colour(number if name else -1 if number else k)
            points = frames.times[chosen], axis.wrap(frames.columns[axis.name][chosen])
            panel.plot(*points, ".", color=shade, label=name or None, **DOTS)
        if axis.periodic:
            panel.set_ylim(axis.low, axis.high)
        label_cv(panel.yaxis, axis, panel.get_ylim())
        if k + columns < len(stack):
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
            panel.xaxis.get_offset_text().set_visible(False)
    if stack[0].get_legend_handles_labels()[1]:
        stack[0].legend(markerscale=6, ncols=7, fontsize="small", **LEGEND_ABOVE)
    return stack[0]


def plot_deposits(run: Analysis, ax: Axes | None = None) -> Axes:
    """Draw the rise of the bias at a deposit against time."""
    ax, frames = time_axes(run, ax), _thinned(run.samples)
    frames = frames[np.flatnonzero(frames.bias_column("height") > 0)]
    ax.plot(frames.times, frames.bias_column("height"), ".", color=colour(0), **DOTS)
    ax.set_ylabel(energy_label("height of a deposit", frames))
    ax.set_yscale("log" if len(frames) else "linear")
    return ax


def plot_difference(
    run: Analysis, by_block: np.ndarray, final: Estimate, ax: Axes | None = None
) -> Axes:
    """Draw rows of (step, ΔF), and the `final` estimate with ±2 errors."""
    ax, (steps, values) = time_axes(run, ax), by_block.T
    ax.plot(run.samples.clock.time(steps), values, ".-", color=colour(0), label="each block")
    if np.isfinite(final.value):
        ax.axhline(final.value, color=colour(1), label=f"estimate: {final}")
    if np.isfinite(final.error):
        band = final.value - 2 * final.error, final.value + 2 * final.error
        ax.axhspan(*band, color=colour(1), alpha=0.25, linewidth=0)
    ax.set_ylabel(energy_label("ΔF", run.samples))
    ax.legend(fontsize="small")
    return ax


def plot_stages(run: Analysis, stages: Stages, ax: Axes | None = None) -> Axes:
    """Draw the free energy at several times: curves for one CV, and else maps on one scale."""
    from matplotlib import colormaps

    ax, last = axes_or_new(ax), stages[-1][1]
    if last.values.ndim == 1:
        shades = colormaps["plasma"](np.linspace(0.85, 0, len(stages)))
        for (step, surface), shade in zip(stages, shades, strict=True):
            plot_curve(
                surface, ax, surface is last, color=shade, label=run.samples.clock.moment(step)
            )
        limit_energy_axis(Landmarks(last), ax)
        ax.legend(ax.lines, [str(line.get_label()) for line in ax.lines], fontsize="small")
        return ax
    planes = [marginal(surface, last.names[:2]) for _, surface in stages]
    spans = [visited_span(planes[-1], k) for k in range(2)]
    top, columns = ceiling(planes[-1], Landmarks(planes[-1])), int(np.ceil(len(stages) ** 0.5))
    maps = panels(ax, len(stages), columns)
    for k, ((step, _), plane, panel) in enumerate(zip(stages, planes, maps, strict=True)):
        contours = plot_map(plane, plane.values, None, panel, spans, vmax=top, extend="max")
        panel.set_title(run.samples.clock.moment(step), fontsize="medium")
        if k % columns:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        if k + columns < len(stages):
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
    ax.figure.colorbar(contours, ax=maps, label=energy_label("free energy", last))
    return ax
